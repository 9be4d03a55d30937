//! `--freeze`: which connections get no reply for a while, and when.

use std::sync::OnceLock;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use foo_protocol_proxy::time::Moment;

use crate::flags::Faults;

/// The server's threads share one, so that they freeze together.
#[derive(Debug)]
pub struct Freeze {
    faults: Faults,
    first_request_at: OnceLock<Moment>,
    connections: AtomicU64,
}

impl Freeze {
    pub fn new(faults: Faults) -> Self {
        Self { faults, first_request_at: OnceLock::new(), connections: AtomicU64::new(0) }
    }

    /// Whether a new connection is one of those that freeze. They are picked evenly and not at
    /// random, so that the share holds for a few connections too.
    pub fn picks_connection(&self) -> bool {
        let picked_of = |connections: u64| (connections as f64 * self.faults.freeze_share) as u64;
        self.faults.freeze.is_some() && {
            let earlier = self.connections.fetch_add(1, Relaxed);
            picked_of(earlier + 1) > picked_of(earlier)
        }
    }

    /// Call it whenever requests arrive. Returns when the freeze ends, if it is on.
    pub fn end_if_on(&self, now: Moment) -> Option<Moment> {
        let length = self.faults.freeze?;
        let start = *self.first_request_at.get_or_init(|| now) + self.faults.freeze_after;
        // Another thread may have seen the first request a moment after this one read its clock.
        let has_begun = now >= start || self.faults.freeze_after.is_zero();
        (has_begun && now < start + length).then(|| start + length)
    }
}
