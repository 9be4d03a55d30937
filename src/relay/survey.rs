//! The survey: a periodic look at what each server owes this worker's clients.
//!
//! It finds the servers that have stalled, the age of each server's oldest request, and the clients
//! that may be closed to make room. None of that is kept up per message.

use std::sync::Arc;
use std::time::Duration;

use foldhash::HashMap;

use super::routing::Routing;
use super::upstream::{Debt, Server};
use crate::time::Moment;

/// The time between two surveys. A survey visits every connection, so many connections lengthen it.
const INTERVAL: Duration = Duration::from_millis(100);
const INTERVAL_PER_CONNECTION: Duration = Duration::from_micros(10);

/// One worker's surveys: when the next is due, and what the last ones have found.
#[derive(Debug)]
pub struct Survey {
    worker: usize,
    /// By the server's address in memory.
    watches: HashMap<usize, StallWatch>,
    next_at: Moment,
    /// Whether the next survey may find a change, so that the worker has to wake up for it.
    is_awaited: bool,
    /// Whether the last survey found a debt, whose age is worth another whenever the worker is awake.
    has_debt: bool,
}

/// Measures how long one server has been silent while it owed this worker's clients a reply.
#[derive(Debug)]
struct StallWatch {
    server: Arc<Server>,
    timeout: Option<Duration>,
    /// The server's count when the silence began.
    signs_of_life: u64,
    silence: Duration,
    /// Up to when the silence has been counted, if the last survey found that the server was awaited.
    counted_until: Option<Moment>,
    /// What the survey that is under way has found so far.
    found: Option<Debt>,
}

impl Survey {
    pub fn new(worker: usize, routing: &Routing) -> Self {
        let (watches, next_at) = (HashMap::default(), Moment::START);
        let mut survey = Self { worker, watches, next_at, is_awaited: false, has_debt: false };
        survey.follow(routing);
        survey
    }

    /// Watches the servers of `routing`.
    pub fn follow(&mut self, routing: &Routing) {
        let mut earlier = std::mem::take(&mut self.watches);
        for (upstream, member) in routing.members() {
            let key = key_of(&member.server);
            let watch = earlier.remove(&key).unwrap_or_else(|| StallWatch::new(&member.server));
            let timeout = upstream.policy.stall_timeout;
            self.watches.insert(key, StallWatch { timeout, ..watch });
        }
    }

    /// Notes that something has happened which the next survey has to see.
    #[inline]
    pub fn note_activity(&mut self) {
        self.is_awaited = true;
    }

    #[inline]
    pub fn deadline(&self) -> Option<Moment> {
        self.is_awaited.then_some(self.next_at)
    }

    #[inline]
    pub fn is_due(&self, now: Moment) -> bool {
        (self.is_awaited || self.has_debt) && self.next_at <= now
    }

    /// Takes note of one connection's debt, during a survey.
    pub fn note(&mut self, server: &Arc<Server>, debt: Debt) {
        if let Some(StallWatch { found, .. }) = self.watches.get_mut(&key_of(server)) {
            *found = Some(found.map_or(debt, |found| found.and(debt)));
        }
    }

    /// Draws the conclusions from all that has been noted.
    pub fn conclude(&mut self, now: Moment, seen_until: Moment, connections: usize) {
        self.next_at = now + INTERVAL + INTERVAL_PER_CONNECTION * connections as u32;
        (self.is_awaited, self.has_debt) = (false, false);
        for watch in self.watches.values_mut() {
            let debt = watch.found.take();
            let oldest = debt.map_or(Duration::ZERO, |debt| now.since(debt.since));
            let is_awaited = debt.is_some_and(|debt| debt.is_awaited);
            watch.server.counters[self.worker].record_debt(oldest, is_awaited);
            let was_within_timeout = watch.is_within_timeout();
            watch.advance(is_awaited, now, seen_until);
            self.has_debt |= debt.is_some();
            // A stall is declared by one survey, and acted on by the next.
            self.is_awaited |=
                watch.counted_until.is_some() && (was_within_timeout || watch.is_within_timeout());
        }
    }

    /// Whether the server has stalled. Another fault may have taken the place of that in its health.
    pub fn has_stalled(&self, server: &Arc<Server>) -> bool {
        server.health.is_stalled()
            || self.watches.get(&key_of(server)).is_some_and(StallWatch::has_expired)
    }
}

impl StallWatch {
    fn new(server: &Arc<Server>) -> Self {
        Self {
            server: Arc::clone(server),
            timeout: None,
            signs_of_life: server.signs_of_life(),
            silence: Duration::ZERO,
            counted_until: None,
            found: None,
        }
    }

    /// Counts the time since the last survey if the server was awaited at both. A time in which it
    /// owed nothing does not count, but only a sign of life ends the silence. Otherwise clients that
    /// give up early would hide a stall.
    fn advance(&mut self, is_awaited: bool, now: Moment, seen_until: Moment) {
        let (health, signs_of_life) = (&self.server.health, self.server.signs_of_life());
        if signs_of_life != self.signs_of_life {
            (self.signs_of_life, self.silence) = (signs_of_life, Duration::ZERO);
            self.counted_until = None;
        }
        // This worker's own count is no guide here: it is as old as its last survey.
        if health.is_stalled() && (self.timeout.is_none() || health.has_stirred(signs_of_life)) {
            health.record_reply();
        }
        if self.counted_until.is_some() && health.is_stalled() {
            // Its pause before a retry begins when it is no longer awaited.
            health.back_off(now);
        }
        let since = self.counted_until.take().unwrap_or(now);
        if is_awaited {
            self.silence += seen_until.since(since);
            self.counted_until = Some(since.max(seen_until));
            if self.has_expired() && health.is_up() {
                health.record_stall(now, signs_of_life);
            }
        }
    }

    fn is_within_timeout(&self) -> bool {
        self.timeout.is_some_and(|timeout| self.silence < timeout)
    }

    fn has_expired(&self) -> bool {
        self.timeout.is_some_and(|timeout| self.silence >= timeout)
    }
}

fn key_of(server: &Arc<Server>) -> usize {
    Arc::as_ptr(server).addr()
}
