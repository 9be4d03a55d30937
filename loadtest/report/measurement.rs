//! The figures of one span of time.

use foo_protocol_proxy::stats::three_decimals;
use serde::{Deserialize, Serialize};

use super::{Counts, Latency};

/// Replies cross the edges of a step, so a rate that was held still reads a little off.
pub const RATE_TOLERANCE: f64 = 0.02;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Measurement {
    #[serde(flatten)]
    pub counts: Counts,
    #[serde(serialize_with = "three_decimals")]
    pub rate: f64,
    pub target_rate: Option<f64>,
    pub duration_s: f64,
    #[serde(flatten)]
    pub latency: Latency,
}

impl Measurement {
    /// The whole of steps that followed each other.
    pub fn in_sequence(steps: &[Self]) -> Self {
        let duration_s: f64 = steps.iter().map(|step| step.duration_s).sum();
        let weight = |step: &Self| step.duration_s / duration_s;
        let target_rate = steps.iter().map(|step| Some(step.target_rate? * weight(step)));
        Self {
            counts: steps.iter().map(|step| step.counts).sum(),
            rate: steps.iter().fold(0.0, |sum, step| sum + step.rate * weight(step)),
            target_rate: target_rate.sum::<Option<f64>>().filter(|_| !steps.is_empty()),
            // Thirds of two seconds should add up to two.
            duration_s: (duration_s * 1e6).round() / 1e6,
            latency: steps.iter().fold(Latency::default(), |mut sum, step| {
                sum += &step.latency;
                sum
            }),
        }
    }

    /// Adds what another host measured at the same time.
    pub fn add_beside(&mut self, other: &Self) {
        self.counts += other.counts;
        self.rate += other.rate;
        self.target_rate = self.target_rate.zip(other.target_rate).map(|(own, other)| own + other);
        self.duration_s = self.duration_s.max(other.duration_s);
        self.latency += &other.latency;
    }

    /// One reply is always forgiven, or a handful of requests could never hold their rate.
    pub fn missed_its_rate(&self) -> bool {
        self.target_rate.is_some_and(|target| {
            self.counts.unsent > 0
                || self.rate + 1.0 / self.duration_s < target * (1.0 - RATE_TOLERANCE)
        })
    }

    pub fn adds_up(&self) -> bool {
        self.counts.add_up_with(&self.latency) && self.rate >= 0.0 && self.duration_s >= 0.0
    }
}
