//! The requests of one connection that await a reply. Their Seqs count up from 1.

use std::collections::{BTreeSet, VecDeque};

use foo_protocol_proxy::time::Moment;

use crate::requests::RequestId;

/// A request that was sent.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Request {
    pub id: RequestId,
    /// Its latency counts from here, and its timeout from `sent_at`.
    pub due: Moment,
    pub sent_at: Moment,
    /// Indexes into the workload's kinds of request, and into its targets.
    pub kind: u8,
    pub target: u8,
    /// Whether few other requests were in flight when it was sent.
    pub met_light_load: bool,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Match {
    Awaited(Request),
    /// It had timed out.
    Late,
    /// It was never sent, or has had its reply.
    Unknown,
}

#[derive(Debug, Default)]
pub struct Window {
    /// The newest requests, back to the oldest that is awaited. `None` has had its reply.
    requests: VecDeque<Option<Request>>,
    awaited: usize,
    sent: i64,
    timed_out: BTreeSet<i64>,
}

impl Window {
    pub fn awaited(&self) -> usize {
        self.awaited
    }

    pub fn sent(&self) -> usize {
        self.sent as usize
    }

    /// How many requests timed out and may still get a reply.
    pub fn overdue(&self) -> usize {
        self.timed_out.len()
    }

    pub fn next_seq(&self) -> i64 {
        self.sent + 1
    }

    /// The request has to have the next Seq.
    #[inline]
    pub fn open(&mut self, request: Request) {
        self.requests.push_back(Some(request));
        self.awaited += 1;
        self.sent += 1;
    }

    #[inline]
    pub fn answer(&mut self, seq: i64) -> Match {
        let index = usize::try_from(seq.saturating_sub(self.first_seq())).ok();
        match index.and_then(|index| self.take(index)) {
            Some(request) => Match::Awaited(request),
            None if self.timed_out.remove(&seq) => Match::Late,
            None => Match::Unknown,
        }
    }

    /// Gives up on the oldest request, if it was sent before `cutoff`.
    pub fn time_out(&mut self, cutoff: Moment) -> Option<Request> {
        self.requests.front()?.filter(|oldest| oldest.sent_at < cutoff)?;
        self.timed_out.insert(self.first_seq());
        self.take(0)
    }

    pub fn into_awaited(self) -> impl Iterator<Item = Request> {
        self.requests.into_iter().flatten()
    }

    fn first_seq(&self) -> i64 {
        self.sent + 1 - self.requests.len() as i64
    }

    #[inline]
    fn take(&mut self, index: usize) -> Option<Request> {
        let request = self.requests.get_mut(index)?.take()?;
        self.awaited -= 1;
        while self.requests.pop_front_if(|oldest| oldest.is_none()).is_some() {}
        Some(request)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn request(seq: i64) -> Request {
        let (id, sent_at) = (RequestId { client: 0, number: 0, seq }, Moment::from_nanos(seq));
        Request { id, due: Moment::START, sent_at, kind: 0, target: 0, met_light_load: false }
    }

    fn four_sent() -> Window {
        let mut window = Window::default();
        for seq in 1..=4 {
            assert_eq!(window.next_seq(), seq);
            window.open(request(seq));
        }
        window
    }

    #[test]
    fn each_request_is_answered_once_in_any_order() {
        let mut window = four_sent();
        for seq in [3, 1, 4] {
            assert_eq!(window.answer(seq), Match::Awaited(request(seq)));
        }
        for seq in [3, 1, 0, 5, -1, i64::MIN, i64::MAX] {
            assert_eq!(window.answer(seq), Match::Unknown, "{seq}");
        }
        assert_eq!(window.awaited(), 1);
        assert_eq!(window.into_awaited().collect::<Vec<_>>(), [request(2)]);
    }

    #[test]
    fn a_reply_after_the_timeout_is_late_and_a_second_one_unknown() {
        let mut window = four_sent();
        window.answer(2);
        let timed_out: Vec<_> =
            std::iter::from_fn(|| window.time_out(request(4).sent_at)).collect();
        assert_eq!((timed_out, window.awaited()), (vec![request(1), request(3)], 1));
        assert_eq!(
            [3, 3, 2].map(|seq| window.answer(seq)),
            [Match::Late, Match::Unknown, Match::Unknown]
        );
    }
}
