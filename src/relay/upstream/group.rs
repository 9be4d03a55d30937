//! An upstream: a named group of servers, and the policy for using them.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;

use super::policy::Policy;
use super::server::Server;
use crate::stats::ServerReport;
use crate::time::Moment;
use crate::tls;

pub const SERVERS_MAX: usize = 1024;

#[derive(Debug)]
pub struct Upstream {
    pub name: String,
    /// At least one, and at most [`SERVERS_MAX`].
    pub servers: Vec<Arc<Server>>,
    pub policy: Policy,
    /// Starts TLS to those servers that have a TLS name.
    pub(super) connector: Option<tls::Connector>,
    /// How many choices have been made among its servers.
    pub(super) choices: AtomicUsize,
}

impl Upstream {
    pub fn new(
        name: String,
        servers: Vec<Arc<Server>>,
        policy: Policy,
        connector: Option<tls::Connector>,
    ) -> Self {
        assert!((1..=SERVERS_MAX).contains(&servers.len()));
        Self { name, servers, policy, connector, choices: AtomicUsize::new(0) }
    }

    pub fn server_names(&self) -> String {
        self.servers.iter().map(|server| server.name.as_str()).collect::<Vec<_>>().join(", ")
    }

    pub fn has_usable_server(&self, now: Moment) -> bool {
        self.servers.iter().any(|server| server.health.is_usable(now))
    }

    pub(in crate::relay) fn has_server_up_besides(&self, server: usize) -> bool {
        self.servers.iter().enumerate().any(|(index, it)| index != server && it.health.is_up())
    }

    pub fn reports(&self, now: Moment) -> impl Iterator<Item = ServerReport> {
        self.servers.iter().map(move |server| {
            let (state, failed_checks) = (server.health.state(now), server.health.failed_checks());
            ServerReport::new(&self.name, &server.name, state, failed_checks, &server.counters)
        })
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
            Arc::new(Server::new(name, None, addresses.into_iter().map(Into::into).collect(), 1))
        });
        Arc::new(Self::new("test".into(), servers.collect(), policy, None))
    }
}
