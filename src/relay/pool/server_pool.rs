//! The links to one server: which one a request takes, when another is opened, and who waits.
//!
//! A request may take a link only if nobody who could use that link waits ahead of it for the same
//! Seq. So a wake is a mere hint, and a seat that leaves a queue has to pass the hint on.

use std::sync::Arc;
use std::time::Duration;

use slab::Slab;

use super::client::{ClientId, PooledClients};
use super::connection::{OutOfOrder, SharedConnection};
use super::wait_queue::WaitQueue;
use super::{ConnectionId, PoolState, Request, Submitted};
use crate::io::{Errno, SocketEvent};
use crate::layers::Layering;
use crate::relay::upstream::{Dial, DialTarget, Dialled};
use crate::relay::upstream::{Server, Upstream};
use crate::stats::ServerCount;
use crate::time::Moment;

/// After a failed connect, a lane makes do with the links that it has for at least this long.
const GROWTH_PAUSE: Duration = Duration::from_secs(1);

/// A request waits no longer than this for a new link, if an open one would take it.
const DIAL_PATIENCE: Duration = Duration::from_millis(50);

/// So many hang-ups in a row take a server out, even though a request may have provoked each.
const HANG_UPS_MAX: u32 = 3;

#[derive(Debug)]
pub struct ServerPool {
    pool: usize,
    index: usize,
    upstream: Arc<Upstream>,
    server: Arc<Server>,
    slots: Slab<Slot>,
    queues: WaitQueue,
    failed_at: Option<Moment>,
    /// How many links in a row have ended before their first reply. New ones are then on trial.
    hang_ups: u32,
}

#[derive(Debug)]
enum Slot {
    /// With the time until which a seat waits for this very link. `None` once that has passed.
    Dialling(Dial, Option<Moment>),
    Open(SharedConnection),
}

impl ServerPool {
    pub fn new(upstream: &Arc<Upstream>, pool: usize, index: usize) -> Self {
        Self {
            pool,
            index,
            upstream: Arc::clone(upstream),
            server: Arc::clone(&upstream.servers[index]),
            slots: Slab::new(),
            queues: WaitQueue::default(),
            failed_at: None,
            hang_ups: 0,
        }
    }

    pub fn has_links(&self) -> bool {
        self.links().next().is_some()
    }

    /// A server may serve each connection one request at a time. So while the lane can grow, a
    /// request gets a new link sooner than a busy one, unless that is slow to open.
    #[inline]
    pub fn submit(
        &mut self,
        driver: &mut impl Layering,
        now: Moment,
        common: &mut PoolState,
        request: Request,
    ) -> Submitted {
        let Request { seat: id, seq, .. } = request;
        if common.seats[id].place.is_some_and(|place| self.queues.seq_at(place) != seq) {
            self.withdraw(&mut common.seats, id);
        }
        let best = self.best_link(common, id, seq);
        let seat = &common.seats[id];
        let is_content = best.is_some_and(|(_, load)| load == 0 || seat.place.is_some());
        if !is_content && seat.link.is_none() && self.can_grow(common) {
            common.seats[id].link = Some(self.dial(driver, now, common));
        } else if let Some((link, _)) = best {
            self.slots[link].link().send(driver, now, common, request);
            self.leave_queue(&mut common.seats, id);
            return Submitted::Sent;
        }
        self.wait(now, common, id, seq);
        Submitted::Queued
    }

    pub fn withdraw(&mut self, seats: &mut PooledClients, id: ClientId) {
        seats[id].unpin_if_owed_nothing();
        self.leave_queue(seats, id);
    }

    #[inline]
    pub fn receive(
        &mut self,
        driver: &mut impl Layering,
        now: Moment,
        common: &mut PoolState,
        index: usize,
        bytes: &[u8],
    ) {
        let link = self.slots[index].link();
        let was_fresh = !link.has_replied();
        if let Err(OutOfOrder) = link.receive(driver, now, common, &self.queues, bytes) {
            return self.lose(driver, now, common, index, Errno::PROTO);
        }
        if link.has_replied() {
            self.server.health.record_reply();
            if was_fresh {
                self.hang_ups = 0;
            }
        }
        self.close_if_spent(driver, common, index);
    }

