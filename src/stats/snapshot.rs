//! The JSON object that users read. Its keys and their order are a promise: see `docs/stats.md`.

use enum_map::EnumMap;
use serde::{Serialize, Serializer};

use super::front_door::{DetectionFailure, HandshakeFailure, RouteReport};
use super::latency::LatencySummary;
use super::servers::ServerReport;
use super::totals::{CloseReason, HttpLimit};

#[derive(Debug, Serialize)]
pub struct Snapshot {
    pub msg_total: u64,
    pub msg_req: u64,
    pub msg_ack: u64,
    pub msg_nak: u64,
    #[serde(serialize_with = "three_decimals")]
    pub request_rate_1s: f64,
    #[serde(serialize_with = "three_decimals")]
    pub request_rate_10s: f64,
    #[serde(serialize_with = "three_decimals")]
    pub response_rate_1s: f64,
    #[serde(serialize_with = "three_decimals")]
    pub response_rate_10s: f64,
    pub msg_invalid: u64,
    pub connections_active: u64,
    pub connections_total: u64,
    pub bytes_from_clients: u64,
    pub bytes_from_servers: u64,
    pub connections_closed: EnumMap<CloseReason, u64>,
    pub engine: &'static str,
    #[serde(serialize_with = "three_decimals")]
    pub uptime_s: f64,
    pub workers: Vec<WorkerShare>,
    pub latency_1s: LatencySummary,
    pub latency_10s: LatencySummary,
    pub requests_untimed: u64,
    pub zero_copy_sends: u64,
    pub accept_failures: u64,
    pub recovery_save_failures: u64,
    pub proxy_naks: u64,
    pub requests_timed_out: u64,
    pub requests_lost: u64,
    pub requests_without_server: u64,
    pub replies_stray: u64,
    pub replies_discarded: u64,
    pub order_violations: u64,
    pub servers: Vec<ServerReport>,
    pub http_cut_off: EnumMap<HttpLimit, u64>,
    pub log_lines_dropped: u64,
    pub routes: Vec<RouteReport>,
    pub detection_failures: EnumMap<DetectionFailure, u64>,
    pub handshake_failures: EnumMap<HandshakeFailure, u64>,
    pub reloads: u64,
    pub reloads_refused: u64,
}

/// One worker's part of this run.
#[derive(Debug, Serialize)]
pub struct WorkerShare {
    pub cpu: Option<usize>,
    #[serde(serialize_with = "three_decimals")]
    pub share: f64,
    pub msg_total: u64,
    pub connections_active: u64,
    pub connections_total: u64,
    pub stalled: bool,
}

impl Snapshot {
    pub fn to_json_line(&self) -> String {
        serde_json::to_string(self).expect("every key is a string") + "\n"
    }
}

pub fn three_decimals<S: Serializer>(value: &f64, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.serialize_f64((value * 1000.0).round() / 1000.0)
}
