//! A pooled client's lines, from the read to the pool. They go strictly in turn: while one has to
//! wait, all that follow are held.

use super::client::ClientId;
use super::held_lines::HeldLines;
use super::{Request, Submitted, UpstreamPool};
use crate::layers::Layering;
use crate::relay::foo::nak::ProxyNak;
use crate::relay::foo::tap::count_of;
use crate::stats::{CloseReason, Count, WorkerCounters};
use crate::time::Moment;
use crate::wire::{Frame, Framer, Kind, Line};

#[derive(Debug)]
pub struct Intake {
    framer: Framer,
    held: HeldLines,
    gate: Gate,
    flow: Flow,
}

/// Lets one line at a time into the pool.
#[derive(Debug)]
struct Gate {
    seat: ClientId,
    /// What the first held line waits for.
    wait: Option<Wait>,
    /// The time for which a client is held back by its own limits does not count as a request's.
    held_back_until: Moment,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Wait {
    /// For the client to get and take some of its replies.
    Room,
    /// For a link, up to this deadline.
    Turn(Moment),
    /// The proxy's own answer must not overtake them.
    EarlierReplies,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Flow {
    Open,
    /// So many more bytes are taken, and then the rest of their message.
    Draining(usize),
    /// Nothing more is taken, and the line with this Seq has yet to be refused.
    TooLong(i64),
    /// Nothing more is taken.
    Over(CloseReason),
}

impl Intake {
    pub fn new(seat: ClientId) -> Self {
        let gate = Gate { seat, wait: None, held_back_until: Moment::START };
        Self { framer: Framer::default(), held: HeldLines::default(), gate, flow: Flow::Open }
    }

    #[inline]
    pub fn seat(&self) -> ClientId {
        self.gate.seat
    }

    #[inline]
    pub fn held_bytes(&self) -> usize {
        self.held.bytes()
    }

    /// It takes more lines, and holds none.
    #[inline]
    pub fn is_flowing(&self) -> bool {
        self.flow == Flow::Open && self.held.is_empty()
    }

    /// When the request that waits for its turn times out.
    #[inline]
    pub fn deadline(&self) -> Option<Moment> {
        match self.gate.wait? {
            Wait::Turn(deadline) => Some(deadline),
            Wait::Room | Wait::EarlierReplies => None,
        }
    }

    /// Returns whether it took any of `bytes`.
    #[inline]
    pub fn receive(
        &mut self,
        driver: &mut impl Layering,
        now: Moment,
        pool: &mut UpstreamPool,
        bytes: &[u8],
    ) -> bool {
        let mut rest = bytes;
        while matches!(self.flow, Flow::Open | Flow::Draining(_)) && !rest.is_empty() {
            let before = rest.len();
            self.take_line(driver, now, pool, &mut rest);
            if let Flow::Draining(left) = self.flow {
                self.stop_after(left.saturating_sub(before - rest.len()));
            }
        }
        pool.common.counters.add(Count::BytesFromClients, (bytes.len() - rest.len()) as u64);
        rest.len() < bytes.len()
    }

    /// Passes on as many held lines as can go.
    #[inline]
    pub fn serve_held(&mut self, driver: &mut impl Layering, now: Moment, pool: &mut UpstreamPool) {
        let Some(wait) = self.gate.wait.take() else { return };
        if wait == Wait::Room {
            self.gate.held_back_until = now;
        }
        while let Some((text, read_at)) = self.held.first()
            && self.gate.pass(driver, now, pool, Line::of(text), text, read_at)
        {
            self.held.drop_first(text.len());
        }
        if self.deadline().is_none() {
            pool.withdraw(self.gate.seat);
        }
    }

    /// Serves what has reached this host, `unread` included, and no later request.
    pub fn drain(&mut self, unread: usize) {
        match self.flow {
            Flow::Open => self.stop_after(unread),
            Flow::Draining(left) => self.stop_after(left.min(unread)),
            _ => {}
        }
    }

    pub fn end_stream(&mut self, counters: &WorkerCounters) {
        self.drop_fragment(counters);
        if let Flow::Open | Flow::Draining(_) = self.flow {
            self.flow = Flow::Over(CloseReason::ClientClosed);
        }
    }

    /// Why the connection is over, once the last line has been answered.
    #[inline]
    pub fn conclude(
        &mut self,
        driver: &mut impl Layering,
        pool: &mut UpstreamPool,
    ) -> Option<CloseReason> {
        let seat = &mut pool.common.seats[self.gate.seat];
        match self.flow {
            Flow::Open | Flow::Draining(_) => None,
            _ if seat.owed > 0 || !self.held.is_empty() => None,
            Flow::TooLong(seq) => {
                ProxyNak::LineTooLong.send(driver, &pool.common.counters, &mut seat.client, seq);
                self.flow = Flow::Over(CloseReason::LineTooLong);
                Some(CloseReason::LineTooLong)
            }
            Flow::Over(reason) => Some(reason),
        }
    }

    /// Gives up the seat, and counts what is left unfinished.
    pub fn leave(&mut self, pool: &mut UpstreamPool) {
        pool.withdraw(self.gate.seat);
        let counters = &pool.common.counters;
        self.drop_fragment(counters);
        self.held.lines().for_each(|text| count_as_untimed(Line::of(text), counters));
        pool.common.seats.leave(self.gate.seat, counters);
    }

    pub fn release_spare_memory(&mut self) {
        self.framer.release_spare_memory();
        self.held.release_spare_memory();
    }

    #[inline]
    fn take_line(
        &mut self,
        driver: &mut impl Layering,
        now: Moment,
        pool: &mut UpstreamPool,
        input: &mut &[u8],
    ) {
        match self.framer.next(input, pool.common.policy.request_bytes_max) {
            Some(Frame::Whole(text)) => {
                let line = Line::of(text);
                pool.common.counters.add(count_of(line), 1);
                if !self.held.is_empty() || !self.gate.pass(driver, now, pool, line, text, now) {
                    self.held.push(text, now);
                }
            }
            Some(Frame::TooLong(line)) => {
                pool.common.counters.add(Count::InvalidLines, 1);
                self.flow = Flow::TooLong(seq_of_request(line).unwrap_or(0));
            }
            None => {}
        }
    }

    fn stop_after(&mut self, bytes: usize) {
        let is_over = bytes == 0 && !self.framer.is_inside_message();
        self.flow = if is_over { Flow::Over(CloseReason::Drained) } else { Flow::Draining(bytes) };
    }

    fn drop_fragment(&mut self, counters: &WorkerCounters) {
        if std::mem::take(&mut self.framer).is_inside_line() {
            counters.add(Count::InvalidLines, 1);
        }
    }
}

impl Gate {
    /// Sends or refuses a line. If it can do neither yet, it notes why and returns false.
    #[inline]
    fn pass(
        &mut self,
        driver: &mut impl Layering,
        now: Moment,
        pool: &mut UpstreamPool,
        line: Line,
        text: &[u8],
        read_at: Moment,
    ) -> bool {
        let seat = self.seat;
        if pool.common.seats.is_saturated(seat) {
            return self.hold(Wait::Room);
        }
        let deadline = read_at.max(self.held_back_until) + pool.common.policy.request_timeout;
        let (seq, refusal) = match seq_of_request(line) {
            None => (0, ProxyNak::BadRequest),
            Some(seq) if pool.common.is_too_late_to_send(now, deadline) => (seq, ProxyNak::Timeout),
            Some(seq) => {
                match pool.submit(driver, now, Request { seat, seq, text, read_at, deadline }) {
                    Submitted::Sent => return true,
                    Submitted::Queued => return self.hold(Wait::Turn(deadline)),
                    Submitted::NoServer => (seq, ProxyNak::NoServer),
                }
            }
        };
        let (seat, counters) = (&mut pool.common.seats[seat], &pool.common.counters);
        if seat.owed > 0 {
            return self.hold(Wait::EarlierReplies);
        }
        count_as_untimed(line, counters);
        refusal.send(driver, counters, &mut seat.client, seq);
        true
    }

    fn hold(&mut self, wait: Wait) -> bool {
        self.wait = Some(wait);
        false
    }
}

/// `None` if it is not a request, or one whose reply could not be matched.
#[inline]
fn seq_of_request(line: Line) -> Option<i64> {
    match line {
        Line::Message { kind: Kind::Req, seq } => seq,
        _ => None,
    }
}

/// For a line that will never reach a server.
fn count_as_untimed(line: Line, counters: &WorkerCounters) {
    if let Line::Message { kind: Kind::Req, .. } = line {
        counters.add(Count::UntimedRequests, 1);
    }
}
