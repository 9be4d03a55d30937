//! One open, shared connection. It is always read, whatever its clients do.

use std::sync::Arc;
use std::time::Duration;

use super::client::{Answer, PooledClients};
use super::in_flight::{InFlight, InFlightRequest};
use super::wait_queue::WaitQueue;
use super::{PoolState, Request};
use crate::io::{Driver, Location, SocketId};
use crate::relay::foo::nak::ProxyNak;
use crate::relay::foo::tap::Tally;
use crate::relay::upstream::PoolPolicy;
use crate::stats::{Count, ServerCount, ServerCounters};
use crate::time::Moment;
use crate::wire::{Frame, Framer, Line};

/// Past either, it takes no request until both are down to half.
const FLIGHTS_MAX: usize = 1 << 16;
const UNSENT_BYTES_MAX: usize = 1 << 20;

const IDLE_MAX: Duration = Duration::from_secs(60);
const TRIAL_MAX: Duration = Duration::from_millis(100);
const REVIEW_INTERVAL_MAX: Duration = Duration::from_secs(1);

#[derive(Debug)]
pub struct SharedConnection {
    /// Its place in its lane.
    index: usize,
    socket: SocketId,
    pub address: Location,
    counters: Arc<ServerCounters>,
    flights: InFlight,
    /// How many of the flights have timed out.
    overdue: usize,
    requests_taken: u64,
    /// The turn in which it last took one.
    request_turn: Option<u64>,
    backlog: usize,
    is_full: bool,
    service: Service,
    framer: Framer,
    /// The turn in which the framer's unfinished line began.
    line_turn: u64,
    replied_at: Option<Moment>,
    /// The longest that any reply has taken.
    round_trip_max: Duration,
    used_at: Moment,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Service {
    /// It takes no request until then, to see whether the server hangs up unprovoked.
    OnTrial {
        until: Moment,
    },
    Open,
    /// It never takes a request again, and is closed once none is in flight.
    WindingDown {
        since: Moment,
    },
}

/// The server broke the promise to answer in order, so no later reply can be trusted.
#[derive(Debug)]
pub struct OutOfOrder;

impl SharedConnection {
    pub fn open(
        driver: &mut impl Driver,
        now: Moment,
        common: &mut PoolState,
        index: usize,
        (socket, address): (SocketId, Location),
        counters: Arc<ServerCounters>,
    ) -> Self {
        driver.resume(socket);
        common.review_by(now, now + review_interval(common));
        Self {
            index,
            socket,
            address,
            counters,
            flights: InFlight::new(common.policy.is_in_order),
            overdue: 0,
            requests_taken: 0,
            request_turn: None,
            backlog: 0,
            is_full: false,
            service: Service::Open,
            framer: Framer::default(),
            line_turn: 0,
            replied_at: None,
            round_trip_max: Duration::ZERO,
            used_at: now,
        }
    }

    pub fn put_on_trial(&mut self, now: Moment, common: &mut PoolState) {
        let until = now + TRIAL_MAX.min(common.policy.request_timeout / 10);
        self.service = Service::OnTrial { until };
        common.review_by(now, until);
    }

    pub fn is_on_trial(&self) -> bool {
        matches!(self.service, Service::OnTrial { .. })
    }

    /// Zero if it is idle. A link that has a send in this `turn` anyway counts for half, which saves
    /// sends and lets no link get more than twice as busy as another.
    #[inline]
    pub fn load(&self, turn: u64) -> usize {
        self.flights.len() * if self.request_turn == Some(turn) { 1 } else { 2 }
    }

    #[inline]
    pub fn admits(&self, seq: i64) -> bool {
        matches!(self.service, Service::Open) && !self.is_full && self.flights.admits(seq)
    }

    pub fn has_overdue(&self) -> bool {
        self.overdue > 0
    }

    #[inline]
    pub fn has_replied(&self) -> bool {
        self.replied_at.is_some()
    }

    /// Whether a client, present or gone, still expects a reply from it.
    #[inline]
    pub fn is_awaited(&self) -> bool {
        self.flights.len() > self.overdue
    }

