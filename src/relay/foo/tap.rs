//! Counts the lines of one read. A read may hold hundreds, so they are summed here, in registers,
//! and reach the counters together.

use crate::stats::{Count, ServerCount, ServerCounters, WorkerCounters};
use crate::time::Moment;
use crate::wire::{Kind, Line};

/// Dropping it publishes the sums.
#[derive(Debug)]
pub struct Tally<'a> {
    pub counters: &'a WorkerCounters,
    /// The one that the lines go to, or come from.
    server: &'a ServerCounters,
    pub now: Moment,
    requests: u64,
    acks: u64,
    /// The last so many replies answer requests that were all read at `sent_at`.
    samples: u64,
    sent_at: Moment,
}

impl<'a> Tally<'a> {
    #[inline]
    pub fn new(counters: &'a WorkerCounters, server: &'a ServerCounters, now: Moment) -> Self {
        Self { counters, server, now, requests: 0, acks: 0, samples: 0, sent_at: now }
    }

    #[inline]
    pub fn count(&mut self, line: Line) {
        match line {
            Line::Message { kind: Kind::Req, .. } => self.requests += 1,
            Line::Message { kind: Kind::Ack, .. } => self.acks += 1,
            rarer => count_line(rarer, self.counters, self.server),
        }
    }

    #[inline]
    pub fn time_reply(&mut self, sent_at: Moment) {
        if sent_at != self.sent_at {
            self.publish_samples();
            self.sent_at = sent_at;
        }
        self.samples += 1;
    }

    #[inline]
    pub fn leave_untimed(&self, requests: u64) {
        if requests > 0 {
            self.counters.add(Count::UntimedRequests, requests);
        }
    }

    #[inline]
    fn publish_samples(&mut self) {
        if self.samples > 0 {
            let samples = std::mem::take(&mut self.samples);
            self.counters.record_latencies(self.now.since(self.sent_at), samples);
        }
    }
}

impl Drop for Tally<'_> {
    #[inline]
    fn drop(&mut self) {
        self.counters.add(Count::Requests, self.requests);
        self.counters.add(Count::Acks, self.acks);
        self.server.add(ServerCount::Requests, self.requests);
        self.server.add(ServerCount::Acks, self.acks);
        self.publish_samples();
    }
}

/// For a line that went to a server, or came from one.
#[inline]
fn count_line(line: Line, counters: &WorkerCounters, server: &ServerCounters) {
    counters.add(count_of(line), 1);
    match line {
        Line::Message { kind: Kind::Req, .. } => server.add(ServerCount::Requests, 1),
        Line::Message { kind: Kind::Ack, .. } => server.add(ServerCount::Acks, 1),
        Line::Message { kind: Kind::Nak, .. } => server.add(ServerCount::Naks, 1),
        Line::Invalid => {}
    }
}

#[inline]
pub fn count_of(line: Line) -> Count {
    match line {
        Line::Message { kind: Kind::Req, .. } => Count::Requests,
        Line::Message { kind: Kind::Ack, .. } => Count::Acks,
        Line::Message { kind: Kind::Nak, .. } => Count::Naks,
        Line::Invalid => Count::InvalidLines,
    }
}
