//! One open, shared connection. It is always read, whatever its clients do.

use std::sync::Arc;
use std::time::Duration;

use super::flights::{Flight, Flights};
use super::queues::Queues;
use super::refusal::Refusal;
use super::seats::Answer;
use super::{Common, Request};
use crate::io::{Driver, Location, SocketId};
use crate::relay::tally::count_line;
use crate::stats::{Count, ServerCount, ServerCounters};
use crate::time::Moment;
use crate::wire::{Frame, Framer, Line};

/// Past either, it takes no request until both are down to half.
pub const FLIGHTS_MAX: usize = 1 << 16;
pub const UNSENT_BYTES_MAX: usize = 1 << 20;

pub const IDLE_MAX: Duration = Duration::from_secs(60);
const REVIEW_INTERVAL_MAX: Duration = Duration::from_secs(1);

#[derive(Debug)]
pub struct Link {
    /// Its place in its lane.
    index: usize,
    socket: SocketId,
    pub address: Location,
    counters: Arc<ServerCounters>,
    flights: Flights,
    /// How many of the flights have timed out.
    overdue: usize,
    requests_taken: u64,
    backlog: usize,
    is_full: bool,
    service: Service,
    framer: Framer,
    /// The turn in which the framer's unfinished line began.
    line_turn: u64,
    has_replied: bool,
    used_at: Moment,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Service {
    Open,
    /// It takes no request, so that it can be replaced once none is in flight. A review may still
    /// open it again.
    WindingDown,
    /// The same, for good.
    Finished,
}

/// The server broke the promise to answer in order, so no later reply can be trusted.
#[derive(Debug)]
pub struct OutOfOrder;

impl Link {
    pub fn open(
        driver: &mut impl Driver,
        now: Moment,
        common: &mut Common,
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
            flights: Flights::new(common.policy.is_in_order),
            overdue: 0,
            requests_taken: 0,
            backlog: 0,
            is_full: false,
            service: Service::Open,
            framer: Framer::default(),
            line_turn: 0,
            has_replied: false,
            used_at: now,
        }
    }

    #[inline]
    pub fn load(&self) -> usize {
        self.flights.len()
    }

    #[inline]
    pub fn admits(&self, seq: i64) -> bool {
        self.service == Service::Open && !self.is_full && self.flights.admits(seq)
    }

    pub fn has_overdue(&self) -> bool {
        self.overdue > 0
    }

    pub fn was_ever_used(&self) -> bool {
        self.requests_taken > 0
    }

    #[inline]
    pub fn has_replied(&self) -> bool {
        self.has_replied
    }

    /// Whether a client, present or gone, still expects a reply from it.
    #[inline]
    pub fn is_awaited(&self) -> bool {
        self.flights.len() > self.overdue
    }

    /// It has wound down, and can be closed without loss.
    #[inline]
    pub fn is_spent(&self) -> bool {
        self.service != Service::Open && !self.is_awaited()
    }

