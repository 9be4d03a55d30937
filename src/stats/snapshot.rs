//! All the stats at one moment. `json.rs` and `prometheus/` write them out.

use std::ops::Index;

use enum_map::EnumMap;
use serde::{Serialize, Serializer};

use super::counts::Count;
use super::latency::LatencySummary;
use super::reasons::{CloseReason, DetectionFailure, HttpLimit};
use super::servers::ServerReport;
use crate::wire::HandshakeFailure;

#[derive(Debug)]
pub struct Snapshot {
    pub counts: EnumMap<Count, u64>,
    pub msg_total: u64,
    pub request_rate_1s: f64,
    pub request_rate_10s: f64,
    pub response_rate_1s: f64,
    pub response_rate_10s: f64,
    pub connections_active: u64,
    pub connections_closed: EnumMap<CloseReason, u64>,
    pub engine: &'static str,
    pub uptime_s: f64,
    pub workers: Vec<WorkerReport>,
    pub latency_1s: LatencySummary,
    pub latency_10s: LatencySummary,
    pub recovery_save_failures: u64,
    pub servers: Vec<ServerReport>,
    pub http_cut_off: EnumMap<HttpLimit, u64>,
    pub log_lines_dropped: u64,
    pub routes: Vec<RouteReport>,
    pub detection_failures: EnumMap<DetectionFailure, u64>,
    pub handshake_failures: EnumMap<HandshakeFailure, u64>,
    pub reloads: u64,
    pub reloads_refused: u64,
    pub buffered_bytes: u64,
    pub buffered_bytes_max: u64,
}

/// One worker's part of this run.
#[derive(Debug, Serialize)]
pub struct WorkerReport {
    pub cpu: Option<usize>,
    #[serde(serialize_with = "three_decimals")]
    pub share: f64,
    pub msg_total: u64,
    pub connections_active: u64,
    pub connections_total: u64,
    pub stalled: bool,
}

/// One route's part of this run.
#[derive(Debug, Serialize)]
pub struct RouteReport {
    pub name: String,
    pub connections_total: u64,
}

impl Index<Count> for Snapshot {
    type Output = u64;

    fn index(&self, count: Count) -> &u64 {
        &self.counts[count]
    }
}

pub fn three_decimals<S: Serializer>(value: &f64, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.serialize_f64(rounded(*value))
}

pub(super) fn rounded(value: f64) -> f64 {
    (value * 1000.0).round() / 1000.0
}