    /// Any event but [`SocketEvent::Received`].
    #[inline]
    pub fn handle_event(
        &mut self,
        driver: &mut impl Layering,
        now: Moment,
        common: &mut PoolState,
        index: usize,
        event: SocketEvent,
    ) {
        match (&mut self.slots[index], event) {
            (Slot::Dialling(dial, _), event) => {
                let dialled = dial.handle_event(driver, now, event);
                self.follow_dial(driver, now, common, index, dialled);
            }
            (Slot::Open(link), SocketEvent::Sent { backlog, .. }) => {
                link.note_sent(common, &self.queues, backlog);
            }
            (Slot::Open(link), SocketEvent::SendFailed) => link.wind_down(now),
            (Slot::Open(_), SocketEvent::Ended | SocketEvent::ReceiveFailed) => {
                self.lose(driver, now, common, index, Errno::CONNRESET);
            }
            (Slot::Open(_), event) => unreachable!("{event:?} on an open link"),
        }
    }

    pub fn review(
        &mut self,
        driver: &mut impl Layering,
        now: Moment,
        seen_until: Moment,
        common: &mut PoolState,
    ) {
        for index in 0..self.slots.capacity() {
            match self.slots.get_mut(index) {
                Some(Slot::Dialling(dial, _)) => {
                    let dialled = dial.handle_time(driver, now, seen_until);
                    self.follow_dial(driver, now, common, index, dialled);
                }
                Some(Slot::Open(link)) => {
                    let has_moved = !self.server.addresses().contains(&link.address);
                    link.review(driver, now, seen_until, common, &self.queues, has_moved);
                    self.close_if_spent(driver, common, index);
                }
                None => {}
            }
        }
        // With no open link, new dials would keep the seats from ever moving to another server.
        if self.has_links() && self.failed_at.take_if(|at| now >= *at + GROWTH_PAUSE).is_some() {
            self.queues.wake_all(&mut common.seats);
        }
    }

    pub fn close_links(&mut self, driver: &mut impl Layering, common: &mut PoolState) {
        for slot in self.slots.drain() {
            match slot {
                Slot::Dialling(dial, _) => dial.abandon(driver),
                Slot::Open(link) => link.close(driver, common),
            }
        }
    }

    /// The least loaded link that the request may take, and its load. The first of equals wins, so
    /// that spare links fall idle.
    #[inline]
    fn best_link(&self, common: &PoolState, id: ClientId, seq: i64) -> Option<(usize, usize)> {
        let (seats, turn) = (&common.seats, common.turn);
        let may_take = |index, link: &SharedConnection| {
            link.admits(seq) && self.queues.first_for(seats, index, seq).is_none_or(|it| it == id)
        };
        if let Some(pinned) = seats[id].link {
            let Slot::Open(link) = &self.slots[pinned] else { return None };
            return may_take(pinned, link).then(|| (pinned, link.load(turn)));
        }
        let mut best = None;
        for (index, link) in self.links() {
            let load = link.load(turn);
            if best.is_none_or(|(_, least)| load < least) && may_take(index, link) {
                best = Some((index, load));
                if load == 0 {
                    break;
                }
            }
        }
        best
    }

    #[inline]
    fn can_grow(&self, common: &PoolState) -> bool {
        self.slots.len() < common.policy.connections_max
            && (self.failed_at.is_none() || self.slots.is_empty())
            && !self.slots.iter().any(|(_, slot)| matches!(slot, Slot::Dialling(_, None)))
    }

    #[cold]
    fn dial(&mut self, driver: &mut impl Layering, now: Moment, common: &mut PoolState) -> usize {
        let label =
            ConnectionId { pool: self.pool, lane: self.index, link: self.slots.vacant_key() };
        let target = DialTarget::new(
            &self.upstream,
            self.index,
            common.worker,
            label.owner(),
            Box::default(),
        );
        let dial = Dial::start(driver, now, target);
        let awaited_until = now + DIAL_PATIENCE;
        common.review_by(now, dial.deadline().min(awaited_until));
        self.slots.insert(Slot::Dialling(dial, Some(awaited_until)))
    }

    fn follow_dial(
        &mut self,
        driver: &mut impl Layering,
        now: Moment,
        common: &mut PoolState,
        index: usize,
        dialled: Option<Dialled>,
    ) {
        let Slot::Dialling(dial, awaited_until) = &mut self.slots[index] else {
            unreachable!("it was dialling")
        };
        match dialled {
            None => {
                let is_slow = awaited_until.take_if(|until| now >= *until).is_some();
                common.review_by(now, dial.deadline().min(awaited_until.unwrap_or(Moment::END)));
                if is_slow {
                    self.release_waiters(&mut common.seats, index);
                }
            }
            Some(Ok(socket)) => {
                self.server.health.record_shared_connect();
                let counters = Arc::clone(self.server.counters(common.worker));
                let mut link = SharedConnection::open(
                    driver,
                    now,
                    common,
                    index,
                    (socket, dial.address()),
                    counters,
                );
                if self.hang_ups > 0 {
                    link.put_on_trial(now, common);
                } else {
                    self.failed_at = None;
                }
                self.slots[index] = Slot::Open(link);
                self.release_waiters(&mut common.seats, index);
            }
            Some(Err(errno)) => {
                common.counters.record_connect_error(errno.raw_os_error());
                self.slots.remove(index);
                self.release_waiters(&mut common.seats, index);
                self.fail_over(now, &mut common.seats);
            }
        }
    }

