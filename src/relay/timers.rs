//! When each connection of a worker next needs the time.

use std::collections::BTreeSet;

use crate::time::Moment;

/// A timer is its moment and its connection's key.
#[derive(Debug, Default)]
pub struct Timers {
    on_clock: BTreeSet<(Moment, usize)>,
    /// They have fired once, but their connections give up only when the horizon has passed too.
    on_horizon: BTreeSet<(Moment, usize)>,
}

impl Timers {
    pub fn set(&mut self, due: Moment, key: usize) {
        self.on_clock.insert((due, key));
    }

    pub fn cancel(&mut self, due: Moment, key: usize) {
        self.on_clock.remove(&(due, key));
        self.on_horizon.remove(&(due, key));
    }

    pub fn leave_to_horizon(&mut self, due: Moment, key: usize) {
        self.on_clock.remove(&(due, key));
        self.on_horizon.insert((due, key));
    }

    #[inline]
    pub fn take_due(&mut self, now: Moment, horizon: Moment) -> Option<usize> {
        [(&mut self.on_clock, now), (&mut self.on_horizon, horizon)]
            .into_iter()
            .find(|(timers, limit)| timers.first().is_some_and(|(due, _)| due <= limit))
            .and_then(|(timers, _)| timers.pop_first())
            .map(|(_, key)| key)
    }

    #[inline]
    pub fn earliest(&self) -> Option<Moment> {
        self.on_clock.first().into_iter().chain(self.on_horizon.first()).map(|&(due, _)| due).min()
    }
}
