//! A histogram of latencies, and its two keys in a result: `latency` and `histogram`.

use std::ops::AddAssign;
use std::time::Duration;

use base64::prelude::{BASE64_STANDARD, Engine};
use foo_protocol_proxy::stats::LatencySummary;
use hdrhistogram::Histogram;
use hdrhistogram::serialization::{Deserializer, Serializer, V2DeflateSerializer};
use serde::{Deserialize, Serialize};

const MICROS_MAX: u64 = u32::MAX as u64;

/// In microseconds, to so many significant digits. All have the same buckets, so sums are exact.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(into = "Written", try_from = "StoredLatency")]
pub struct Latency<const DIGITS: u8 = 3>(Histogram<u64>);

/// It takes 4 kB in place of 190, and its figures are rounded up by as much as 6.3%.
pub type CoarseLatency = Latency<1>;

#[derive(Serialize)]
struct Written {
    latency: LatencySummary,
    histogram: String,
}

#[derive(Deserialize)]
struct StoredLatency {
    histogram: String,
}

impl<const DIGITS: u8> Latency<DIGITS> {
    /// One beyond 71 minutes counts as that.
    #[inline]
    pub fn record(&mut self, latency: Duration) {
        self.0.saturating_record(latency.as_micros().min(MICROS_MAX.into()) as u64);
    }

    pub fn summary(&self) -> LatencySummary {
        LatencySummary::of_histogram(&self.0)
    }

    /// `None` if there are no samples.
    pub fn micros_at(&self, quantile: f64) -> Option<u64> {
        (!self.0.is_empty()).then(|| self.0.value_at_quantile(quantile))
    }

    pub fn encode(&self) -> String {
        let mut bytes = Vec::new();
        // It fails only for a bucket with more than 2^63 samples, and then nothing can read it.
        let _ = V2DeflateSerializer::new().serialize(&self.0, &mut bytes);
        BASE64_STANDARD.encode(bytes)
    }

    pub fn decode(text: &str) -> Result<Self, &'static str> {
        let bytes = BASE64_STANDARD.decode(text).map_err(|_| "`histogram` is not base64")?;
        let histogram = Deserializer::new().deserialize::<u64, _>(&mut bytes.as_slice());
        let histogram = histogram.map_err(|_| "`histogram` is damaged")?;
        let buckets = (histogram.low(), histogram.high(), histogram.sigfig());
        let is_ours = buckets == (1, MICROS_MAX, DIGITS);
        is_ours
            .then_some(Self(histogram))
            .ok_or("`histogram` has other buckets than this program's")
    }
}

impl<const DIGITS: u8> Default for Latency<DIGITS> {
    fn default() -> Self {
        Self(Histogram::new_with_max(MICROS_MAX, DIGITS).expect("the bounds are valid"))
    }
}

impl<const DIGITS: u8> AddAssign<&Self> for Latency<DIGITS> {
    fn add_assign(&mut self, other: &Self) {
        self.0.add(&other.0).expect("they have the same bounds");
    }
}

impl<const DIGITS: u8> From<Latency<DIGITS>> for Written {
    fn from(latency: Latency<DIGITS>) -> Self {
        Self { latency: latency.summary(), histogram: latency.encode() }
    }
}

impl<const DIGITS: u8> TryFrom<StoredLatency> for Latency<DIGITS> {
    type Error = &'static str;

    fn try_from(StoredLatency { histogram }: StoredLatency) -> Result<Self, Self::Error> {
        Self::decode(&histogram)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn of(micros: impl IntoIterator<Item = u64>) -> Latency {
        let mut latency = Latency::default();
        micros.into_iter().for_each(|micros| latency.record(Duration::from_micros(micros)));
        latency
    }

    #[test]
    fn parts_that_went_through_json_add_up_to_the_whole() {
        let mut sum = of([]);
        for part in [of(0..50_000), of([]), of(40_000..900_000)] {
            sum += &serde_json::from_str(&serde_json::to_string(&part).unwrap()).unwrap();
        }
        assert_eq!(sum, of((0..50_000).chain(40_000..900_000)));
    }

    #[test]
    fn a_latency_beyond_the_range_is_still_a_sample() {
        let summary = of([u64::MAX]).summary();
        assert_eq!((summary.count, summary.max_us), (1, Some(MICROS_MAX)));
    }
}
