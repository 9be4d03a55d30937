//! Throughput, errors and latency over time.

use std::ops::AddAssign;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::CoarseLatency;

const SHORTEST_INTERVAL_MS: u64 = 100;
const INTERVALS_MAX: usize = 600;

/// It grows with the run, and doubles its interval whenever it would get too long. The interval is
/// the shortest one times a power of two, so any two timelines can be added.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(into = "Columns", try_from = "Columns")]
pub struct Timeline {
    doublings: u32,
    intervals: Vec<Interval>,
    /// Release 0.2.0 recorded neither errors nor latency.
    pub has_only_replies: bool,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Interval {
    /// The replies that arrived in it.
    pub replies: u64,
    /// Of the requests that were due in it.
    pub errors: u64,
    pub latency: CoarseLatency,
}

/// A timeline in a result: one array for each figure. The percentiles are only for other readers.
#[derive(Default, Serialize, Deserialize)]
struct Columns {
    interval_ms: u64,
    replies: Vec<u64>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    errors: Option<Vec<u64>>,
    #[serde(skip_deserializing, skip_serializing_if = "Option::is_none")]
    p50_us: Option<Vec<Option<u64>>>,
    #[serde(skip_deserializing, skip_serializing_if = "Option::is_none")]
    p99_us: Option<Vec<Option<u64>>>,
    #[serde(skip_deserializing, skip_serializing_if = "Option::is_none")]
    max_us: Option<Vec<Option<u64>>>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    histograms: Option<Vec<String>>,
}

impl Timeline {
    /// The interval that holds this time.
    #[inline]
    pub fn at(&mut self, since_start: Duration) -> &mut Interval {
        let shortest_intervals = (since_start.as_millis() as u64 / SHORTEST_INTERVAL_MS) as usize;
        if shortest_intervals >> self.doublings >= self.intervals.len() {
            self.grow_to_hold(shortest_intervals);
        }
        &mut self.intervals[shortest_intervals >> self.doublings]
    }

    /// Adds the empty intervals of a run in which nothing happened towards the end.
    pub fn extend_to(&mut self, duration: Duration) {
        duration.checked_sub(Duration::from_micros(1)).map(|last| self.at(last));
    }

    /// Each interval with its middle and its length, in seconds. The end of the run may cut the last
    /// one short.
    pub fn intervals(&self, duration_s: f64) -> impl Iterator<Item = (f64, f64, &Interval)> {
        let whole = self.interval_ms() as f64 / 1000.0;
        self.intervals.iter().enumerate().filter_map(move |(index, interval)| {
            let start = index as f64 * whole;
            let length = whole.min(duration_s - start);
            (length > 0.0).then(|| (start + length / 2.0, length, interval))
        })
    }

    /// The middle of each interval, with its replies a second. A sliver at the end is left out.
    pub fn rates(&self, duration_s: f64) -> impl Iterator<Item = (f64, f64)> {
        let least = duration_s.min(self.interval_ms() as f64 / 1000.0) / 2.0;
        let intervals = self.intervals(duration_s).filter(move |&(_, length, _)| length >= least);
        intervals.map(|(middle, length, interval)| (middle, interval.replies as f64 / length))
    }

    pub fn interval_ms(&self) -> u64 {
        SHORTEST_INTERVAL_MS << self.doublings
    }

    #[cold]
    fn grow_to_hold(&mut self, shortest_intervals: usize) {
        while shortest_intervals >> self.doublings >= INTERVALS_MAX {
            self.double_interval();
        }
        self.intervals.resize_with((shortest_intervals >> self.doublings) + 1, Interval::default);
    }

