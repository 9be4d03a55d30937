//! Throughput over time.

use std::ops::AddAssign;
use std::time::Duration;

use serde::{Deserialize, Serialize};

const SHORTEST_INTERVAL_MS: u64 = 100;
const INTERVALS_MAX: u64 = 600;

/// The interval is the shortest one times a power of two, so any two timelines can be added.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Timeline {
    interval_ms: u64,
    replies: Vec<u64>,
}

impl Timeline {
    pub fn new(duration: Duration) -> Self {
        let millis = duration.as_micros().div_ceil(1000) as u64;
        let factor = millis.div_ceil(SHORTEST_INTERVAL_MS * INTERVALS_MAX).next_power_of_two();
        let interval_ms = SHORTEST_INTERVAL_MS * factor;
        Self { interval_ms, replies: vec![0; millis.div_ceil(interval_ms) as usize] }
    }

    pub fn record(&mut self, since_start: Duration) {
        let index = since_start.as_millis() as u64 / self.interval_ms;
        if let Some(count) = self.replies.get_mut(index as usize) {
            *count += 1;
        }
    }

    pub fn is_valid(&self) -> bool {
        self.interval_ms.is_multiple_of(SHORTEST_INTERVAL_MS)
            && (self.interval_ms / SHORTEST_INTERVAL_MS).is_power_of_two()
    }

    /// The middle of each interval in seconds, with its replies a second. The end of the run may cut
    /// the last one short, and a sliver is left out.
    pub fn rates(&self, duration_s: f64) -> impl Iterator<Item = (f64, f64)> {
        let interval = self.interval_ms as f64 / 1000.0;
        self.replies.iter().enumerate().filter_map(move |(index, &replies)| {
            let start = index as f64 * interval;
            let length = interval.min(duration_s - start);
            let is_sliver = length <= 0.0 || (index > 0 && length < interval / 2.0);
            (!is_sliver).then(|| (start + length / 2.0, replies as f64 / length))
        })
    }
}

impl AddAssign<&Self> for Timeline {
    fn add_assign(&mut self, other: &Self) {
        let interval_ms = self.interval_ms.max(other.interval_ms);
        let mut replies = Vec::<u64>::new();
        for part in [&*self, other] {
            for (index, &count) in part.replies.iter().enumerate() {
                let index = index / (interval_ms / part.interval_ms) as usize;
                replies.resize(replies.len().max(index + 1), 0);
                replies[index] = replies[index].saturating_add(count);
            }
        }
        *self = Self { interval_ms, replies };
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn timelines_of_different_lengths_add_up_at_the_longer_interval() {
        let [mut short, mut long] = [1, 100].map(|it| Timeline::new(Duration::from_secs(it)));
        [0, 150, 250].into_iter().for_each(|millis| short.record(Duration::from_millis(millis)));
        long.record(Duration::from_millis(399));
        short += &long;
        assert_eq!((short.interval_ms, short.replies.len()), (200, 500));
        assert_eq!(short.rates(0.4).map(|(_, rate)| rate).collect::<Vec<_>>(), [10.0, 10.0]);
    }
}