    /// It has wound down, and can be closed without loss.
    #[inline]
    pub fn is_spent(&self) -> bool {
        matches!(self.service, Service::WindingDown { .. }) && !self.is_awaited()
    }

    #[inline]
    pub fn send(
        &mut self,
        driver: &mut impl Driver,
        now: Moment,
        common: &mut PoolState,
        Request { seat, seq, text, read_at, deadline }: Request,
    ) {
        let (number, turn) = (self.requests_taken, common.turn);
        let flight = InFlightRequest {
            seq,
            seat: Some(seat),
            number,
            turn,
            read_at,
            sent_at: now,
            deadline,
        };
        self.flights.push(flight);
        self.request_turn = Some(turn);
        self.requests_taken += 1;
        self.used_at = now;
        self.backlog = driver.write(self.socket, text);
        self.is_full = self.backlog > UNSENT_BYTES_MAX || self.flights.len() >= FLIGHTS_MAX;
        self.counters.add(ServerCount::Requests, 1);
        common.review_by(now, deadline);
        let seat = &mut common.seats[seat];
        seat.owed += 1;
        seat.link = Some(self.index);
    }

    #[inline]
    pub fn note_sent(&mut self, common: &mut PoolState, queues: &WaitQueue, backlog: usize) {
        self.backlog = backlog;
        self.reopen_if_emptied(common, queues);
    }

    /// It is still read, for the replies to what it has taken.
    pub fn wind_down(&mut self, now: Moment) {
        if !matches!(self.service, Service::WindingDown { .. }) {
            self.service = Service::WindingDown { since: now };
        }
    }

    #[inline]
    pub fn receive(
        &mut self,
        driver: &mut impl Driver,
        now: Moment,
        common: &mut PoolState,
        queues: &WaitQueue,
        mut bytes: &[u8],
    ) -> Result<(), OutOfOrder> {
        let PoolState { counters, seats, policy, turn, .. } = common;
        counters.add(Count::BytesFromServers, bytes.len() as u64);
        let mut tally = Tally::new(counters, &self.counters, now);
        let mut first_sent_at = Moment::END;
        let outcome = loop {
            if !self.framer.is_inside_line() {
                self.line_turn = *turn;
            }
            let (line, text) = match self.framer.next(&mut bytes, policy.reply_bytes_max) {
                Some(Frame::Whole(text)) => (Line::of(text), Some(text)),
                Some(Frame::TooLong(line)) => (line, None),
                None => break Ok(()),
            };
            tally.count(line);
            if let Some(flight) = self.flights.take(line, self.line_turn) {
                first_sent_at = first_sent_at.min(flight.sent_at);
                self.overdue -= usize::from(flight.seat.is_none());
                deliver(driver, seats, &mut tally, flight, text);
                queues.wake_first_for(seats, self.index, flight.seq);
            } else {
                counters.add(Count::StrayReplies, 1);
                if policy.is_in_order {
                    counters.add(Count::OrderViolations, 1);
                    break Err(OutOfOrder);
                }
            }
        };
        drop(tally);
        if first_sent_at != Moment::END {
            let round_trip = now.since(first_sent_at);
            self.replied_at = Some(now);
            self.round_trip_max = self.round_trip_max.max(round_trip);
            common.note_round_trip(round_trip);
        }
        self.reopen_if_emptied(common, queues);
        outcome
    }

    /// Times requests out, ends a trial, and winds the link down if it is worn or the server
    /// `has_moved`.
    pub fn review(
        &mut self,
        driver: &mut impl Driver,
        now: Moment,
        seen_until: Moment,
        common: &mut PoolState,
        queues: &WaitQueue,
        has_moved: bool,
    ) {
        let timed_out = self.refuse_due(driver, common, seen_until, ProxyNak::Timeout);
        self.counters.add(ServerCount::RequestsTimedOut, timed_out as u64);
        if has_moved || self.needs_replacing(seen_until, &common.policy, queues) {
            self.wind_down(now);
        }
        match self.service {
            Service::OnTrial { until } if now < until => common.review_by(now, until),
            Service::OnTrial { .. } => {
                self.service = Service::Open;
                queues.wake_all(&mut common.seats);
            }
            Service::WindingDown { since }
                if self.waits_in_vain(seen_until.since(since), &common.policy) =>
            {
                self.refuse_due(driver, common, Moment::END, ProxyNak::ConnectionLost);
            }
            Service::Open | Service::WindingDown { .. } => {}
        }
        if self.used_at + REVIEW_INTERVAL_MAX < now {
            self.framer.release_spare_memory();
        }
        if self.is_spent() {
            return;
        }
        let awaited = self.flights.iter_mut().filter(|flight| flight.seat.is_some());
        let due = awaited.map(|it| it.deadline).fold(now + review_interval(common), Moment::min);
        common.review_by(now, due);
    }

