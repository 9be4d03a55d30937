//! The result of a run. As JSON it is a stored format, which `docs/load-test-reference.md`
//! describes: keys may be added, and every file that a release wrote has to load.

mod breakdown;
mod counts;
mod file;
mod latency;
mod measurement;
mod merge;
mod nak_reasons;
mod thresholds;
mod timeline;
mod waits;

use foo_protocol_proxy::stats::three_decimals;
use serde::{Deserialize, Serialize};

pub use self::breakdown::{BREAKDOWNS_MAX, Breakdown};
pub use self::counts::Counts;
pub use self::file::read_each;
pub use self::latency::{CoarseLatency, Latency};
pub use self::measurement::{Measurement, RATE_TOLERANCE};
pub use self::merge::merge_files;
pub use self::nak_reasons::{ECHOED_REASON, NakReason, NakReasons, PROXY_PREFIX};
pub use self::timeline::Timeline;
pub use self::waits::{Client, Ending, SLOWEST_MAX, SilentClients, SlowRequest, Wait};
use crate::units::Grouped;

pub const VERSION: u32 = 1;

/// Release 0.2.0 wrote none of the fields that have a default.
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
    /// The targets, a comma, and then the workload.
    pub setup: String,
    #[serde(default)]
    pub checked: Option<String>,
    #[serde(default)]
    pub seed: Option<u64>,
    pub steps: Vec<Measurement>,
    /// The steps of a ramp that missed a threshold, counted from 1.
    #[serde(default)]
    pub failed_steps: Vec<usize>,
    pub search: Vec<Attempt>,
    #[serde(default)]
    pub requests: Vec<Breakdown>,
    #[serde(default)]
    pub targets: Vec<Breakdown>,
    #[serde(default)]
    pub nak_reasons: NakReasons,
    #[serde(default)]
    pub slowest: Vec<SlowRequest>,
    #[serde(default)]
    pub longest_wait: Option<Wait>,
    #[serde(default)]
    pub clients_without_reply: SilentClients,
    pub timeline: Timeline,
    pub proxy_counts_agree: Option<bool>,
    pub process: Option<Usage>,
    pub interrupted: bool,
    /// Where the load test itself may have been the limit, and what to change.
    #[serde(default)]
    pub generator_limits: Vec<String>,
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
    /// With those of the warm-up.
    pub fn all_counts(&self) -> Counts {
        [self.warmup, self.total.counts].into_iter().sum()
    }

    /// Whether requests were measured, and not one of them was accepted.
    pub fn has_no_ack(&self) -> bool {
        self.total.counts.sent > 0 && self.total.counts.ack == 0
    }

    /// Whether some client was left without a reply or a connection, in the warm-up too.
    pub fn had_outage(&self) -> bool {
        let Counts { timed_out, lost, .. } = self.all_counts();
        [timed_out, lost, self.connect_errors] != [0; 3]
    }

    /// What a reader should know besides the figures.
    pub fn cautions(&self) -> impl Iterator<Item = String> {
        let no_ack = self.has_no_ack().then(|| "not a single request got an ACK".to_owned());
        let interrupted = self.interrupted.then(|| "the run was interrupted".to_owned());
        let missed = self.steps.iter().find(|step| step.missed_its_rate()).map(|step| {
            let [asked, got] = [step.target_rate.unwrap_or(0.0), step.rate].map(Grouped);
            // With the backlog of an earlier step, more may have been answered than were due.
            let outcome = match step.counts.unsent {
                0 => format!("and {got} were answered"),
                unsent => {
                    format!("{got} were answered, and {} in all were never sent", Grouped(unsent))
                }
            };
            format!("the rate was missed: {asked} requests a second were due, {outcome}")
        });
        let stored = self.generator_limits.iter().chain(&self.notes).cloned();
        [no_ack, interrupted, missed].into_iter().flatten().chain(stored)
    }
}