    /// A server may close a link that has served. One that ends sooner is a hang-up: the server is
    /// full, or a forwarder in front of a dead one, or it took offence at a request. The trial of
    /// the next link tells which, so that no client can take every server out.
    #[cold]
    fn lose(
        &mut self,
        driver: &mut impl Layering,
        now: Moment,
        common: &mut PoolState,
        index: usize,
        cause: Errno,
    ) {
        let link = self.slots[index].link();
        let (was_awaited, was_on_trial) = (link.is_awaited(), link.is_on_trial());
        if !link.has_replied() {
            self.hang_ups = self.hang_ups.saturating_add(1);
            self.failed_at = Some(now);
        }
        let is_habit = was_awaited && !link.has_replied() && self.hang_ups >= HANG_UPS_MAX;
        self.server.counters(common.worker).add(ServerCount::ConnectionsLost, was_awaited.into());
        self.close(driver, common, index);
        if was_on_trial || (is_habit && self.upstream.has_server_up_besides(self.index)) {
            if !self.links().any(|(_, link)| link.has_replied()) {
                self.server.health.record_hang_up(now);
            }
            common.counters.record_connect_error(cause.raw_os_error());
            self.fail_over(now, &mut common.seats);
        }
    }

    /// Once the lane has nothing left, the seats that waited for it look for another server.
    fn fail_over(&mut self, now: Moment, seats: &mut PooledClients) {
        self.failed_at = Some(now);
        if self.slots.is_empty() {
            for id in std::mem::take(&mut self.queues).seats() {
                let seat = &mut seats[id];
                (seat.place, seat.server) = (None, None);
                seat.search.rule_out(self.index);
            }
        }
    }

    #[inline]
    fn close_if_spent(&mut self, driver: &mut impl Layering, common: &mut PoolState, index: usize) {
        if self.slots[index].link().is_spent() {
            self.close(driver, common, index);
        }
    }

    fn close(&mut self, driver: &mut impl Layering, common: &mut PoolState, index: usize) {
        let Slot::Open(link) = self.slots.remove(index) else { unreachable!("it was open") };
        link.close(driver, common);
        self.release_waiters(&mut common.seats, index);
    }

    /// A slot has changed, so every seat that waits has another try, on any link.
    fn release_waiters(&self, seats: &mut PooledClients, slot: usize) {
        for id in self.queues.seats() {
            seats[id].link.take_if(|pinned| *pinned == slot);
            seats.wake(id);
        }
    }

    fn wait(&mut self, now: Moment, common: &mut PoolState, id: ClientId, seq: i64) {
        if common.seats[id].place.is_none() {
            common.seats.begin_wait(id, self.queues.join(id, seq));
            // It may be waiting for a Seq that only a new link can free.
            if self.links().any(|(_, link)| link.has_overdue()) {
                common.review_by(now, now);
            }
        }
    }

    #[inline]
    fn leave_queue(&mut self, seats: &mut PooledClients, id: ClientId) {
        let Some(place) = seats[id].place.take() else { return };
        let seq = self.queues.leave(place);
        if self.queues.is_wanted(seq) {
            for (index, _) in self.links().filter(|(_, link)| link.admits(seq)) {
                self.queues.wake_first_for(seats, index, seq);
            }
        }
    }

    #[inline]
    fn links(&self) -> impl Iterator<Item = (usize, &SharedConnection)> {
        self.slots.iter().filter_map(|(index, slot)| match slot {
            Slot::Open(link) => Some((index, link)),
            Slot::Dialling(..) => None,
        })
    }
}

impl Slot {
    #[inline]
    fn link(&mut self) -> &mut SharedConnection {
        match self {
            Self::Open(link) => link,
            Self::Dialling(..) => unreachable!("the link is open"),
        }
    }
}

#[cfg(test)]
impl ServerPool {
    pub fn is_vacant(&self) -> bool {
        self.slots.is_empty() && self.queues.seats().next().is_none()
    }

    /// Whether a seat waits that could send, or have a link dialled.
    pub fn has_missed_a_wake(&self, common: &PoolState) -> bool {
        self.queues.seats().any(|id| {
            let seat = &common.seats[id];
            let seq = self.queues.seq_at(seat.place.expect("it waits"));
            self.best_link(common, id, seq).is_some()
                || (seat.link.is_none() && self.can_grow(common))
        })
    }
}
