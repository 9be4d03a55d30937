//! The steps of a trial, and when each request is due. Time is counted from the trial's start.

use std::time::Duration;

use foo_protocol_proxy::time::Moment;

#[derive(Clone, Copy, Debug)]
pub struct Step {
    pub start: Moment,
    pub length: Duration,
    /// Requests a second, over all threads. `None` in a closed loop.
    pub rate: Option<f64>,
}

/// The warm-up, which may be empty, and then the measured steps. There is no pause between them.
#[derive(Clone, Debug)]
pub struct Timetable(Vec<Step>);

impl Timetable {
    /// The steps share `duration`, and the warm-up has the rate of the first.
    pub fn new(warmup: Duration, duration: Duration, rates: &[Option<f64>]) -> Self {
        let length = duration / rates.len() as u32;
        let measured = (0..).zip(rates).map(|(index, &rate)| Step {
            start: Moment::START + warmup + length * index,
            length,
            rate,
        });
        let warmup = Step { start: Moment::START, length: warmup, rate: rates[0] };
        Self([warmup].into_iter().chain(measured).collect())
    }

    pub fn steps(&self) -> &[Step] {
        &self.0
    }

    pub fn measuring_from(&self) -> Moment {
        self.0[1].start
    }

    pub fn end(&self) -> Moment {
        self.0.last().map_or(Moment::START, |last| last.start + last.length)
    }

    /// What comes after the end belongs to the last step.
    pub fn step_at(&self, moment: Moment) -> usize {
        self.0[1..].partition_point(|step| step.start <= moment)
    }
}

/// One thread's part of an open loop: every `stride`th request of each step. It is a cursor, so
/// requests that are overdue take no memory.
#[derive(Debug)]
pub struct Schedule<'a> {
    steps: &'a [Step],
    first: u64,
    stride: u64,
    step: usize,
    /// The next request's number within its step.
    number: u64,
    next_due: Option<Moment>,
}

impl<'a> Schedule<'a> {
    /// `None` for a closed loop.
    pub fn new(timetable: &'a Timetable, thread: usize, threads: usize) -> Option<Self> {
        let (steps, first, stride) = (timetable.steps(), thread as u64, threads as u64);
        steps[0].rate?;
        let mut schedule = Self { steps, first, stride, step: 0, number: first, next_due: None };
        schedule.advance_by(0);
        Some(schedule)
    }

    pub fn next_due(&self) -> Option<Moment> {
        self.next_due
    }

    pub fn advance(&mut self) {
        self.advance_by(1);
    }

    /// Passes over what was due before `cutoff`, and tells how many requests of which step that was.
    pub fn skip_before(&mut self, cutoff: Moment, mut on_skipped: impl FnMut(usize, u64)) {
        while self.next_due.is_some_and(|due| due < cutoff) {
            let step = self.steps[self.step];
            let overdue = step.requests_in(cutoff.since(step.start).min(step.length));
            let skipped = overdue.saturating_sub(self.number).div_ceil(self.stride).max(1);
            on_skipped(self.step, skipped);
            self.advance_by(skipped);
        }
    }

    fn advance_by(&mut self, requests: u64) {
        self.number += requests * self.stride;
        while self.steps.get(self.step).is_some_and(|it| self.number >= it.requests_in(it.length)) {
            (self.step, self.number) = (self.step + 1, self.first);
        }
        self.next_due = self.steps.get(self.step).and_then(|step| {
            Some(step.start + Duration::from_secs_f64(self.number as f64 / step.rate?))
        });
    }
}

impl Step {
    fn requests_in(self, time: Duration) -> u64 {
        (self.rate.unwrap_or(0.0) * time.as_secs_f64()).round() as u64
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SECOND: Duration = Duration::from_secs(1);

    fn ramp() -> Timetable {
        Timetable::new(SECOND, 2 * SECOND, &[Some(10.0), Some(1000.0)])
    }

    fn all_due(mut schedule: Schedule) -> Vec<Moment> {
        std::iter::from_fn(|| schedule.next_due().inspect(|_| schedule.advance())).collect()
    }

    #[test]
    fn any_number_of_threads_make_the_same_even_stream() {
        let timetable = ramp();
        let alone = all_due(Schedule::new(&timetable, 0, 1).unwrap());
        let in_step = |step| alone.iter().filter(|&&due| timetable.step_at(due) == step).count();
        assert_eq!([0, 1, 2].map(in_step), [10, 10, 1000]);
        assert_eq!(alone[21].since(alone[20]), Duration::from_millis(1));
        for threads in [2, 7, 20] {
            let parts = (0..threads).map(|it| Schedule::new(&timetable, it, threads).unwrap());
            let mut together: Vec<_> = parts.flat_map(all_due).collect();
            together.sort();
            assert_eq!(together, alone);
        }
    }

    #[test]
    fn what_is_skipped_is_counted_in_its_step() {
        let timetable = ramp();
        let (mut schedule, mut skipped) = (Schedule::new(&timetable, 1, 2).unwrap(), [0; 3]);
        let cutoff = Moment::START + Duration::from_millis(2500);
        schedule.skip_before(cutoff, |step, count| skipped[step] += count);
        assert_eq!(skipped, [5, 5, 250]);
        assert_eq!(all_due(schedule).len(), 250);
    }

    #[test]
    fn an_empty_warm_up_gets_no_request() {
        let timetable = Timetable::new(Duration::ZERO, SECOND, &[Some(3.0)]);
        let due = all_due(Schedule::new(&timetable, 0, 1).unwrap());
        assert_eq!(due.iter().map(|&due| timetable.step_at(due)).collect::<Vec<_>>(), [1, 1, 1]);
    }
}
