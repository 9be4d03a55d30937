//! What the clients of a run do, and which of them each thread runs.

use std::net::IpAddr;
use std::time::Duration;

use foo_protocol_proxy::io::Location;
use foo_protocol_proxy::tls::{Connector, ServerName};
use foo_protocol_proxy::wire::ProxyVersion;

use crate::flags::{Span, WebSocketUrl};
use crate::requests::Requests;

#[derive(Debug)]
pub struct Workload {
    /// The clients are dealt out over them in turn.
    pub targets: Vec<Target>,
    pub send_proxy: Option<ProxyVersion>,
    pub clients: usize,
    pub pipeline: usize,
    pub requests: Requests,
    /// The server is the load test's own, so every reply has to be an echo, a NAK too.
    pub has_own_server: bool,
    pub think: Option<Span<Duration>>,
    pub any_free_client: bool,
    pub connect_rate: Option<f64>,
    pub requests_per_connection: Option<usize>,
    pub timeout: Duration,
}

/// One address that clients connect to.
#[derive(Clone, Debug)]
pub struct Target {
    pub name: String,
    pub location: Location,
    pub tls: Option<(Connector, ServerName)>,
    pub websocket: Option<WebSocketUrl>,
    /// The local addresses to connect from. If there are none, the kernel picks.
    pub sources: Vec<IpAddr>,
}

/// One thread's share of the clients: every `threads`th of them.
#[derive(Clone, Copy, Debug)]
pub struct Share {
    pub thread: usize,
    pub threads: usize,
    pub all_clients: usize,
}

impl Workload {
    #[inline]
    pub fn target_of(&self, client: u32) -> usize {
        client as usize % self.targets.len()
    }
}

impl Share {
    /// The numbers that these clients have in the whole run.
    pub fn clients(self) -> impl ExactSizeIterator<Item = usize> {
        (self.thread..self.all_clients).step_by(self.threads)
    }

    /// The number in the whole run of this thread's `index`th client.
    #[inline]
    pub fn client(self, index: usize) -> u32 {
        (self.thread + index * self.threads) as u32
    }
}

#[cfg(test)]
impl Workload {
    /// With the flags' defaults, and no target.
    pub fn of_filler(clients: usize) -> Self {
        let data_bytes = Span { least: 24, most: 24 };
        let flags = crate::flags::RequestFlags {
            data_bytes,
            file: None,
            scenario: None,
            expect: None,
            seed: None,
        };
        Self {
            targets: Vec::new(),
            send_proxy: None,
            clients,
            pipeline: 1,
            requests: Requests::load(&flags, clients, None).unwrap(),
            has_own_server: false,
            think: None,
            any_free_client: false,
            connect_rate: None,
            requests_per_connection: None,
            timeout: Duration::from_secs(5),
        }
    }
}
