//! One figure of a comparison, such as the rate or p99.

use serde::Serialize;

use crate::report::Report;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
pub enum Metric {
    #[serde(rename = "rate")]
    Rate,
    #[serde(rename = "p50_us")]
    P50,
    #[serde(rename = "p90_us")]
    P90,
    #[serde(rename = "p99_us")]
    P99,
    #[serde(rename = "p999_us")]
    P999,
    #[serde(rename = "max_us")]
    Max,
    #[serde(rename = "error_share")]
    Errors,
    #[serde(rename = "nak_share")]
    Naks,
    #[serde(rename = "cpu_ns_per_request")]
    Cpu,
    #[serde(rename = "resident_bytes")]
    Memory,
}

#[derive(Clone, Copy, Debug, Serialize)]
pub struct Figure {
    pub name: Metric,
    pub before: Option<Spread>,
    pub after: Option<Spread>,
    /// How much the median has grown, as a share of the earlier one. `None` if that was zero.
    pub change: Option<f64>,
    pub verdict: Option<Change>,
}

/// One metric over the results of one side.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub struct Spread {
    pub median: f64,
    pub min: f64,
    pub max: f64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Change {
    Better,
    Worse,
    /// The medians differ by no more than the results of one side do.
    Same,
}

impl Metric {
    pub const ALL: [Self; 10] = {
        use Metric::*;
        [Rate, P50, P90, P99, P999, Max, Errors, Naks, Cpu, Memory]
    };

    pub fn label(self) -> &'static str {
        match self {
            Self::Rate => "rate",
            Self::P50 => "p50",
            Self::P90 => "p90",
            Self::P99 => "p99",
            Self::P999 => "p99.9",
            Self::Max => "max",
            Self::Errors => "errors",
            Self::Naks => "NAKs",
            Self::Cpu => "CPU per request",
            Self::Memory => "memory",
        }
    }

    /// Whether `--max-regression` applies to it.
    pub fn can_regress(self) -> bool {
        matches!(self, Self::Rate | Self::P50 | Self::P99)
    }

    pub fn of(self, report: &Report) -> Option<f64> {
        let (total, process) = (&report.total, report.process);
        let micros_at = |quantile| total.latency.micros_at(quantile).map(|micros| micros as f64);
        match self {
            Self::Rate => Some(total.rate),
            Self::P50 => micros_at(0.5),
            Self::P90 => micros_at(0.9),
            Self::P99 => micros_at(0.99),
            Self::P999 => micros_at(0.999),
            Self::Max => micros_at(1.0),
            Self::Errors => Some(report.error_share()),
            Self::Naks => Some(total.counts.server_naks() as f64 / total.counts.sent.max(1) as f64),
            Self::Cpu => Some(process?.cpu_ns_per_request? as f64),
            Self::Memory => Some(process?.resident_bytes as f64),
        }
    }

    /// Turns growth into loss: a higher rate is better, and a higher anything else is worse.
    fn loss_of(self, growth: f64) -> f64 {
        if self == Self::Rate { -growth } else { growth }
    }
}

impl Figure {
    pub fn new(name: Metric, before: Option<Spread>, after: Option<Spread>) -> Self {
        let both = before.zip(after);
        let change = both.map(|(before, after)| after.median / before.median - 1.0);
        let verdict = both.map(|(before, after)| {
            let noise = (before.max - before.min).max(after.max - after.min);
            match name.loss_of(after.median - before.median) {
                loss if loss.abs() <= noise => Change::Same,
                ..0.0 => Change::Better,
                _ => Change::Worse,
            }
        });
        Self { name, before, after, change: change.filter(|change| change.is_finite()), verdict }
    }

    /// How much worse the median is, as a share of the earlier one.
    pub fn loss(&self) -> Option<f64> {
        self.change.map(|change| self.name.loss_of(change))
    }
}

impl Spread {
    pub fn of(mut values: Vec<f64>) -> Option<Self> {
        values.sort_by(f64::total_cmp);
        let (&min, &max) = values.first().zip(values.last())?;
        Some(Self {
            median: values[(values.len() - 1) / 2].midpoint(values[values.len() / 2]),
            min,
            max,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_difference_beyond_the_wider_spread_is_a_change() {
        let verdict = |metric, after: &[f64]| {
            let before = Spread::of(vec![105.0, 95.0, 100.0]);
            Figure::new(metric, before, Spread::of(after.into())).verdict
        };
        assert_eq!(verdict(Metric::P99, &[110.0]), Some(Change::Same));
        assert_eq!(verdict(Metric::P99, &[110.0, 112.0]), Some(Change::Worse));
        assert_eq!(verdict(Metric::Rate, &[110.0, 112.0]), Some(Change::Better));
        assert_eq!(verdict(Metric::P99, &[90.0, 130.0, 131.0]), Some(Change::Same));
        assert_eq!(verdict(Metric::P99, &[]), None);
    }
}
