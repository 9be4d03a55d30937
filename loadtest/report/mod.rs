//! The result of a run. As JSON it is a stored format, which `docs/load-test.md` describes: keys may
//! be added, and every file that a release wrote has to load.

mod chart;
mod facts;
pub mod html;
mod latency;
mod measurement;
mod merge;
pub mod text;
mod timeline;
mod units;

use foo_protocol_proxy::stats::three_decimals;
use serde::{Deserialize, Serialize};

pub use self::latency::Latency;
pub use self::measurement::{Counts, Measurement};
pub use self::merge::merge_files;
pub use self::timeline::Timeline;
pub use self::units::{Grouped, Micros};
use crate::flags::Thresholds;

pub const VERSION: u32 = 1;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Report {
    pub version: u32,
    pub clients: u64,
    #[serde(flatten)]
    pub total: Measurement,
    pub rate_missed: bool,
    pub warmup: Counts,
    pub connections: u64,
    pub connections_dropped: u64,
    pub connect_errors: u64,
    pub started_unix_ms: u64,
    pub setup: String,
    pub steps: Vec<Measurement>,
    pub search: Vec<Attempt>,
    pub timeline: Timeline,
    pub proxy_counts_agree: Option<bool>,
    pub process: Option<Usage>,
    pub interrupted: bool,
    pub failures: Vec<String>,
    pub notes: Vec<String>,
}

/// One trial in the search for the highest rate.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Attempt {
    pub target_rate: f64,
    #[serde(serialize_with = "three_decimals")]
    pub rate: f64,
    pub p99_us: Option<u64>,
    pub held: bool,
}

/// What the watched process used while the test measured.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Usage {
    pub cpu_ns_per_request: Option<u64>,
    pub resident_bytes: u64,
}

impl Report {
    /// Adds a failure for each threshold that was missed.
    pub fn judge(&mut self, thresholds: Thresholds) {
        self.failures.extend(self.misses(thresholds));
    }

    pub fn misses(&self, Thresholds { max_p99, min_rate }: Thresholds) -> Vec<String> {
        let (p99, rate) = (self.total.latency.summary().p99_us, self.total.rate);
        let Counts { sent, unsent, .. } = self.total.counts;
        let slow = max_p99.map(|most| most.as_micros() as u64).and_then(|most| match p99 {
            Some(_) if unsent > sent / 99 => {
                Some("over 1% of the requests were never sent, so --max-p99 is missed".to_owned())
            }
            Some(p99) if p99 <= most => None,
            Some(p99) => Some(format!("p99 is {}, above --max-p99 {}", Micros(p99), Micros(most))),
            None => Some("there is no data to hold against --max-p99".to_owned()),
        });
        let low = min_rate.filter(|&least| rate < least).map(|least| {
            format!("the rate is {} a second, below --min-rate {}", Grouped(rate), Grouped(least))
        });
        slow.into_iter().chain(low).collect()
    }

    /// With those of the warm-up.
    pub fn all_counts(&self) -> Counts {
        [self.warmup, self.total.counts].into_iter().sum()
    }

    /// What a reader should know besides the figures.
    pub fn cautions(&self) -> impl Iterator<Item = String> {
        let missed = self.steps.iter().filter(|step| step.missed_its_rate()).take(1).map(|step| {
            let [asked, got] = [step.target_rate.unwrap_or(0.0), step.rate].map(Grouped);
            format!(
                "the rate was missed: {asked} requests a second were due, and {got} were answered"
            )
        });
        let interrupted = self.interrupted.then(|| "the run was interrupted".to_owned());
        interrupted.into_iter().chain(missed).chain(self.notes.iter().cloned())
    }

    pub fn remarks(&self) -> impl Iterator<Item = String> {
        self.cautions().chain(self.failures.iter().map(|failure| format!("failed: {failure}")))
    }

    pub fn to_json_line(&self) -> String {
        serde_json::to_string(self).expect("every key is a string") + "\n"
    }
}
