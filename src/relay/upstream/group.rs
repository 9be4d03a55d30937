//! An upstream: a named group of servers, and the policy for using them.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use super::member::Member;
use super::policy::Policy;
use super::server::Server;
use crate::stats::ServerState;
use crate::time::Moment;
use crate::tls;

pub const SERVERS_MAX: usize = 1024;

#[derive(Debug)]
pub struct Upstream {
    pub name: String,
    /// At most [`SERVERS_MAX`], of which at least one is in service.
    pub servers: Vec<Member>,
    pub policy: Policy,
    /// Starts TLS to those servers that have a TLS name.
    pub connector: Option<tls::Connector>,
    /// How many choices have been made among its servers.
    pub(super) choices: AtomicU64,
}

impl Upstream {
    pub fn new(
        name: String,
        servers: Vec<Member>,
        policy: Policy,
        connector: Option<tls::Connector>,
    ) -> Self {
        assert!(servers.len() <= SERVERS_MAX && servers.iter().any(Member::is_in_service));
        Self { name, servers, policy, connector, choices: AtomicU64::new(0) }
    }

    pub fn server_names(&self) -> String {
        self.servers.iter().map(|member| member.label.as_str()).collect::<Vec<_>>().join(", ")
    }

    pub fn in_service(&self) -> impl Iterator<Item = &Member> {
        self.servers.iter().filter(|member| member.is_in_service())
    }

    pub fn member(&self, server: &Arc<Server>) -> Option<&Member> {
        self.servers.iter().find(|member| Arc::ptr_eq(&member.server, server))
    }

    /// Whether a server that is in service is in one of these states.
    pub fn has_server(&self, states: &[ServerState], now: Moment) -> bool {
        self.in_service().any(|member| states.contains(&member.state(now)))
    }

    pub(in crate::relay) fn has_server_up_besides(&self, server: &Arc<Server>) -> bool {
        self.in_service().any(|it| it.health.is_up() && !Arc::ptr_eq(&it.server, server))
    }
}

#[cfg(test)]
impl Upstream {
    /// For one worker. Each server is named after its first address.
    pub fn for_test(
        servers: impl IntoIterator<Item = Vec<std::net::SocketAddr>>,
        policy: Policy,
    ) -> Arc<Self> {
        let servers = servers.into_iter().map(|addresses| {
            let name = addresses[0].to_string();
            let server = Server::new(name, addresses.into_iter().map(Into::into).collect(), 1);
            Member::new(Arc::new(server), 1)
        });
        Arc::new(Self::new("test".into(), servers.collect(), policy, None))
    }

    /// What a reload makes of it that changes only the weights.
    pub fn reweighed(&self, weights: &[u16]) -> Arc<Self> {
        let servers = self.servers.iter().zip(weights);
        let servers = servers.map(|(member, &weight)| Member { weight, ..member.clone() });
        Arc::new(Self::new(self.name.clone(), servers.collect(), self.policy.clone(), None))
    }
}
