//! The limit on open connections.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

/// Counts the open connections of all workers against `--max-connections`. The kernel spreads
/// clients by a hash, so with a share of the limit for each worker, one would refuse clients while
/// others had room.
#[derive(Debug)]
#[repr(align(128))]
pub struct Admission {
    open: AtomicUsize,
    connections_max: AtomicUsize,
}

impl Admission {
    pub fn new(connections_max: usize) -> Self {
        Self { open: 0.into(), connections_max: connections_max.into() }
    }

    pub fn limit(&self) -> usize {
        self.connections_max.load(Relaxed)
    }

    /// Connections beyond a lower limit stay.
    pub fn set_limit(&self, connections_max: usize) {
        self.connections_max.store(connections_max, Relaxed);
    }

    pub(super) fn try_enter(&self) -> bool {
        self.open
            .fetch_update(Relaxed, Relaxed, |open| (open < self.limit()).then_some(open + 1))
            .is_ok()
    }

    pub(super) fn leave(&self) {
        self.open.fetch_sub(1, Relaxed);
    }
}
