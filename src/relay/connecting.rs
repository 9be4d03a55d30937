//! Waits for a connection of the client's own, trying the upstream's servers in turn.
//!
//! The client is not read meanwhile. What it sends waits in the kernel, and needs no buffer.

use std::sync::Arc;

use super::connection::{Context, Next, Phase, Side};
use super::dial::{Dial, Dialled};
use super::relaying::Relaying;
use super::upstream::{Lease, Search, Upstream};
use crate::io::{Driver, Errno, SocketEvent, SocketId};
use crate::stats::CloseReason;
use crate::time::Moment;

#[derive(Debug)]
pub struct Connecting {
    client: SocketId,
    upstream: Arc<Upstream>,
    search: Search,
    candidate: Candidate,
}

/// The server that is being tried.
#[derive(Debug)]
struct Candidate {
    server: usize,
    lease: Lease,
    dial: Dial,
}

impl Connecting {
    pub fn start(
        cx: &mut Context<impl Driver>,
        client: SocketId,
        upstream: Arc<Upstream>,
        mut search: Search,
    ) -> Self {
        let candidate = Candidate::next(cx, &upstream, &mut search).expect("nothing has failed");
        Self { client, upstream, search, candidate }
    }

    pub fn handle_event(&mut self, cx: &mut Context<impl Driver>, event: SocketEvent) -> Next {
        let dialled = self.candidate.dial.handle_event(cx.driver, cx.now, event);
        dialled.map_or(Next::Stay, |dialled| self.conclude(cx, dialled))
    }

    pub fn handle_time(&mut self, cx: &mut Context<impl Driver>) -> Next {
        let dialled = self.candidate.dial.handle_time(cx.driver, cx.now);
        dialled.map_or(Next::Stay, |dialled| self.conclude(cx, dialled))
    }

    pub fn deadline(&self) -> Moment {
        self.candidate.dial.deadline()
    }

    pub fn close(&self, cx: &mut Context<impl Driver>, reason: CloseReason) -> Next {
        self.candidate.dial.abandon(cx.driver);
        cx.driver.close(self.client);
        Next::Closed(reason)
    }

    fn conclude(&mut self, cx: &mut Context<impl Driver>, dialled: Dialled) -> Next {
        match dialled {
            Ok(server) => {
                let lease = self.candidate.lease.clone();
                Next::Enter(Phase::Relaying(Relaying::start(cx, self.client, server, lease)))
            }
            Err(failure) => self.try_next_server(cx, failure),
        }
    }

    fn try_next_server(&mut self, cx: &mut Context<impl Driver>, failure: Errno) -> Next {
        self.search.rule_out(self.candidate.server);
        if let Some(candidate) = Candidate::next(cx, &self.upstream, &mut self.search) {
            self.candidate = candidate;
            return Next::Stay;
        }
        cx.counters().record_connect_error(failure.raw_os_error());
        cx.driver.close(self.client);
        Next::Closed(match failure {
            Errno::TIMEDOUT => CloseReason::ConnectTimeout,
            _ => CloseReason::ConnectFailed,
        })
    }
}

impl Candidate {
    fn next(
        cx: &mut Context<impl Driver>,
        upstream: &Upstream,
        search: &mut Search,
    ) -> Option<Self> {
        let index = search.next(upstream, cx.now)?;
        let (server, timeout) = (&upstream.servers[index], upstream.policy.connect_timeout);
        let (worker, owner) = (cx.shared.worker, cx.owner(Side::Server));
        let dial = Dial::start(cx.driver, cx.now, server, timeout, worker, owner);
        Some(Self { server: index, lease: server.lease(worker), dial })
    }
}
