//! The steps of a trial, and when each request of an open loop is due. Time is counted from the
//! trial's start.

use std::time::Duration;

use foo_protocol_proxy::time::Moment;

use crate::flags::LENGTH_MAX;

#[derive(Clone, Copy, Debug)]
pub struct Step {
    pub start: Moment,
    pub length: Duration,
    /// Requests a second, over all threads. `None` in a closed loop.
    pub rate: Option<f64>,
    /// The requests of a trial are numbered from 0. This step's begin here.
    first_request: u64,
}

/// The warm-up, which may be empty, and then the measured steps. There is no pause between them.
#[derive(Clone, Debug)]
pub struct Timetable {
    steps: Vec<Step>,
    /// How many requests the trial sends. `None` if only the time ends it.
    requests: Option<u64>,
}

/// The requests that one client, or one thread, has yet to send: every `stride`th of the trial's.
/// It is only a position, so requests that are overdue take no memory.
#[derive(Clone, Copy, Debug)]
pub struct SendCursor {
    next: u64,
    stride: u64,
}

impl Timetable {
    /// The steps share `duration`, and the warm-up has the rate of the first.
    pub fn new(warmup: Duration, duration: Duration, rates: &[Option<f64>]) -> Self {
        let length = duration / rates.len() as u32;
        let lengths = [(warmup, rates[0])].into_iter().chain(rates.iter().map(|&it| (length, it)));
        let (mut steps, mut start, mut first_request) = (Vec::new(), Moment::START, 0);
        for (length, rate) in lengths {
            let step = Step { start, length, rate, first_request };
            (start, first_request) = (start + length, first_request + step.requests_in(length));
            steps.push(step);
        }
        Self { steps, requests: rates[0].map(|_| first_request) }
    }

    /// Exactly `count` requests, with no warm-up.
    pub fn of_count(count: u64, rate: Option<f64>) -> Self {
        let length = rate.map_or(LENGTH_MAX, |rate| Duration::from_secs_f64(count as f64 / rate));
        Self { requests: Some(count), ..Self::new(Duration::ZERO, length, &[rate]) }
    }

    pub fn steps(&self) -> &[Step] {
        &self.steps
    }

    pub fn is_open_loop(&self) -> bool {
        self.steps[0].rate.is_some()
    }

    /// The count of a closed loop that ends with its last reply, however long that takes.
    pub fn closed_loop_count(&self) -> Option<u64> {
        self.requests.filter(|_| !self.is_open_loop())
    }

    #[inline]
    pub fn measuring_from(&self) -> Moment {
        self.steps[1].start
    }

    pub fn end(&self) -> Moment {
        self.steps.last().map_or(Moment::START, |last| last.start + last.length)
    }

    /// What comes after the end belongs to the last step.
    #[inline]
    pub fn step_at(&self, moment: Moment) -> usize {
        self.steps[1..].partition_point(|step| step.start <= moment)
    }

    fn step_of_request(&self, number: u64) -> usize {
        self.steps[1..].partition_point(|step| step.first_request <= number)
    }
}

impl Step {
    fn requests_in(self, time: Duration) -> u64 {
        (self.rate.unwrap_or(0.0) * time.as_secs_f64()).round() as u64
    }
}

impl SendCursor {
    /// The `index`th of `shares` equal shares of a trial's requests.
    pub fn new(index: usize, shares: usize) -> Self {
        Self { next: index as u64, stride: shares as u64 }
    }

    /// How many requests it has left. It is `u64::MAX` if only the time ends the trial.
    pub fn left(self, timetable: &Timetable) -> u64 {
        timetable.requests.map_or(u64::MAX, |end| self.requests_before(end))
    }

    #[inline]
    pub fn is_spent(self, timetable: &Timetable) -> bool {
        timetable.requests.is_some_and(|end| self.next >= end)
    }

    /// `None` in a closed loop, and after the last request.
    pub fn next_due(self, timetable: &Timetable) -> Option<Moment> {
        let step = timetable.steps[timetable.step_of_request(self.next)];
        let seconds = (self.next - step.first_request) as f64 / step.rate?;
        (!self.is_spent(timetable)).then(|| step.start + Duration::from_secs_f64(seconds))
    }

    #[inline]
    pub fn advance(&mut self, requests: u64) {
        self.next += requests * self.stride;
    }

    /// Passes over the requests of one step that were due before `cutoff`. Returns when the first
    /// of them was due, and how many they are.
    pub fn skip_before(&mut self, timetable: &Timetable, cutoff: Moment) -> Option<(Moment, u64)> {
        let due = self.next_due(timetable).filter(|&due| due < cutoff)?;
        let step = timetable.steps[timetable.step_of_request(self.next)];
        let overdue = step.requests_in(cutoff.since(step.start).min(step.length));
        let skipped = self.requests_before(step.first_request + overdue).max(1);
        self.advance(skipped);
        Some((due, skipped))
    }

    fn requests_before(self, number: u64) -> u64 {
        number.saturating_sub(self.next).div_ceil(self.stride)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SECOND: Duration = Duration::from_secs(1);

    fn ramp() -> Timetable {
        Timetable::new(SECOND, 2 * SECOND, &[Some(10.0), Some(1000.0)])
    }

    fn all_due(timetable: &Timetable, mut cursor: SendCursor) -> Vec<Moment> {
        std::iter::from_fn(|| cursor.next_due(timetable).inspect(|_| cursor.advance(1))).collect()
    }

    #[test]
    fn any_number_of_shares_make_the_same_even_stream() {
        let timetable = ramp();
        let alone = all_due(&timetable, SendCursor::new(0, 1));
        let in_step = |step| alone.iter().filter(|&&due| timetable.step_at(due) == step).count();
        assert_eq!([0, 1, 2].map(in_step), [10, 10, 1000]);
        assert_eq!(alone[21].since(alone[20]), Duration::from_millis(1));
        for shares in [2, 7, 20, 5000] {
            let parts =
                (0..shares).map(|index| all_due(&timetable, SendCursor::new(index, shares)));
            let mut together: Vec<_> = parts.flatten().collect();
            together.sort();
            assert_eq!(together, alone);
        }
    }

    #[test]
    fn what_is_skipped_is_counted_in_its_step() {
        let timetable = ramp();
        let (mut cursor, mut skipped) = (SendCursor::new(1, 2), [0; 3]);
        let cutoff = Moment::START + Duration::from_millis(2500);
        while let Some((due, count)) = cursor.skip_before(&timetable, cutoff) {
            skipped[timetable.step_at(due)] += count;
        }
        assert_eq!(skipped, [5, 5, 250]);
        assert_eq!(all_due(&timetable, cursor).len(), 250);
    }

    #[test]
    fn an_empty_warm_up_gets_no_request() {
        let timetable = Timetable::new(Duration::ZERO, SECOND, &[Some(3.0)]);
        let due = all_due(&timetable, SendCursor::new(0, 1));
        assert_eq!(due.iter().map(|&due| timetable.step_at(due)).collect::<Vec<_>>(), [1, 1, 1]);
    }

    #[test]
    fn a_count_is_shared_out_exactly() {
        for rate in [None, Some(0.7), Some(3e8)] {
            let timetable = Timetable::of_count(1000, rate);
            let left: u64 = (0..7).map(|index| SendCursor::new(index, 7).left(&timetable)).sum();
            assert_eq!(left, 1000);
        }
    }
}
