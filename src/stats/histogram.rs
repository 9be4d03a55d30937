//! The workers' thousands of latency buckets, poured into the few that Prometheus stores.

use std::time::Duration;

use super::latency::Bucket;

const EDGES_MICROS: [u32; 18] = [
    25, 50, 100, 250, 500, 1_000, 2_500, 5_000, 10_000, 25_000, 50_000, 100_000, 250_000, 500_000,
    1_000_000, 2_500_000, 5_000_000, 10_000_000,
];

#[derive(Debug, Default)]
pub struct LatencyHistogram {
    /// The last is for what lies beyond every edge.
    counts: [u64; EDGES_MICROS.len() + 1],
    /// A whole number, so that rounding cannot make the sum fall between two scrapes.
    sum_nanos: u128,
}

impl LatencyHistogram {
    /// A fine bucket that straddles an edge counts above it, so no sample looks faster than it was.
    /// In the sum, a sample stands for the middle of its fine bucket.
    pub(super) fn of(samples: impl IntoIterator<Item = (Bucket, u64)>) -> Self {
        let mut histogram = Self::default();
        for (bucket, count) in samples.into_iter().filter(|&(_, count)| count > 0) {
            let (start, end) = (u64::from(bucket.lowest_micros()), bucket.end_micros());
            histogram.counts[EDGES_MICROS.partition_point(|&edge| u64::from(edge) < end)] += count;
            let middle = Duration::from_micros(start + end) / 2;
            histogram.sum_nanos += middle.as_nanos() * u128::from(count);
        }
        histogram
    }

    pub(super) fn count(&self) -> u64 {
        self.counts.iter().sum()
    }

    pub(super) fn sum_seconds(&self) -> f64 {
        self.sum_nanos as f64 / 1e9
    }

    /// Each edge in seconds, with the samples between it and the one before.
    pub(super) fn buckets(&self) -> Vec<(f64, u64)> {
        let edges = EDGES_MICROS.iter().map(|&micros| f64::from(micros) / 1e6);
        edges.chain([f64::INFINITY]).zip(self.counts).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn of_one(latency: Duration) -> LatencyHistogram {
        LatencyHistogram::of([(Bucket::of(latency), 1)])
    }

    fn edge_of(latency: Duration) -> f64 {
        of_one(latency).buckets().into_iter().find(|&(_, count)| count == 1).unwrap().0
    }

    #[test]
    fn a_sample_is_never_under_an_edge_that_it_exceeds_and_always_under_one_it_clears() {
        for edge in EDGES_MICROS.map(|micros| Duration::from_micros(micros.into())) {
            assert!(edge_of(edge + Duration::from_nanos(1)) > edge.as_secs_f64() * 1.5, "{edge:?}");
            assert!((edge_of(edge.mul_f64(0.992)) - edge.as_secs_f64()).abs() < 1e-12, "{edge:?}");
        }
    }

    #[test]
    fn the_sum_is_within_half_a_fine_bucket() {
        let latencies = std::iter::successors(Some(1e-7), |seconds| Some(seconds * 1.001));
        for seconds in latencies.take_while(|&seconds| seconds < 4000.0) {
            let error = (of_one(Duration::from_secs_f64(seconds)).sum_seconds() - seconds).abs();
            assert!(error <= (seconds * 0.004).max(0.501e-6), "{seconds}");
        }
    }
}
