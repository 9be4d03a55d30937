//! When each connection of a worker next needs the time.

use std::collections::BTreeSet;

use crate::time::Moment;

/// The timers of one worker. Each is a moment and a connection's key.
#[derive(Debug, Default)]
pub struct Timers {
    on_clock: BTreeSet<(Moment, usize)>,
    /// Timers that have fired once. They fire again when the deadline clock has passed them too.
    deferred: BTreeSet<(Moment, usize)>,
}

impl Timers {
    pub fn set(&mut self, due: Moment, key: usize) {
        self.on_clock.insert((due, key));
    }

    pub fn cancel(&mut self, due: Moment, key: usize) {
        self.on_clock.remove(&(due, key));
        self.deferred.remove(&(due, key));
    }

    pub fn defer(&mut self, due: Moment, key: usize) {
        self.on_clock.remove(&(due, key));
        self.deferred.insert((due, key));
    }

    #[inline]
    pub fn take_due(&mut self, now: Moment, seen_until: Moment) -> Option<usize> {
        [(&mut self.on_clock, now), (&mut self.deferred, seen_until)]
            .into_iter()
            .find(|(timers, limit)| timers.first().is_some_and(|(due, _)| due <= limit))
            .and_then(|(timers, _)| timers.pop_first())
            .map(|(_, key)| key)
    }

    #[inline]
    pub fn earliest(&self) -> Option<Moment> {
        self.on_clock.first().into_iter().chain(self.deferred.first()).map(|&(due, _)| due).min()
    }
}
