//! Where clients are sent. An upstream is a named group of servers, and the policy for using them.
//!
//! All threads share one value, so they agree on whose turn it is and on which servers are out.
//! Its shared parts are written when a connection is made or fails, and never per message.

mod balance;
mod dial;
mod health;
mod server;

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::time::Duration;

pub use self::balance::Balance;
pub(super) use self::balance::ServerSearch;
pub(super) use self::dial::{Dial, Dialled};
pub use self::health::{Health, is_our_own_shortage};
pub(super) use self::server::Lease;
pub use self::server::Server;
use crate::stats::ServerReport;
use crate::time::Moment;
use crate::tls;
use crate::wire::ProxyVersion;

pub const SERVERS_MAX: usize = 1024;

#[derive(Debug)]
pub struct Upstream {
    pub name: String,
    /// From one to [`SERVERS_MAX`].
    pub servers: Vec<Arc<Server>>,
    pub policy: Policy,
    /// For the servers that have a TLS name.
    connector: Option<tls::Connector>,
    /// How many choices have been made among its servers.
    choices: AtomicUsize,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Policy {
    pub payload: Payload,
    /// It cannot go with a pool.
    pub send_proxy: Option<ProxyVersion>,
    pub balance: Balance,
    /// For each server that is tried.
    pub connect_timeout: Duration,
    pub health_interval: Option<Duration>,
    pub resolve_interval: Option<Duration>,
    /// `None` gives each client a connection of its own.
    pub pool: Option<PoolPolicy>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Payload {
    Foo,
    /// It is relayed, and not looked at.
    Tcp,
}

/// All that a dial needs to know of one server.
#[derive(Clone, Debug)]
pub(super) struct DialTarget {
    pub server: Arc<Server>,
    pub timeout: Duration,
    pub connector: Option<tls::Connector>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PoolPolicy {
    /// For each worker and server.
    pub connections_max: usize,
    /// The user's promise that the servers answer every request, and in order.
    pub is_in_order: bool,
    pub request_timeout: Duration,
    /// With the LF, here and in the next field.
    pub request_bytes_max: usize,
    pub reply_bytes_max: usize,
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

    pub(super) fn dial_target(&self, server: usize) -> DialTarget {
        let (server, connector) = (Arc::clone(&self.servers[server]), self.connector.clone());
        DialTarget { server, timeout: self.policy.connect_timeout, connector }
    }

    pub fn server_names(&self) -> String {
        self.servers.iter().map(|server| server.name.as_str()).collect::<Vec<_>>().join(", ")
    }

    pub fn has_usable_server(&self, now: Moment) -> bool {
        self.servers.iter().any(|server| server.health.is_usable(now))
    }

    pub(super) fn has_server_up_besides(&self, server: usize) -> bool {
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
