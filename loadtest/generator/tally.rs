//! What became of every request.
//!
//! A request, with its latency, belongs to the step in which it was due. Only throughput goes by
//! when the reply came.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use foo_protocol_proxy::time::Moment;
use foo_protocol_proxy::wire::{Kind, Line};

use super::timetable::Timetable;
use super::window::Request;
use crate::report::{Counts, Latency, Measurement, Timeline};

#[derive(Debug)]
pub struct Tally<'a> {
    timetable: &'a Timetable,
    /// The timetable's, unless the trial is interrupted.
    pub end: Moment,
    steps: Vec<StepTally>,
    pub timeline: Timeline,
    pub first_wrong: Option<Line>,
    /// Connections that the peer ended.
    pub dropped: u64,
}

#[derive(Clone, Debug, Default)]
struct StepTally {
    counts: Counts,
    latency: Latency,
    replies_during: u64,
}

/// What one thread shows of its tally while it runs.
#[derive(Debug, Default)]
#[repr(align(128))]
pub struct Gauges {
    pub connected: AtomicU64,
    pub replies: AtomicU64,
    pub errors: AtomicU64,
}

impl<'a> Tally<'a> {
    pub fn new(timetable: &'a Timetable) -> Self {
        Self {
            timetable,
            end: timetable.end(),
            steps: vec![StepTally::default(); timetable.steps().len()],
            timeline: Timeline::new(timetable.end().since(timetable.measuring_from())),
            first_wrong: None,
            dropped: 0,
        }
    }

    /// The counts of the step that `moment` is in.
    pub fn at(&mut self, moment: Moment) -> &mut Counts {
        self.of_step(self.timetable.step_at(moment))
    }

    pub fn of_step(&mut self, step: usize) -> &mut Counts {
        &mut self.steps[step].counts
    }

    pub fn record_reply(&mut self, request: Request, kind: Kind, now: Moment) {
        let StepTally { counts, latency, .. } =
            &mut self.steps[self.timetable.step_at(request.due)];
        *if kind == Kind::Ack { &mut counts.ack } else { &mut counts.nak } += 1;
        latency.record(now.since(request.due));
        if now < self.end {
            let step = self.timetable.step_at(now);
            self.steps[step].replies_during += 1;
            if step > 0 {
                self.timeline.record(now.since(self.timetable.measuring_from()));
            }
        }
    }

    pub fn record_wrong(&mut self, line: Line, now: Moment) {
        self.at(now).wrong += 1;
        self.first_wrong.get_or_insert(line);
    }

    pub fn show(&self, gauges: &Gauges) {
        let total: Counts = self.steps.iter().map(|step| step.counts).sum();
        gauges.replies.store(total.replies(), Relaxed);
        gauges.errors.store(total.errors(), Relaxed);
    }

    pub fn plus(mut self, other: Self) -> Self {
        for (step, other) in self.steps.iter_mut().zip(other.steps) {
            step.counts += other.counts;
            step.latency += &other.latency;
            step.replies_during += other.replies_during;
        }
        self.timeline += &other.timeline;
        self.first_wrong = self.first_wrong.or(other.first_wrong);
        self.end = self.end.max(other.end);
        self.dropped += other.dropped;
        self
    }

    pub fn warmup(&self) -> Counts {
        self.steps[0].counts
    }

    /// The measured steps that had begun by the end, each cut off there.
    pub fn measurements(&self) -> impl Iterator<Item = Measurement> {
        let steps = self.timetable.steps().iter().zip(&self.steps).skip(1);
        steps.filter_map(|(step, tally)| {
            let length = step.length.min(self.end.since(step.start));
            (length > Duration::ZERO).then(|| Measurement {
                counts: tally.counts,
                duration_s: length.as_secs_f64(),
                rate: tally.replies_during as f64 / length.as_secs_f64(),
                target_rate: step.rate,
                latency: tally.latency.clone(),
            })
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_reply_after_an_interruption_is_a_sample_but_no_part_of_the_rate() {
        let timetable = Timetable::new(Duration::ZERO, Duration::from_secs(10), &[None]);
        let (mut tally, at) =
            (Tally::new(&timetable), |millis| Moment::START + Duration::from_millis(millis));
        let request = Request { due: at(0), sent_at: at(0) };
        tally.record_reply(request, Kind::Ack, at(400));
        tally.end = at(500);
        tally.record_reply(request, Kind::Ack, at(900));
        let step = tally.measurements().next().unwrap();
        assert_eq!((step.rate, step.latency.summary().count), (2.0, 2));
    }
}
