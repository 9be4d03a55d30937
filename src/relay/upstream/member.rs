//! A server, as one configuration lists it.

use std::ops::Deref;
use std::sync::Arc;

use super::server::Server;
use crate::stats::{ServerCause, ServerReport, ServerState, ServerStatus};
use crate::time::Moment;

/// A server with its place in an upstream. A reload can change this and keep the server.
#[derive(Clone, Debug)]
pub struct Member {
    pub server: Arc<Server>,
    /// What the stats and the log call it. No other member of its upstream has the same.
    pub label: String,
    /// Its share of new clients. With 0 it gets none.
    pub weight: u16,
    /// Whether a reload or a lookup has removed it. It may still have clients.
    pub is_removed: bool,
}

impl Member {
    pub fn new(server: Arc<Server>, weight: u16) -> Self {
        Self { label: server.name.clone(), server, weight, is_removed: false }
    }

    /// Its label gains its IP address, since its name may now stand for another server.
    pub fn removed(&self) -> Self {
        Self { label: self.name_with_ip(), weight: 0, is_removed: true, ..self.clone() }
    }

    /// Whether it may be given new clients, if its health allows.
    pub fn is_in_service(&self) -> bool {
        self.weight > 0 && !self.addresses.is_empty()
    }

    pub fn status(&self, now: Moment) -> ServerStatus {
        if self.weight > 0 {
            let fault = self.health.fault();
            return ServerStatus {
                state: self.state(now),
                cause: fault.map(|fault| (fault.cause(), fault.to_string())),
            };
        }
        let (cause, words) = match self.is_removed {
            true => (ServerCause::Removed, "it is no longer listed"),
            false => (ServerCause::WeightZero, "its weight is 0"),
        };
        let state = if self.is_in_use() { ServerState::Draining } else { ServerState::Drained };
        ServerStatus { state, cause: Some((cause, words.into())) }
    }

    pub fn report(&self, upstream: &str, now: Moment) -> ServerReport {
        ServerReport {
            weight: self.weight,
            check_failures: self.health.failed_checks(),
            ..ServerReport::new(upstream, &self.label, self.status(now), &self.counters)
        }
    }
}

impl Deref for Member {
    type Target = Server;

    fn deref(&self) -> &Server {
        &self.server
    }
}

impl PartialEq for Member {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.server, &other.server)
            && (&self.label, self.weight) == (&other.label, other.weight)
    }
}