    /// Whatever is in flight is refused. The server may have acted on it, so it is not sent again.
    pub fn close(mut self, driver: &mut impl Driver, common: &mut PoolState) {
        self.refuse_due(driver, common, Moment::END, ProxyNak::ConnectionLost);
        if self.framer.is_inside_line() {
            common.counters.add(Count::InvalidLines, 1);
        }
        self.counters.add(ServerCount::ConnectionsClosed, 1);
        driver.close(self.socket);
    }

    fn needs_replacing(
        &mut self,
        seen_until: Moment,
        policy: &PoolPolicy,
        queues: &WaitQueue,
    ) -> bool {
        if !self.has_overdue() {
            return !self.is_awaited() && seen_until >= self.used_at + IDLE_MAX;
        }
        let timeout = policy.request_timeout;
        let is_hung =
            self.overdue > 1 && self.replied_at.is_none_or(|at| seen_until >= at + timeout);
        let mut overdue = self.flights.iter_mut().filter(|flight| flight.seat.is_none());
        policy.is_in_order
            || is_hung
            || overdue.any(|it| queues.is_wanted(it.seq) || seen_until >= it.deadline + timeout)
    }

    /// Winding down may stop every client of the server. So a server that has left one request
    /// unanswered gets only a fair time for the others. One that answers in order drops none.
    fn waits_in_vain(&self, waited: Duration, policy: &PoolPolicy) -> bool {
        let patience = (policy.request_timeout / 10).max(self.round_trip_max * 2);
        !policy.is_in_order && self.has_overdue() && waited >= patience
    }

    /// Refuses the requests that are due by `limit`, oldest first. Returns how many there were.
    fn refuse_due(
        &mut self,
        driver: &mut impl Driver,
        common: &mut PoolState,
        limit: Moment,
        refusal: ProxyNak,
    ) -> usize {
        let due = self.flights.iter_mut().filter(|flight| flight.deadline <= limit);
        let mut due: Vec<_> = due
            .filter_map(|flight| Some((flight.number, flight.seq, flight.seat.take()?)))
            .collect();
        due.sort_unstable();
        for &(_, seq, seat) in &due {
            common.seats.answer(driver, &common.counters, seat, Answer::ProxyNak(seq, refusal));
        }
        self.overdue += due.len();
        due.len()
    }

    #[inline]
    fn reopen_if_emptied(&mut self, common: &mut PoolState, queues: &WaitQueue) {
        if self.is_full
            && self.backlog <= UNSENT_BYTES_MAX / 2
            && self.flights.len() <= FLIGHTS_MAX / 2
        {
            self.is_full = false;
            queues.wake_all(&mut common.seats);
        }
    }
}

/// `reply` is `None` if it was too long to keep.
#[inline]
fn deliver(
    driver: &mut impl Driver,
    seats: &mut PooledClients,
    tally: &mut Tally,
    flight: InFlightRequest,
    reply: Option<&[u8]>,
) {
    let answer = reply.map_or(Answer::ProxyNak(flight.seq, ProxyNak::ReplyTooLong), Answer::Reply);
    let is_taken =
        flight.seat.is_some_and(|seat| seats.answer(driver, tally.counters, seat, answer));
    if is_taken && reply.is_some() {
        tally.time_reply(flight.read_at);
    } else {
        tally.counters.add(Count::DiscardedReplies, 1);
    }
}

fn review_interval(common: &PoolState) -> Duration {
    REVIEW_INTERVAL_MAX.min(common.policy.request_timeout / 10)
}
