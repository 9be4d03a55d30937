//! When a connection last made progress, and when to probe it for what no event tells.
//!
//! A socket that is neither read nor written gives no sign of a reset. And a slow reader can take
//! minutes over what the kernel holds for it, which is progress all the same.

use std::time::Duration;

use crate::time::Moment;

/// A connection that has been quiet this long is probed. Short patience shortens it, down to the
/// minimum.
const PROBE_AFTER: Duration = Duration::from_secs(2);
const PROBE_AFTER_MIN: Duration = Duration::from_millis(1);

#[derive(Debug)]
pub struct IdleWatch {
    /// When a byte last moved toward a peer.
    progress_at: Moment,
    /// No later than `progress_at` if something has happened since.
    probed_at: Moment,
    /// What the sockets had yet to deliver at the last probe.
    undelivered: usize,
}

impl IdleWatch {
    pub fn new(now: Moment) -> Self {
        Self { progress_at: now, probed_at: now, undelivered: 0 }
    }

    #[inline]
    pub fn note_progress(&mut self, now: Moment) {
        self.progress_at = now;
    }

    pub fn note_probe(&mut self, now: Moment, undelivered: usize) {
        if std::mem::replace(&mut self.undelivered, undelivered) != undelivered {
            self.progress_at = now;
        }
        self.probed_at = now;
    }

    /// `patience` is how long the connection may go without progress.
    pub fn has_run_out(&self, horizon: Moment, patience: Option<Duration>) -> bool {
        patience.is_some_and(|patience| horizon >= self.progress_at + patience)
    }

    /// When to probe next. Probes go on while a socket `is_unread` or has bytes to deliver.
    #[inline]
    pub fn deadline(&self, patience: Option<Duration>, is_unread: bool) -> Option<Moment> {
        let interval = patience
            .map_or(PROBE_AFTER, |patience| PROBE_AFTER.min(patience / 2).max(PROBE_AFTER_MIN));
        if self.probed_at <= self.progress_at {
            return Some(self.progress_at + interval);
        }
        let next_probe = (is_unread || self.undelivered > 0).then(|| self.probed_at + interval);
        next_probe.into_iter().chain(patience.map(|patience| self.progress_at + patience)).min()
    }
}
