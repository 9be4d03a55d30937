//! When each unanswered request of a connection was sent.
//!
//! Requests that arrive together nearly always have consecutive Seqs, so they are kept as runs. A
//! deep pipeline then costs one entry per read, and a reply in order is found at the front.

use std::collections::VecDeque;
use std::time::Duration;

use crate::time::Moment;

/// The most runs that one connection tracks. They take 24 KiB.
pub const RUNS_MAX: usize = 1024;

/// A quiet connection keeps room for so many runs.
const RUNS_KEPT: usize = 4;

/// When room is short, a request this old is taken to have no reply coming.
const ABANDONED_AFTER: Duration = Duration::from_secs(30);

/// The unanswered requests of one dedicated connection, by Seq.
#[derive(Debug, Default)]
pub struct SendTimes {
    /// The run, while there is only one and `runs` is empty. Most connections never have a second,
    /// and for those this spares an allocation and a cache miss per read.
    only_run: Option<Run>,
    /// Oldest first.
    runs: VecDeque<Run>,
    /// When the newest request that has been answered was sent.
    answered_up_to: Option<Moment>,
}

/// Requests with consecutive Seqs that were read together.
#[derive(Clone, Copy, Debug)]
struct Run {
    first_seq: i64,
    last_seq: i64,
    sent_at: Moment,
}

/// The request that a reply was matched with.
#[derive(Debug, PartialEq, Eq)]
pub struct Answered {
    pub sent_at: Moment,
    /// How many other requests had to be forgotten, because this one split a run in two.
    pub evicted: u64,
}

impl SendTimes {
    pub fn len(&self) -> u64 {
        self.only_run.iter().chain(&self.runs).map(Run::len).sum()
    }

    pub fn oldest(&self) -> Option<Moment> {
        self.only_run.as_ref().or(self.runs.front()).map(|run| run.sent_at)
    }

    /// Returns how many requests stay untimed for lack of room: this one, or older ones.
    #[inline]
    pub fn add(&mut self, seq: i64, now: Moment) -> u64 {
        if let Some(last) = self.only_run.as_mut().or_else(|| self.runs.back_mut())
            && last.sent_at == now
            && last.last_seq.checked_add(1) == Some(seq)
        {
            last.last_seq = seq;
            return 0;
        }
        self.start_run(seq, now)
    }

    #[inline(never)]
    fn start_run(&mut self, seq: i64, now: Moment) -> u64 {
        let run = Run { first_seq: seq, last_seq: seq, sent_at: now };
        if self.only_run.is_none() && self.runs.is_empty() {
            self.only_run = Some(run);
            return 0;
        }
        self.runs.extend(self.only_run.take());
        let mut evicted = 0;
        if self.runs.len() == RUNS_MAX {
            // Always evicting the oldest would time nothing on a pipeline deeper than the limit.
            let sent_at = self.runs[0].sent_at;
            let is_overtaken = Some(sent_at) < self.answered_up_to;
            if !is_overtaken && now.since(sent_at) < ABANDONED_AFTER {
                return 1;
            }
            evicted = self.evict_oldest();
        }
        self.runs.push_back(run);
        evicted
    }

    /// Of requests with the same Seq, the oldest is the one answered.
    #[inline]
    pub fn remove(&mut self, seq: i64) -> Option<Answered> {
        let oldest = self.only_run.as_mut().or_else(|| self.runs.front_mut())?;
        let sent_at = oldest.sent_at;
        if seq != oldest.first_seq {
            return self.search_and_remove(seq);
        }
        if seq < oldest.last_seq {
            oldest.first_seq += 1;
        } else if self.only_run.take().is_none() {
            self.runs.pop_front();
        }
        self.answered_up_to = self.answered_up_to.max(Some(sent_at));
        Some(Answered { sent_at, evicted: 0 })
    }

    #[inline(never)]
    fn search_and_remove(&mut self, seq: i64) -> Option<Answered> {
        self.runs.extend(self.only_run.take());
        let index =
            self.runs.iter().position(|run| (run.first_seq..=run.last_seq).contains(&seq))?;
        let run = self.runs[index];
        let mut evicted = 0;
        match (seq == run.first_seq, seq == run.last_seq) {
            (true, true) => _ = self.runs.remove(index),
            (true, false) => self.runs[index].first_seq += 1,
            (false, true) => self.runs[index].last_seq -= 1,
            (false, false) => evicted = self.split(index, seq),
        }
        self.answered_up_to = self.answered_up_to.max(Some(run.sent_at));
        Some(Answered { sent_at: run.sent_at, evicted })
    }

