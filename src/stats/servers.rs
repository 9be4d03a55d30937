//! The counters of one server, and their sum over all workers.

use std::sync::Arc;

use enum_map::EnumMap;
use serde::Serialize;

use super::counters::Counter;
use super::counts::ServerCount;

/// One worker's counters for one server. Only that worker may write them.
#[derive(Debug, Default)]
#[repr(align(128))]
pub struct ServerCounters {
    counts: EnumMap<ServerCount, Counter>,
    pub clients_assigned: Counter,
    pub clients_released: Counter,
    pub connections_closed: Counter,
}

impl ServerCounters {
    #[inline]
    pub fn add(&self, count: ServerCount, amount: u64) {
        self.counts[count].add(amount);
    }

    pub fn clients(&self) -> u64 {
        still_open(&self.clients_assigned, &self.clients_released)
    }

    fn connections(&self) -> u64 {
        still_open(&self.counts[ServerCount::ConnectionsOpened], &self.connections_closed)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
pub enum ServerState {
    #[serde(rename = "up")]
    Up,
    #[serde(rename = "down")]
    Down,
    /// Its back-off is over, and the next client that is sent to it finds out whether it is back.
    #[serde(rename = "retrying")]
    Retrying,
}

/// One server's part of this run.
#[derive(Debug)]
pub struct ServerReport {
    pub upstream: String,
    pub address: String,
    pub state: ServerState,
    pub clients_active: u64,
    pub connections_active: u64,
    pub check_failures: u64,
    pub counts: EnumMap<ServerCount, u64>,
}

impl ServerReport {
    pub fn new(
        upstream: &str,
        address: &str,
        state: ServerState,
        check_failures: u64,
        workers: &[Arc<ServerCounters>],
    ) -> Self {
        Self {
            upstream: upstream.into(),
            address: address.into(),
            state,
            clients_active: workers.iter().map(|worker| worker.clients()).sum(),
            connections_active: workers.iter().map(|worker| worker.connections()).sum(),
            check_failures,
            counts: EnumMap::from_fn(|count| workers.iter().map(|it| it.counts[count].get()).sum()),
        }
    }
}

/// The ends are read first, so that they never outnumber the beginnings.
fn still_open(begun: &Counter, ended: &Counter) -> u64 {
    let ended = ended.get();
    begun.get() - ended
}
