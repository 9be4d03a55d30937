//! One server: where it is, how it is doing, and what has gone to it.

use std::ops::Deref;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use super::health::Health;
use crate::io::Location;
use crate::stats::{ServerCounters, ServerState};
use crate::time::Moment;
use crate::tls;

/// One server. Each address of a DNS name is a server of its own. Reloads and lookups keep this
/// value, with its health and its counts, for as long as they keep its name and its address.
#[derive(Debug)]
pub struct Server {
    /// Its address as the user wrote it.
    pub name: String,
    /// The `host:port` that was looked up to find it, if it was found in DNS.
    pub dns_name: Option<String>,
    /// What its certificate has to be valid for, if it speaks TLS.
    pub tls_name: Option<tls::ServerName>,
    /// One address, or two for `localhost`, or none for a name that has never resolved.
    pub addresses: Vec<Location>,
    pub health: Health,
    /// Its counters, one set for each worker.
    pub counters: Vec<Arc<ServerCounters>>,
    /// The address that answered last, which is the first to try.
    preferred_address: AtomicUsize,
}

impl Server {
    pub fn new(name: String, addresses: Vec<Location>, workers: usize) -> Self {
        Self {
            name,
            dns_name: None,
            tls_name: None,
            health: if addresses.is_empty() { Health::unresolved() } else { Health::default() },
            addresses,
            counters: (0..workers).map(|_| Arc::default()).collect(),
            preferred_address: AtomicUsize::new(0),
        }
    }

    /// Its name, followed by its IP address if that came from DNS.
    pub fn name_with_ip(&self) -> String {
        match self.addresses.first().and_then(Location::as_tcp) {
            Some(address) if self.dns_name.is_some() => format!("{} ({})", self.name, address.ip()),
            _ => self.name.clone(),
        }
    }

    /// A stalled server whose replies are awaited shows that it is back by sending one. So no client
    /// has to retry it until none is awaited.
    pub fn state(&self, now: Moment) -> ServerState {
        let state = self.health.state(now);
        let is_awaited =
            || state == ServerState::Down || self.counters.iter().any(|it| it.is_awaited());
        if self.health.is_stalled() && is_awaited() { ServerState::Stalled } else { state }
    }

    /// Whether it has a client or a connection.
    pub fn is_in_use(&self) -> bool {
        self.clients() > 0 || self.sum(ServerCounters::connections) > 0
    }

    /// A number that changes whenever the server sends anything, to any worker.
    pub(in crate::relay) fn signs_of_life(&self) -> u64 {
        self.health.signs_of_life() + self.sum(|counters| counters.reads.get())
    }

    /// The index of the address to try first.
    pub(super) fn preferred_address(&self) -> usize {
        self.preferred_address.load(Relaxed)
    }

    pub(super) fn prefer_address(&self, index: usize) {
        // Even a store of the same value would take the cache line from the other workers.
        if self.preferred_address() != index {
            self.preferred_address.store(index, Relaxed);
        }
    }

    pub(super) fn clients(&self) -> u64 {
        self.sum(ServerCounters::clients)
    }

    fn sum(&self, count: impl Fn(&ServerCounters) -> u64) -> u64 {
        self.counters.iter().map(|counters| count(counters)).sum()
    }
}

/// A client's claim on a server. While it is held, the client counts in that server's load.
#[derive(Debug)]
pub struct Lease {
    pub server: Arc<Server>,
    /// This worker's counters for the server.
    counters: Arc<ServerCounters>,
}

impl Lease {
    pub fn new(server: &Arc<Server>, worker: usize) -> Self {
        let counters = Arc::clone(&server.counters[worker]);
        counters.clients_assigned.add(1);
        Self { server: Arc::clone(server), counters }
    }
}

impl Deref for Lease {
    type Target = ServerCounters;

    #[inline]
    fn deref(&self) -> &ServerCounters {
        &self.counters
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        self.clients_released.add(1);
    }
}