    /// How much memory it takes beyond what a quiet connection keeps.
    #[inline]
    pub fn buffered(&self) -> usize {
        self.runs.capacity().saturating_sub(RUNS_KEPT) * size_of::<Run>()
    }

    pub fn release_spare_memory(&mut self) {
        self.runs.shrink_to(RUNS_KEPT);
    }

    /// Takes `seq` out of the middle of a run. Returns how many requests that evicted.
    fn split(&mut self, index: usize, seq: i64) -> u64 {
        let upper = Run { first_seq: seq + 1, ..self.runs[index] };
        self.runs[index].last_seq = seq - 1;
        let (evicted, upper_index) =
            if self.runs.len() == RUNS_MAX { (self.evict_oldest(), index) } else { (0, index + 1) };
        self.runs.insert(upper_index, upper);
        evicted
    }

    fn evict_oldest(&mut self) -> u64 {
        self.runs.pop_front().map_or(0, |run| run.len())
    }
}

impl Run {
    fn len(&self) -> u64 {
        self.last_seq.abs_diff(self.first_seq) + 1
    }
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;

    use super::*;

    fn at(millis: i64) -> Moment {
        Moment::from_nanos(millis * 1_000_000)
    }

    /// One run for each of the Seqs 1 to `RUNS_MAX`, sent a millisecond apart.
    fn full() -> SendTimes {
        let mut times = SendTimes::default();
        (1..=RUNS_MAX as i64).for_each(|seq| assert_eq!(times.add(seq, at(seq)), 0));
        times
    }

    #[test]
    fn a_burst_of_any_size_is_timed() {
        let mut times = SendTimes::default();
        assert_eq!((1..=100_000).map(|seq| times.add(seq, at(1))).sum::<u64>(), 0);
        assert!((1..=100_000).all(|seq| times.remove(seq).is_some()));
        assert_eq!(times.len(), 0);
    }

    #[test]
    fn past_the_limit_the_requests_that_came_first_are_the_ones_timed() {
        let mut times = full();
        assert_eq!(times.add(5000, at(2000)), 1);
        assert_eq!(times.remove(5000), None);
        assert_eq!(times.remove(1), Some(Answered { sent_at: at(1), evicted: 0 }));
    }

    #[test]
    fn requests_that_are_never_answered_make_way() {
        let mut overtaken = full();
        overtaken.remove(500).unwrap();
        assert_eq!([overtaken.add(5000, at(2000)), overtaken.add(6000, at(2000))], [0, 1]);
        let mut old = full();
        assert_eq!(old.add(6000, at(31_000)), 1);
        for mut times in [overtaken, old] {
            assert!(times.remove(6000).is_some() && times.remove(1).is_none());
        }
    }

    #[test]
    fn a_split_at_the_limit_evicts_the_oldest() {
        let mut times = full();
        let last = RUNS_MAX as i64;
        assert_eq!(times.add(last + 1, at(last)) + times.add(last + 2, at(last)), 0);
        assert_eq!(times.remove(last + 1), Some(Answered { sent_at: at(last), evicted: 1 }));
        assert_eq!((times.len(), times.runs.capacity()), (RUNS_MAX as u64, RUNS_MAX));
        assert!(times.remove(last).is_some() && times.remove(last + 2).is_some());
    }

    proptest! {
        /// The Seqs wrap around the ends of `i64`, repeat, and are answered in any order.
        #[test]
        fn below_the_limit_it_agrees_with_a_plain_list(steps in vec((0..4_u8, 0..10_i64), 0..200)) {
            let (mut times, mut list) = (SendTimes::default(), Vec::new());
            let (mut millis, mut next_seq) = (0, 0_i64);
            for (action, offset) in steps {
                let seq = (i64::MAX - 5).wrapping_add(offset);
                if action == 0 {
                    let index = list.iter().position(|&(listed, _)| listed == seq);
                    let expected = index.map(|index| list.remove(index).1);
                    prop_assert_eq!(times.remove(seq).map(|answered| answered.sent_at), expected);
                    continue;
                }
                if action == 1 {
                    (millis, next_seq) = (millis + 1, seq);
                }
                prop_assert_eq!(times.add(next_seq, at(millis)), 0);
                list.push((next_seq, at(millis)));
                next_seq = next_seq.wrapping_add(1);
                prop_assert_eq!(times.len(), list.len() as u64);
            }
        }
    }
}
