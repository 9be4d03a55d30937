//! Latency samples on their way from a worker to a percentile.
//!
//! An `hdrhistogram::Histogram` cannot be read while another thread records into it. So workers
//! count into atomic buckets that have the same bounds, and those counts are poured into a
//! histogram, with no further loss, when somebody asks.

use std::time::Duration;

use hdrhistogram::Histogram;
use serde::Serialize;

/// Each doubling of the latency is cut into 2^7 buckets, which keeps two significant digits.
const PRECISION_BITS: u32 = 7;
const SIGNIFICANT_DIGITS: u8 = 2;

pub(super) const BUCKET_COUNT: usize = Bucket::of_micros(u32::MAX).index() + 1;

/// A narrow range of latencies that are counted together.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Bucket(u16);

impl Bucket {
    /// Latencies beyond `u32::MAX` microseconds, which is 71 minutes, count as that.
    #[inline]
    pub fn of(latency: Duration) -> Self {
        Self::of_micros(u32::try_from(latency.as_micros()).unwrap_or(u32::MAX))
    }

    #[inline]
    pub const fn of_micros(micros: u32) -> Self {
        let dropped_bits = (micros | (1 << PRECISION_BITS)).ilog2() - PRECISION_BITS;
        Self(((dropped_bits << PRECISION_BITS) + (micros >> dropped_bits)) as u16)
    }

    pub fn all() -> impl Iterator<Item = Self> {
        (0..BUCKET_COUNT as u16).map(Self)
    }

    pub const fn index(self) -> usize {
        self.0 as usize
    }

    pub fn lowest_micros(self) -> u32 {
        let index = u32::from(self.0);
        let dropped_bits = (index >> PRECISION_BITS).saturating_sub(1);
        (index - (dropped_bits << PRECISION_BITS)) << dropped_bits
    }

    /// Where the next bucket begins.
    pub fn end_micros(self) -> u64 {
        let lowest = self.lowest_micros();
        u64::from(lowest) + (1 << ((lowest | (1 << PRECISION_BITS)).ilog2() - PRECISION_BITS))
    }
}

/// The buckets that got samples in a short span of time, in order, each with its count.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(super) struct Latencies(Box<[(Bucket, u32)]>);

impl Latencies {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn iter(&self) -> impl Iterator<Item = (Bucket, u64)> {
        self.0.iter().map(|&(bucket, count)| (bucket, u64::from(count)))
    }

    pub fn merged<'a>(parts: impl IntoIterator<Item = &'a Self>) -> Self {
        parts.into_iter().flat_map(Self::iter).collect()
    }
}

impl FromIterator<(Bucket, u64)> for Latencies {
    /// A save or a scrape merges hundreds of parts, so they are summed in place and not sorted.
    fn from_iter<I: IntoIterator<Item = (Bucket, u64)>>(counts: I) -> Self {
        let mut sums = Vec::<u32>::new();
        counts.into_iter().filter(|&(_, count)| count > 0).for_each(|(bucket, count)| {
            if bucket.index() >= sums.len() {
                sums.resize(bucket.index() + 1, 0);
            }
            let sum = &mut sums[bucket.index()];
            *sum = sum.saturating_add(u32::try_from(count).unwrap_or(u32::MAX));
        });
        Self(Bucket::all().zip(sums).filter(|&(_, count)| count > 0).collect())
    }
}

/// The percentiles of one window. All but `count` are `None` if it has no samples.
#[derive(Debug, Default, PartialEq, Eq, Serialize)]
pub struct LatencySummary {
    pub count: u64,
    pub p50_us: Option<u64>,
    pub p90_us: Option<u64>,
    pub p99_us: Option<u64>,
    pub p999_us: Option<u64>,
    pub max_us: Option<u64>,
}

impl LatencySummary {
    pub(super) fn of<'a>(parts: impl IntoIterator<Item = &'a Latencies>) -> Self {
        let mut histogram = empty_histogram();
        for (bucket, count) in Latencies::merged(parts).iter() {
            histogram.saturating_record_n(u64::from(bucket.lowest_micros()), count);
        }
        Self::of_histogram(&histogram)
    }

    /// Its values are microseconds.
    pub fn of_histogram(histogram: &Histogram<u64>) -> Self {
        let at = |quantile| (!histogram.is_empty()).then(|| histogram.value_at_quantile(quantile));
        Self {
            count: histogram.len(),
            p50_us: at(0.5),
            p90_us: at(0.9),
            p99_us: at(0.99),
            p999_us: at(0.999),
            max_us: at(1.0),
        }
    }
}

fn empty_histogram() -> Histogram<u64> {
    Histogram::new_with_max(u64::from(u32::MAX), SIGNIFICANT_DIGITS).expect("the bounds are valid")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn buckets_have_the_bounds_of_the_histogram() {
        let histogram = empty_histogram();
        let mut next = 0;
        for bucket in Bucket::all() {
            let highest = histogram.highest_equivalent(next);
            assert_eq!(u64::from(bucket.lowest_micros()), next);
            assert_eq!(Bucket::of_micros(next as u32), bucket);
            assert_eq!(Bucket::of_micros(highest as u32), bucket);
            next = highest + 1;
            assert_eq!(bucket.end_micros(), next);
        }
        assert_eq!(next, 1 << 32);
    }

    #[test]
    fn percentiles_are_at_most_one_percent_high() {
        let samples: Latencies =
            (1..=100_000).map(|micros| (Bucket::of_micros(micros), 1)).collect();
        let summary = LatencySummary::of([&samples]);
        assert_eq!(summary.count, 100_000);
        for (reported, exact) in [
            (summary.p50_us, 50_000),
            (summary.p90_us, 90_000),
            (summary.p99_us, 99_000),
            (summary.p999_us, 99_900),
            (summary.max_us, 100_000),
        ] {
            assert!((exact..=exact + exact / 100).contains(&reported.unwrap()), "{summary:?}");
        }
    }

    #[test]
    fn a_latency_beyond_the_range_counts_as_the_largest() {
        let samples = Latencies::from_iter([(Bucket::of(Duration::from_secs(86_400)), 1)]);
        assert_eq!(LatencySummary::of([&samples]).max_us, Some(u64::from(u32::MAX)));
    }
}
