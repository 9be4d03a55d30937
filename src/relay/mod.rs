//! What happens to a connection. Nothing here touches a socket, a clock or a thread: events and the
//! time come in as arguments, and commands go out through a [`Driver`].

mod admission;
mod closing;
mod connecting;
mod connection;
mod end;
mod exchange;
mod pending;
mod relaying;
#[cfg(test)]
mod simulation;
#[cfg(test)]
mod tests;

use std::collections::BTreeSet;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use slab::Slab;

pub use self::admission::Admission;
use self::connecting::Connecting;
use self::connection::{Context, Next, Phase, Side};
use crate::io::{Driver, Event, SocketEvent, SocketId};
use crate::stats::{CloseReason, Count, WorkerCounters};
use crate::time::Moment;

#[derive(Clone, Debug)]
pub struct Settings {
    /// Every address of the server. Never empty.
    pub server_addresses: Vec<SocketAddr>,
    pub connect_timeout: Duration,
    pub idle_timeout: Option<Duration>,
    pub drain_timeout: Duration,
}

/// All the connections of one worker.
#[derive(Debug)]
pub struct Relay {
    shared: Shared,
    admission: Arc<Admission>,
    connections: Slab<Connection>,
    /// At most one for each connection, at or before its deadline. Traffic moves a deadline all
    /// the time, so a timer is left alone until it fires, and set again then.
    timers: BTreeSet<(Moment, usize)>,
}

/// What the connections of a worker have in common.
#[derive(Debug)]
struct Shared {
    settings: Settings,
    counters: Arc<WorkerCounters>,
    /// The server address that answered last, which is the first to try.
    preferred_address: usize,
    drain_deadline: Option<Moment>,
}

#[derive(Debug)]
struct Connection {
    phase: Phase,
    timer: Option<Moment>,
}

impl Relay {
    pub fn new(
        settings: Settings,
        counters: Arc<WorkerCounters>,
        admission: Arc<Admission>,
    ) -> Self {
        Self {
            shared: Shared { settings, counters, preferred_address: 0, drain_deadline: None },
            admission,
            connections: Slab::new(),
            timers: BTreeSet::new(),
        }
    }

    #[inline]
    pub fn handle_event(&mut self, driver: &mut impl Driver, now: Moment, event: Event) {
        match event {
            Event::Socket(owner, event) => {
                if let SocketEvent::Sent { zero_copy: true, .. } = event {
                    self.shared.counters.add(Count::ZeroCopySends, 1);
                }
                let (key, side) = Side::of_owner(owner);
                self.step(driver, now, key, |phase, cx| phase.handle_event(cx, side, event));
            }
            Event::Accepted(client) => self.handle_accepted(driver, now, client),
            Event::AcceptFailed(errno) => {
                self.shared.counters.record_accept_error(errno.raw_os_error());
            }
        }
    }

    pub fn handle_time(&mut self, driver: &mut impl Driver, now: Moment) {
        while let Some(&(due, key)) = self.timers.first()
            && due <= now
        {
            self.timers.pop_first();
            self.connections[key].timer = None;
            self.step(driver, now, key, Phase::handle_time);
        }
        if self.shared.drain_deadline.is_some_and(|deadline| deadline <= now) {
            for key in self.keys() {
                self.step(driver, now, key, |phase, cx| phase.abort(cx, CloseReason::DrainTimeout));
            }
        }
    }

    /// When [`Self::handle_time`] next has something to do.
    pub fn next_deadline(&self) -> Option<Moment> {
        let timer = self.timers.first().map(|&(due, _)| due);
        timer.into_iter().chain(self.shared.drain_deadline).min()
    }

    /// Stops accepting, and closes each connection once it is owed nothing. Call it after each
    /// turn: it begins once the driver has told all, since only then is it known what is owed.
    pub fn drain(&mut self, driver: &mut impl Driver, now: Moment) {
        if self.shared.drain_deadline.is_none() && !driver.is_behind() {
            self.shared.drain_deadline = Some(now + self.shared.settings.drain_timeout);
            for client in driver.stop_accepting() {
                self.handle_accepted(driver, now, client);
            }
            for key in self.keys() {
                self.step(driver, now, key, Phase::drain);
            }
        }
    }

    pub fn is_drained(&self) -> bool {
        self.shared.drain_deadline.is_some() && self.connections.is_empty()
    }

    fn handle_accepted(&mut self, driver: &mut impl Driver, now: Moment, client: SocketId) {
        self.shared.counters.add(Count::Connections, 1);
        if !self.admission.try_enter() {
            self.shared.counters.record_close(CloseReason::ConnectionLimit);
            driver.close(client);
            return;
        }
        let key = self.connections.vacant_key();
        let mut cx = Context { driver, shared: &mut self.shared, now, key };
        let phase = Phase::Connecting(Connecting::start(&mut cx, client));
        self.connections.insert(Connection { phase, timer: None });
        self.set_timer(key);
    }

    /// Lets one connection act, and keeps the table and the timers in step with the outcome.
    #[inline]
    fn step<D: Driver>(
        &mut self,
        driver: &mut D,
        now: Moment,
        key: usize,
        act: impl FnOnce(&mut Phase, &mut Context<D>) -> Next,
    ) {
        let connection = &mut self.connections[key];
        let mut cx = Context { driver, shared: &mut self.shared, now, key };
        let mut next = act(&mut connection.phase, &mut cx);
        loop {
            match next {
                Next::Stay => return self.set_timer(key),
                Next::Closed(reason) => return self.remove(key, reason),
                Next::Enter(phase) => connection.phase = phase,
            }
            // A phase that begins during a drain has missed its start.
            let is_draining = cx.shared.drain_deadline.is_some();
            next = if is_draining { connection.phase.drain(&mut cx) } else { Next::Stay };
        }
    }

    #[inline]
    fn set_timer(&mut self, key: usize) {
        let connection = &mut self.connections[key];
        if let Some(deadline) = connection.phase.deadline(&self.shared.settings)
            && connection.timer.is_none_or(|timer| deadline < timer)
        {
            if let Some(later) = connection.timer.replace(deadline) {
                self.timers.remove(&(later, key));
            }
            self.timers.insert((deadline, key));
        }
    }

    fn remove(&mut self, key: usize, reason: CloseReason) {
        if let Some(timer) = self.connections.remove(key).timer {
            self.timers.remove(&(timer, key));
        }
        self.admission.leave();
        self.shared.counters.record_close(reason);
    }

    fn keys(&self) -> Vec<usize> {
        self.connections.iter().map(|(key, _)| key).collect()
    }
}
