//! The Foo conversation on one connection: it counts and times the messages as they pass, and knows
//! what the client is still owed.

use enum_map::EnumMap;
use memchr::memchr;

use super::send_times::SendTimes;
use super::tap::Tally;
use crate::relay::side::Side;
use crate::relay::upstream::{Lease, Payload};
use crate::stats::{Count, ServerCount, WorkerCounters};
use crate::time::Moment;
use crate::wire::{Kind, Line, Scanner};

#[derive(Debug)]
pub struct Conversation {
    server: Lease,
    payload: Payload,
    scanners: EnumMap<Side, Scanner>,
    ledger: Ledger,
    /// While draining: how many more bytes are taken from the client, to the end of a message.
    intake_left: Option<usize>,
}

#[derive(Debug, Default)]
struct Ledger {
    pending: SendTimes,
    /// By number and not by Seq, because a server answers what it cannot decode with `NAK 0`.
    replies_owed: u64,
    /// The client's lines that are not requests. A `NAK 0` is put down to one of these first.
    other_lines: u64,
}

impl Conversation {
    pub fn new(server: Lease, payload: Payload) -> Self {
        Self {
            server,
            payload,
            scanners: EnumMap::default(),
            ledger: Ledger::default(),
            intake_left: None,
        }
    }

    /// Counts `bytes`, and returns how many of them to pass on: all, except while draining.
    #[inline]
    pub fn take(
        &mut self,
        from: Side,
        bytes: &[u8],
        now: Moment,
        counters: &WorkerCounters,
    ) -> usize {
        let (Side::Client, Some(intake_left)) = (from, self.intake_left) else {
            self.scan(from, bytes, now, counters);
            return bytes.len();
        };
        let (due, late) = bytes.split_at(intake_left.min(bytes.len()));
        self.intake_left = Some(intake_left - due.len());
        self.scan(from, due, now, counters);
        if !self.scanners[from].is_inside_message() {
            return due.len();
        }
        let rest_of_line = memchr(b'\n', late).map_or(late, |end| &late[..=end]);
        self.scan(from, rest_of_line, now, counters);
        due.len() + rest_of_line.len()
    }

    pub fn end_stream(&mut self, side: Side, counters: &WorkerCounters) {
        if self.scanners[side].finish().is_some() {
            counters.add(Count::InvalidLines, 1);
        }
    }

    /// Counts what the end of the connection leaves unfinished.
    pub fn finish(&mut self, counters: &WorkerCounters, has_lost_server: bool) {
        self.server.add(ServerCount::ConnectionsLost, has_lost_server.into());
        self.server.add(ServerCount::ConnectionsClosed, 1);
        self.end_stream(Side::Client, counters);
        self.end_stream(Side::Server, counters);
        counters.add(Count::UntimedRequests, std::mem::take(&mut self.ledger.pending).len());
    }

    /// A client that keeps its pipeline full is always owed something. So a drain serves what has
    /// reached this host, `unread` included, and no later request.
    ///
    /// Of a protocol other than Foo it is never known what is owed, so that is left to end by itself.
    pub fn stop_intake_after(&mut self, unread: usize) {
        if self.payload == Payload::Foo {
            self.intake_left = Some(self.intake_left.map_or(unread, |left| left.min(unread)));
        }
    }

    #[inline]
    pub fn has_stopped_intake(&self) -> bool {
        self.intake_left == Some(0) && !self.scanners[Side::Client].is_inside_message()
    }

    #[inline]
    pub fn is_owed_nothing(&self) -> bool {
        self.ledger.replies_owed == 0 && !self.scanners[Side::Server].is_inside_message()
    }

    pub fn release_spare_memory(&mut self) {
        self.ledger.pending.release_spare_memory();
    }

    #[inline]
    fn scan(&mut self, from: Side, bytes: &[u8], now: Moment, counters: &WorkerCounters) {
        let byte_count = match from {
            Side::Client => Count::BytesFromClients,
            Side::Server => Count::BytesFromServers,
        };
        counters.add(byte_count, bytes.len() as u64);
        if self.payload == Payload::Tcp {
            return;
        }
        let mut tally = Tally::new(counters, &self.server, now);
        let (scanner, ledger) = (&mut self.scanners[from], &mut self.ledger);
        match from {
            Side::Client => scanner.scan(bytes, |line| ledger.record_from_client(line, &mut tally)),
            Side::Server => scanner.scan(bytes, |line| ledger.record_from_server(line, &mut tally)),
        }
    }
}

impl Ledger {
    #[inline(always)]
    fn record_from_client(&mut self, line: Line, tally: &mut Tally) {
        tally.count(line);
        if let Line::Message { kind: Kind::Req, seq } = line {
            self.replies_owed += 1;
            let untimed = seq.map_or(1, |seq| self.pending.add(seq, tally.now));
            tally.leave_untimed(untimed);
        } else {
            self.other_lines += 1;
        }
    }

    #[inline(always)]
    fn record_from_server(&mut self, line: Line, tally: &mut Tally) {
        tally.count(line);
        match line {
            Line::Message { kind: Kind::Req, .. } => tally.leave_untimed(1),
            Line::Message { kind, seq } => {
                if let Some(answered) = seq.and_then(|seq| self.pending.remove(seq)) {
                    tally.time_reply(answered.sent_at);
                    tally.leave_untimed(answered.evicted);
                } else if (kind, seq) == (Kind::Nak, Some(0)) && self.other_lines > 0 {
                    self.other_lines -= 1;
                    return;
                }
                self.replies_owed = self.replies_owed.saturating_sub(1);
            }
            Line::Invalid => {}
        }
    }
}