    fn double_interval(&mut self) {
        let mut halves = std::mem::take(&mut self.intervals).into_iter();
        while let Some(mut first) = halves.next() {
            halves.next().inspect(|second| first += second);
            self.intervals.push(first);
        }
        self.doublings += 1;
    }
}

impl AddAssign<&Self> for Timeline {
    fn add_assign(&mut self, other: &Self) {
        while self.doublings < other.doublings {
            self.double_interval();
        }
        for (index, interval) in other.intervals.iter().enumerate() {
            let index = index >> (self.doublings - other.doublings);
            self.intervals.resize_with(self.intervals.len().max(index + 1), Interval::default);
            self.intervals[index] += interval;
        }
        self.has_only_replies |= other.has_only_replies;
    }
}

impl AddAssign<&Self> for Interval {
    fn add_assign(&mut self, other: &Self) {
        self.replies = self.replies.saturating_add(other.replies);
        self.errors = self.errors.saturating_add(other.errors);
        self.latency += &other.latency;
    }
}

impl From<Timeline> for Columns {
    fn from(timeline: Timeline) -> Self {
        let intervals = || timeline.intervals.iter();
        let replies = intervals().map(|it| it.replies).collect();
        let columns = Self { interval_ms: timeline.interval_ms(), replies, ..Self::default() };
        if timeline.has_only_replies {
            return columns;
        }
        let micros_at =
            |quantile| Some(intervals().map(|it| it.latency.micros_at(quantile)).collect());
        Self {
            errors: Some(intervals().map(|it| it.errors).collect()),
            p50_us: micros_at(0.5),
            p99_us: micros_at(0.99),
            max_us: micros_at(1.0),
            histograms: Some(intervals().map(|it| it.latency.encode()).collect()),
            ..columns
        }
    }
}

impl TryFrom<Columns> for Timeline {
    type Error = &'static str;

    fn try_from(columns: Columns) -> Result<Self, Self::Error> {
        let Columns { interval_ms, replies, errors, histograms, .. } = columns;
        let doublings = (0..32).find(|doublings| SHORTEST_INTERVAL_MS << doublings == interval_ms);
        let doublings = doublings.filter(|_| replies.len() <= INTERVALS_MAX);
        let doublings = doublings.ok_or("its timeline has intervals that no run makes")?;
        let interval = |&replies| Interval { replies, ..Interval::default() };
        let mut intervals: Vec<_> = replies.iter().map(interval).collect();
        let Some((errors, histograms)) = errors.zip(histograms) else {
            return Ok(Self { doublings, intervals, has_only_replies: true });
        };
        if [errors.len(), histograms.len()] != [intervals.len(); 2] {
            return Err("its timeline has arrays of different lengths");
        }
        for ((interval, errors), histogram) in intervals.iter_mut().zip(errors).zip(histograms) {
            (interval.errors, interval.latency) = (errors, CoarseLatency::decode(&histogram)?);
        }
        Ok(Self { doublings, intervals, has_only_replies: false })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn with_replies_at(millis: &[u64]) -> Timeline {
        let mut timeline = Timeline::default();
        for time in millis.iter().copied().map(Duration::from_millis) {
            timeline.at(time).replies += 1;
            timeline.at(time).latency.record(time);
        }
        timeline
    }

    #[test]
    fn timelines_of_different_lengths_add_up_at_the_longer_interval() {
        let [mut short, mut long] = [&[0, 150, 250][..], &[399]].map(with_replies_at);
        long.extend_to(Duration::from_secs(100));
        short += &long;
        assert_eq!((short.interval_ms(), short.intervals.len()), (200, 500));
        assert_eq!(short.rates(0.4).map(|(_, rate)| rate).collect::<Vec<_>>(), [10.0, 10.0]);
    }

    #[test]
    fn it_is_the_same_whenever_it_grew_and_after_a_trip_through_a_file() {
        let grown_late = with_replies_at(&[0, 150, 59_999, 3_600_000]);
        assert_eq!(grown_late, with_replies_at(&[3_600_000, 59_999, 150, 0]));
        let written = serde_json::to_string(&grown_late).unwrap();
        assert_eq!(serde_json::from_str::<Timeline>(&written).unwrap(), grown_late);
    }
}
