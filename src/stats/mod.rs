//! From per-worker counters to moving windows, the JSON snapshot and the recovery format.
//!
//! Workers write [`WorkerCounters`]. The control thread's [`Aggregator`] reads them all.

mod aggregator;
mod counters;
mod front_door;
mod latency;
pub mod prometheus;
pub mod recovery;
mod servers;
mod snapshot;
mod totals;
mod window;

pub use aggregator::{Aggregator, ObservedWorker, Runs};
pub use counters::WorkerCounters;
pub use front_door::{DetectionFailure, HandshakeFailure, RouteReport};
pub use latency::LatencySummary;
pub use servers::{ServerCount, ServerCounters, ServerReport, ServerState};
pub use snapshot::{Snapshot, three_decimals};
pub use totals::{CloseReason, Count, HttpLimit, Totals};
pub use window::STEP;
