//! One server: where it is, how it is doing, and what has gone to it.

use std::ops::Deref;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use arc_swap::ArcSwap;

use super::health::Health;
use crate::io::Location;
use crate::stats::ServerCounters;
use crate::tls;

#[derive(Debug)]
pub struct Server {
    /// Its address as the user wrote it.
    pub name: String,
    /// What its certificate has to be valid for, if it speaks TLS.
    pub tls_name: Option<tls::ServerName>,
    pub health: Health,
    /// Its addresses, never empty. A lookup replaces them, and no reader waits for it.
    addresses: ArcSwap<Vec<Location>>,
    /// The address that answered last, which is the first to try.
    preferred_address: AtomicUsize,
    /// Its counters, one set for each worker.
    pub(super) counters: Vec<Arc<ServerCounters>>,
}

impl Server {
    pub fn new(
        name: String,
        tls_name: Option<tls::ServerName>,
        addresses: Vec<Location>,
        workers: usize,
    ) -> Self {
        assert!(!addresses.is_empty());
        Self {
            name,
            tls_name,
            health: Health::default(),
            addresses: ArcSwap::from_pointee(addresses),
            preferred_address: AtomicUsize::new(0),
            counters: (0..workers).map(|_| Arc::default()).collect(),
        }
    }

    /// A new server at the same addresses, which carries on this one's counts.
    pub fn successor(&self) -> Self {
        let fresh =
            Self::new(self.name.clone(), self.tls_name.clone(), self.addresses().to_vec(), 0);
        Self { counters: self.counters.clone(), ..fresh }
    }

    pub fn addresses(&self) -> Arc<Vec<Location>> {
        self.addresses.load_full()
    }

    pub fn move_to(&self, addresses: Vec<Location>) {
        assert!(!addresses.is_empty());
        self.addresses.store(Arc::new(addresses));
        self.prefer_address(0);
    }

    /// The index of the address to try first. It may lie past the end, if they have just changed.
    pub(in crate::relay) fn preferred_address(&self) -> usize {
        self.preferred_address.load(Relaxed)
    }

    pub(in crate::relay) fn prefer_address(&self, index: usize) {
        // Even a store of the same value would take the cache line from the other workers.
        if self.preferred_address() != index {
            self.preferred_address.store(index, Relaxed);
        }
    }

    pub(in crate::relay) fn counters(&self, worker: usize) -> &Arc<ServerCounters> {
        &self.counters[worker]
    }

    pub(in crate::relay) fn lease(&self, worker: usize) -> Lease {
        Lease::new(&self.counters[worker])
    }

    pub(super) fn clients(&self) -> u64 {
        self.counters.iter().map(|counters| counters.clients()).sum()
    }
}

/// A client's claim on a server. While it is held, the client counts in that server's load.
#[derive(Debug)]
pub struct Lease(Arc<ServerCounters>);

impl Lease {
    fn new(counters: &Arc<ServerCounters>) -> Self {
        counters.clients_assigned.add(1);
        Self(Arc::clone(counters))
    }
}

impl Clone for Lease {
    fn clone(&self) -> Self {
        Self::new(&self.0)
    }
}

impl Deref for Lease {
    type Target = ServerCounters;

    #[inline]
    fn deref(&self) -> &ServerCounters {
        &self.0
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        self.clients_released.add(1);
    }
}
