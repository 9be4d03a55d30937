//! What is counted for each server, and how `/stats` shows it.

use std::sync::Arc;

use enum_map::{Enum, EnumMap};
use serde::Serialize;

use super::counters::Counter;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Enum)]
pub enum ServerCount {
    Requests,
    Acks,
    Naks,
    ClientsAssigned,
    ClientsReleased,
    ConnectionsOpened,
    ConnectionsClosed,
    ConnectFailures,
    /// It was reset, or it was shared and ended with requests in flight.
    ConnectionsLost,
    RequestsTimedOut,
}

/// One worker's counts for one server. Only that worker may write them.
#[derive(Debug, Default)]
#[repr(align(128))]
pub struct ServerCounters(EnumMap<ServerCount, Counter>);

impl ServerCounters {
    #[inline]
    pub fn add(&self, count: ServerCount, amount: u64) {
        self.0[count].add(amount);
    }

    pub fn clients(&self) -> u64 {
        self.open(ServerCount::ClientsAssigned, ServerCount::ClientsReleased)
    }

    fn connections(&self) -> u64 {
        self.open(ServerCount::ConnectionsOpened, ServerCount::ConnectionsClosed)
    }

    /// The ends are read first, so that they never outnumber the beginnings.
    fn open(&self, begun: ServerCount, ended: ServerCount) -> u64 {
        let ended = self.0[ended].get();
        self.0[begun].get() - ended
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum ServerState {
    Up,
    Down,
    /// Its back-off is over, and the next client that is sent to it finds out whether it is back.
    Retrying,
}

/// One server's part of this run.
#[derive(Debug, Serialize)]
pub struct ServerReport {
    pub upstream: String,
    pub address: String,
    pub state: ServerState,
    pub clients_active: u64,
    pub connections_active: u64,
    pub connections_total: u64,
    pub msg_req: u64,
    pub msg_ack: u64,
    pub msg_nak: u64,
    pub connect_failures: u64,
    pub check_failures: u64,
    pub connections_lost: u64,
    pub requests_timed_out: u64,
}

impl ServerReport {
    pub fn new(
        upstream: &str,
        address: &str,
        state: ServerState,
        check_failures: u64,
        workers: &[Arc<ServerCounters>],
    ) -> Self {
        let sum = |count| workers.iter().map(|worker| worker.0[count].get()).sum();
        Self {
            upstream: upstream.into(),
            address: address.into(),
            state,
            clients_active: workers.iter().map(|worker| worker.clients()).sum(),
            connections_active: workers.iter().map(|worker| worker.connections()).sum(),
            connections_total: sum(ServerCount::ConnectionsOpened),
            msg_req: sum(ServerCount::Requests),
            msg_ack: sum(ServerCount::Acks),
            msg_nak: sum(ServerCount::Naks),
            connect_failures: sum(ServerCount::ConnectFailures),
            check_failures,
            connections_lost: sum(ServerCount::ConnectionsLost),
            requests_timed_out: sum(ServerCount::RequestsTimedOut),
        }
    }
}