    #[inline]
    pub fn send(
        &mut self,
        driver: &mut impl Driver,
        now: Moment,
        common: &mut Common,
        Request { seat, seq, text, read_at, deadline }: Request,
    ) {
        let (number, turn) = (self.requests_taken, common.turn);
        self.flights.push(Flight { seq, seat: Some(seat), number, turn, read_at, deadline });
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
    pub fn note_sent(&mut self, common: &mut Common, queues: &Queues, backlog: usize) {
        self.backlog = backlog;
        self.reopen_if_emptied(common, queues);
    }

    /// Replies to what did get through may still be there to read.
    pub fn note_send_failed(&mut self) {
        self.service = Service::Finished;
    }

    #[inline]
    pub fn receive(
        &mut self,
        driver: &mut impl Driver,
        now: Moment,
        common: &mut Common,
        queues: &Queues,
        mut bytes: &[u8],
    ) -> Result<(), OutOfOrder> {
        common.counters.add(Count::BytesFromServers, bytes.len() as u64);
        let mut framer = std::mem::take(&mut self.framer);
        loop {
            if !framer.is_inside_line() {
                self.line_turn = common.turn;
            }
            let Some(frame) = framer.next(&mut bytes, common.policy.reply_bytes_max) else { break };
            if let Some(seq) = self.deliver(driver, now, common, frame) {
                queues.wake_first_for(&mut common.seats, self.index, seq);
            } else if common.policy.is_in_order {
                common.counters.add(Count::OrderViolations, 1);
                return Err(OutOfOrder);
            }
        }
        self.framer = framer;
        self.reopen_if_emptied(common, queues);
        Ok(())
    }

    /// Times requests out, and decides whether to wind down: for lack of use, because the server
    /// `has_moved`, or to free the Seqs that timed out.
    pub fn review(
        &mut self,
        driver: &mut impl Driver,
        now: Moment,
        common: &mut Common,
        queues: &Queues,
        has_moved: bool,
    ) {
        let timed_out = self.refuse_due(driver, common, now, Refusal::Timeout);
        self.counters.add(ServerCount::RequestsTimedOut, timed_out as u64);

        let timeout = common.policy.request_timeout;
        let mut is_worn = has_moved || (!self.is_awaited() && now >= self.used_at + IDLE_MAX);
        let mut next_deadline = now + timeout;
        for flight in self.flights.iter_mut() {
            match flight.seat {
                Some(_) => next_deadline = next_deadline.min(flight.deadline),
                None => is_worn |= queues.is_wanted(flight.seq) || now >= flight.deadline + timeout,
            }
        }
        // Winding down stops every client of the link, so it does not wait for a slow request.
        let has_slow_request = next_deadline + timeout / 10 < now + timeout;
        let service = match self.service {
            Service::Finished => Service::Finished,
            _ if common.policy.is_in_order && self.has_overdue() => Service::Finished,
            _ if is_worn && !has_slow_request => Service::WindingDown,
            _ => Service::Open,
        };
        if std::mem::replace(&mut self.service, service) != service && service == Service::Open {
            queues.wake_all(&mut common.seats);
        }
        if self.used_at + REVIEW_INTERVAL_MAX < now {
            self.framer.release_spare_memory();
        }
        common.review_by(now, next_deadline.min(now + review_interval(common)));
    }

    /// Whatever is in flight is refused. The server may have acted on it, so it is not sent again.
    pub fn close(mut self, driver: &mut impl Driver, common: &mut Common) {
        self.refuse_due(driver, common, Moment::END, Refusal::ConnectionLost);
        if self.framer.is_inside_line() {
            common.counters.add(Count::InvalidLines, 1);
        }
        self.counters.add(ServerCount::ConnectionsClosed, 1);
        driver.close(self.socket);
    }

    /// Returns the Seq of the flight that the frame has ended. `None` if it is a stray.
    #[inline]
    fn deliver(
        &mut self,
        driver: &mut impl Driver,
        now: Moment,
        common: &mut Common,
        frame: Frame,
    ) -> Option<i64> {
        let Common { counters, seats, .. } = common;
        let line = match frame {
            Frame::Whole(text) => Line::of(text),
            Frame::TooLong(line) => line,
        };
        count_line(line, counters, &self.counters);
        let Some(flight) = self.flights.take(line, self.line_turn) else {
            counters.add(Count::StrayReplies, 1);
            return None;
        };
        self.has_replied = true;
        let answer = match frame {
            Frame::Whole(text) => Answer::Reply(text),
            Frame::TooLong(_) => Answer::Refusal(flight.seq, Refusal::ReplyTooLong),
        };
        self.overdue -= usize::from(flight.seat.is_none());
        let is_taken = flight.seat.is_some_and(|seat| seats.answer(driver, counters, seat, answer));
        if is_taken && let Answer::Reply(_) = answer {
            counters.record_latency(now.since(flight.read_at));
        } else {
            counters.add(Count::DiscardedReplies, 1);
        }
        Some(flight.seq)
    }

    /// Refuses the requests that are due by `limit`, oldest first. Returns how many there were.
    fn refuse_due(
        &mut self,
        driver: &mut impl Driver,
        common: &mut Common,
        limit: Moment,
        refusal: Refusal,
    ) -> usize {
        let due = self.flights.iter_mut().filter(|flight| flight.deadline <= limit);
        let mut due: Vec<_> = due
            .filter_map(|flight| Some((flight.number, flight.seq, flight.seat.take()?)))
            .collect();
        due.sort_unstable();
        for &(_, seq, seat) in &due {
            common.seats.answer(driver, &common.counters, seat, Answer::Refusal(seq, refusal));
        }
        self.overdue += due.len();
        due.len()
    }

    #[inline]
    fn reopen_if_emptied(&mut self, common: &mut Common, queues: &Queues) {
        if self.is_full && self.backlog <= UNSENT_BYTES_MAX / 2 && self.load() <= FLIGHTS_MAX / 2 {
            self.is_full = false;
            queues.wake_all(&mut common.seats);
        }
    }
}

fn review_interval(common: &Common) -> Duration {
    REVIEW_INTERVAL_MAX.min(common.policy.request_timeout / 10)
}
