//! Waits for a connection of the client's own, trying the upstream's servers in turn.
//!
//! The client is not read meanwhile. What it sends waits in the kernel, and needs no buffer.

use std::sync::Arc;

use super::relaying::Relaying;
use super::{Context, Next, Phase, Side};
use crate::io::{Errno, SocketEvent, SocketId};
use crate::layers::Layering;
use crate::relay::access_log::Failure;
use crate::relay::foo::dedicated::Conversation;
use crate::relay::peer_socket::PeerSocket;
use crate::relay::upstream::{Dial, Dialled};
use crate::relay::upstream::{Lease, ServerSearch, Upstream};
use crate::stats::CloseReason;
use crate::time::Moment;

#[derive(Debug)]
pub struct Connecting {
    client: SocketId,
    upstream: Arc<Upstream>,
    search: ServerSearch,
    /// A PROXY header for the server, or nothing.
    preamble: Box<[u8]>,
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
        cx: &mut Context<impl Layering>,
        client: SocketId,
        upstream: Arc<Upstream>,
        mut search: ServerSearch,
        preamble: Box<[u8]>,
    ) -> Self {
        let candidate =
            Candidate::next(cx, &upstream, &mut search, &preamble).expect("nothing has failed");
        Self { client, upstream, search, preamble, candidate }
    }

    pub fn handle_event(&mut self, cx: &mut Context<impl Layering>, event: SocketEvent) -> Next {
        let dialled = self.candidate.dial.handle_event(cx.driver, cx.now, event);
        dialled.map_or(Next::Stay, |dialled| self.conclude(cx, dialled))
    }

    pub fn handle_time(&mut self, cx: &mut Context<impl Layering>) -> Next {
        let dialled = self.candidate.dial.handle_time(cx.driver, cx.now, cx.horizon());
        dialled.map_or(Next::Stay, |dialled| self.conclude(cx, dialled))
    }

    pub fn deadline(&self) -> Moment {
        self.candidate.dial.deadline()
    }

    pub fn close(&self, cx: &mut Context<impl Layering>, reason: CloseReason) -> Next {
        self.candidate.dial.abandon(cx.driver);
        cx.driver.close(self.client);
        Next::Closed(reason)
    }

    fn conclude(&mut self, cx: &mut Context<impl Layering>, dialled: Dialled) -> Next {
        match dialled {
            Ok(server) => {
                self.upstream.servers[self.candidate.server].health.record_success();
                let conversation =
                    Conversation::new(self.candidate.lease.clone(), self.upstream.policy.payload);
                let server = PeerSocket {
                    backlog: self.candidate.dial.backlog(),
                    ..PeerSocket::open(cx.driver, server)
                };
                Next::Enter(Phase::Relaying(Relaying::start(cx, self.client, server, conversation)))
            }
            Err(failure) => self.try_next_server(cx, failure),
        }
    }

    fn try_next_server(&mut self, cx: &mut Context<impl Layering>, failure: Errno) -> Next {
        self.search.rule_out(self.candidate.server);
        if let Some(candidate) =
            Candidate::next(cx, &self.upstream, &mut self.search, &self.preamble)
        {
            self.candidate = candidate;
            return Next::Stay;
        }
        let handshake = self.candidate.dial.handshake_failure();
        cx.shared.access_log.note_failure(cx.key, handshake.map(Failure::Handshake));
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
        cx: &mut Context<impl Layering>,
        upstream: &Upstream,
        search: &mut ServerSearch,
        preamble: &[u8],
    ) -> Option<Self> {
        let index = search.next(upstream, cx.now)?;
        cx.shared.access_log.note_server(cx.key, Some(index));
        let (worker, owner) = (cx.shared.worker, cx.owner(Side::Server));
        let dial = Dial::start(
            cx.driver,
            cx.now,
            upstream.dial_target(index),
            preamble.into(),
            worker,
            owner,
        );
        Some(Self { server: index, lease: upstream.servers[index].lease(worker), dial })
    }
}
