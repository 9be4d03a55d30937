//! What happens to a connection. Nothing here touches a socket, a clock or a thread: events and the
//! time come in as arguments, and commands go out through a [`Driver`].

mod activity;
mod admission;
mod closing;
mod connecting;
mod connection;
mod dial;
mod end;
mod exchange;
mod pending;
mod pool;
mod relaying;
#[cfg(test)]
mod simulation;
mod tally;
#[cfg(test)]
mod tests;
mod upstream;

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use slab::Slab;

pub use self::admission::Admission;
use self::connection::{Context, Next, Phase, Side};
pub use self::pool::LINKS_MAX;
use self::pool::{LinkLabel, Pool};
pub use self::upstream::{Balance, Policy, PoolPolicy, SERVERS_MAX, Server, Upstream};
use crate::io::{Driver, Event, SocketEvent, SocketId};
use crate::stats::{CloseReason, Count, WorkerCounters};
use crate::time::Moment;

#[derive(Clone, Debug)]
pub struct Settings {
    /// Never empty.
    pub upstreams: Vec<Arc<Upstream>>,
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
    /// This worker's index.
    worker: usize,
    /// One for each upstream. Only the hand-over looks here: a connection keeps what it was given.
    destinations: Vec<Destination>,
    pools: Slab<Pool>,
    drain_deadline: Option<Moment>,
}

#[derive(Debug)]
struct Destination {
    upstream: Arc<Upstream>,
    /// `None` if each client gets a connection of its own.
    pool: Option<usize>,
}

#[derive(Debug)]
struct Connection {
    phase: Phase,
    timer: Option<Moment>,
}

impl Relay {
    pub fn new(
        settings: Settings,
        worker: usize,
        counters: Arc<WorkerCounters>,
        admission: Arc<Admission>,
    ) -> Self {
        let mut pools = Slab::new();
        let destinations = settings.upstreams.iter().map(|upstream| {
            let pool = upstream.policy.pool.map(|policy| {
                let (upstream, counters) = (Arc::clone(upstream), Arc::clone(&counters));
                pools.insert(Pool::new(pools.vacant_key(), upstream, policy, worker, counters))
            });
            Destination { upstream: Arc::clone(upstream), pool }
        });
        let destinations = destinations.collect();
        Self {
            shared: Shared {
                settings,
                counters,
                worker,
                destinations,
                pools,
                drain_deadline: None,
            },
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
                if let Some(link) = LinkLabel::of_owner(owner) {
                    return self.shared.pools[link.pool].handle_event(driver, now, link, event);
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

    /// Ends a turn. Call it after each one, however little time has passed.
    pub fn handle_time(&mut self, driver: &mut impl Driver, now: Moment) {
        self.shared.pools.iter_mut().for_each(|(_, pool)| pool.handle_time(driver, now));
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
        while let Some(key) = self.shared.pools.iter_mut().find_map(|(_, pool)| pool.next_woken()) {
            self.step(driver, now, key, Phase::handle_time);
        }
        let is_drained = self.is_drained();
        for (_, pool) in &mut self.shared.pools {
            pool.end_turn();
            if is_drained {
                pool.close_links(driver);
            }
        }
    }

    /// When [`Self::handle_time`] next has something to do.
    pub fn next_deadline(&self) -> Option<Moment> {
        let timer = self.timers.first().map(|&(due, _)| due);
        let pools = self.shared.pools.iter().filter_map(|(_, pool)| pool.deadline());
        pools.chain(timer).chain(self.shared.drain_deadline).min()
    }

    /// Stops accepting, and closes each connection once it is owed nothing. Call it after each
    /// turn: it begins once the driver has told all, since only then is it known what is owed.
    pub fn drain(&mut self, driver: &mut impl Driver, now: Moment) {
        if self.shared.drain_deadline.is_none() && !driver.is_behind() {
            self.shared.drain_deadline = Some(now + self.shared.settings.drain_timeout);
            let open = self.keys();
            for client in driver.stop_accepting() {
                self.handle_accepted(driver, now, client);
            }
            for key in open {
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
        cx.driver.adopt(client, cx.owner(Side::Client));
        let phase = Phase::hand_over(&mut cx, client, 0, |driver| driver.peer_ip(client));
        self.connections.insert(Connection { phase, timer: None });
        self.set_timer(key);
        if self.shared.drain_deadline.is_some() {
            self.step(driver, now, key, Phase::drain);
        }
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
