//! The settings of an upstream.

use std::sync::Arc;
use std::time::Duration;

use crate::wire::ProxyVersion;

/// How an upstream's servers are chosen, dialled and checked.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Policy {
    pub payload: Payload,
    /// The PROXY header that each server connection starts with. Never set together with `pool`.
    pub send_proxy: Option<ProxyVersion>,
    pub balance: Balance,
    /// The time allowed for each server that is tried.
    pub connect_timeout: Duration,
    /// For how long a server may owe replies and send nothing.
    pub stall_timeout: Option<Duration>,
    pub health_interval: Option<Duration>,
    /// The whole line that a health check sends. Without it, a check only connects.
    pub health_request: Option<Arc<str>>,
    pub resolve_interval: Option<Duration>,
    /// `None` gives each client a dedicated connection.
    pub pool: Option<PoolPolicy>,
}

/// Dedicated connections for Foo, with nothing that is optional.
impl Default for Policy {
    fn default() -> Self {
        Self {
            payload: Payload::Foo,
            send_proxy: None,
            balance: Balance::RoundRobin,
            connect_timeout: Duration::from_secs(5),
            stall_timeout: None,
            health_interval: None,
            health_request: None,
            resolve_interval: None,
            pool: None,
        }
    }
}

/// What the servers speak.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Payload {
    Foo,
    /// Any other protocol. Its bytes are relayed, and not scanned.
    Tcp,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Balance {
    RoundRobin,
    LeastConnections,
    SourceHash,
}

/// How clients share connections to the servers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PoolPolicy {
    /// The most connections from one worker to one server.
    pub connections_max: usize,
    pub mode: PoolMode,
    pub request_timeout: Duration,
    /// The longest line from a client and from a server, each with its LF.
    pub request_bytes_max: usize,
    pub reply_bytes_max: usize,
}

/// How a pool tells which request a reply answers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PoolMode {
    /// By the client's Seq, so a connection carries one request with each Seq at a time.
    BySeq,
    /// By position. The user promises that the servers answer every request, and in order.
    InOrder,
    /// By a Seq of the pool's own. The user promises that no answer depends on the Seq.
    Renumber,
}
