//! Passes bytes both ways. The two directions flow, pause and end independently.

use std::time::Duration;

use enum_map::{EnumMap, enum_map};

use super::Settings;
use super::closing::Closing;
use super::connection::{Context, LINGER, Next, Phase, Side};
use super::exchange::Exchange;
use crate::io::{Chunk, Driver, SocketEvent, SocketId};
use crate::stats::CloseReason;
use crate::time::Moment;

/// A side is paused while the other has more than this to take, until half of it is gone.
pub const BACKLOG_BYTES_MAX: usize = 128 << 10;

/// A connection that has been quiet this long is probed for what no event tells.
const PROBE_AFTER: Duration = Duration::from_secs(2);
const PROBE_AFTER_MIN: Duration = Duration::from_millis(1);

#[derive(Debug)]
pub struct Relaying {
    ends: EnumMap<Side, End>,
    exchange: Exchange,
    /// The first error, or else the first side to end its stream.
    reason: Option<CloseReason>,
    /// When a byte last moved toward a peer.
    progress_at: Moment,
    /// `None` if something has happened since.
    probed_at: Option<Moment>,
    /// What both sockets had yet to deliver at the last probe.
    undelivered: usize,
}

#[derive(Debug)]
struct End {
    socket: SocketId,
    input: Input,
    output: Output,
    backlog: usize,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Input {
    Open,
    Paused,
    Ended,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Output {
    Open,
    Shut,
    /// The peer is gone, but what it sent before may still be there to read.
    Broken,
}

impl Relaying {
    pub fn start(cx: &mut Context<impl Driver>, client: SocketId, server: SocketId) -> Self {
        let sockets = enum_map! { Side::Client => client, Side::Server => server };
        Self {
            ends: sockets.map(|_, socket| {
                cx.driver.resume(socket);
                End { socket, input: Input::Open, output: Output::Open, backlog: 0 }
            }),
            exchange: Exchange::default(),
            reason: None,
            progress_at: cx.now,
            probed_at: None,
            undelivered: 0,
        }
    }

    #[inline]
    pub fn handle_event(
        &mut self,
        cx: &mut Context<impl Driver>,
        side: Side,
        event: SocketEvent,
    ) -> Next {
        match event {
            SocketEvent::Received(chunk) => self.forward(cx, side, chunk),
            SocketEvent::Sent { backlog, .. } => {
                self.note_progress(cx.now);
                self.ends[side].backlog = backlog;
                if backlog <= BACKLOG_BYTES_MAX / 2 {
                    self.ends[side.other()].resume(cx.driver);
                }
            }
            SocketEvent::Ended => self.end_input(cx, side),
            SocketEvent::SendFailed => {
                self.ends[side].backlog = 0;
                self.break_output(cx, side);
            }
            SocketEvent::ReceiveFailed => {
                self.break_output(cx, side);
                self.end_input(cx, side);
            }
            SocketEvent::Connected | SocketEvent::ConnectFailed(_) => {
                unreachable!("{event:?} again")
            }
        }
        self.settle(cx)
    }

    pub fn handle_time(&mut self, cx: &mut Context<impl Driver>) -> Next {
        let now = cx.now;
        if self.deadline(&cx.shared.settings).is_none_or(|deadline| now < deadline) {
            return Next::Stay;
        }
        self.probe(cx);
        if self.patience(&cx.shared.settings).is_some_and(|limit| now >= self.progress_at + limit) {
            let error = self.reason.filter(|_| self.has_broken_end());
            return self.close(cx, error.unwrap_or(CloseReason::IdleTimeout));
        }
        self.settle(cx)
    }

    #[inline]
    pub fn deadline(&self, settings: &Settings) -> Option<Moment> {
        let patience = self.patience(settings);
        let interval = patience
            .map_or(PROBE_AFTER, |patience| PROBE_AFTER.min(patience / 2).max(PROBE_AFTER_MIN));
        let Some(probed_at) = self.probed_at else { return Some(self.progress_at + interval) };
        let is_unread = self.ends.values().any(|end| end.input != Input::Open);
        let next_probe = (is_unread || self.undelivered > 0).then(|| probed_at + interval);
        next_probe.into_iter().chain(patience.map(|patience| self.progress_at + patience)).min()
    }

    pub fn drain(&mut self, cx: &mut Context<impl Driver>) -> Next {
        self.exchange.stop_intake_after(cx.driver.unread(self.ends[Side::Client].socket));
        self.settle(cx)
    }

    pub fn close(&mut self, cx: &mut Context<impl Driver>, reason: CloseReason) -> Next {
        self.exchange.finish(cx.counters());
        self.ends.values().for_each(|end| cx.driver.close(end.socket));
        Next::Closed(reason)
    }

    #[inline]
    fn forward(&mut self, cx: &mut Context<impl Driver>, from: Side, mut chunk: Chunk) {
        let taken = self.exchange.take(from, cx.driver.bytes(&chunk), cx.now, cx.counters());
        let to = &mut self.ends[from.other()];
        if taken == 0 || to.output != Output::Open {
            return cx.driver.release(chunk);
        }
        chunk.truncate(taken);
        to.backlog = cx.driver.send(to.socket, chunk);
        if to.backlog > BACKLOG_BYTES_MAX {
            self.ends[from].pause(cx.driver);
        }
        self.note_progress(cx.now);
    }

    fn end_input(&mut self, cx: &mut Context<impl Driver>, side: Side) {
        self.ends[side].input = Input::Ended;
        self.exchange.end_stream(side, cx.counters());
        self.reason.get_or_insert(match side {
            Side::Client => CloseReason::ClientClosed,
            Side::Server => CloseReason::ServerClosed,
        });
        self.note_progress(cx.now);
    }

    /// The other side is read on and ignored, since it may be unable to read until it has written.
    fn break_output(&mut self, cx: &mut Context<impl Driver>, side: Side) {
        if !self.has_broken_end() {
            self.reason = Some(match side {
                Side::Client => CloseReason::ClientError,
                Side::Server => CloseReason::ServerError,
            });
            self.note_progress(cx.now);
        }
        self.ends[side].output = Output::Broken;
        self.ends[side.other()].resume(cx.driver);
    }

    /// A socket that is neither read nor written gives no sign of a reset. And a slow reader can
    /// take minutes over what the kernel holds for it, which is progress all the same.
    fn probe(&mut self, cx: &mut Context<impl Driver>) {
        let mut undelivered = 0;
        for side in [Side::Client, Side::Server] {
            let End { socket, output, .. } = self.ends[side];
            if output != Output::Broken && cx.driver.is_broken(socket) {
                self.break_output(cx, side);
            } else if output != Output::Broken {
                undelivered += cx.driver.undelivered(socket);
            }
        }
        if std::mem::replace(&mut self.undelivered, undelivered) != undelivered {
            self.progress_at = cx.now;
        }
        self.probed_at = Some(cx.now);
        self.exchange.release_spare_memory();
    }

    /// Draws the consequences of the state that an event has left.
    #[inline]
    fn settle(&mut self, cx: &mut Context<impl Driver>) -> Next {
        let Some(reason) = self.reason else { return self.settle_drain(cx) };
        let [is_client_served, is_server_served] = [Side::Client, Side::Server].map(|side| {
            self.ends[side.other()].input == Input::Ended && self.ends[side].backlog == 0
        });
        if is_client_served && is_server_served {
            return self.close(cx, reason);
        }
        for (side, is_served) in
            [(Side::Client, is_client_served), (Side::Server, is_server_served)]
        {
            let end = &mut self.ends[side];
            if end.input == Input::Ended && end.output == Output::Broken {
                return self.close_side(cx, side, reason);
            }
            if is_served {
                end.shut_down(cx.driver);
            }
        }
        self.settle_drain(cx)
    }

    #[inline]
    fn settle_drain(&mut self, cx: &mut Context<impl Driver>) -> Next {
        let server = &self.ends[Side::Server];
        let has_all_replies = self.exchange.is_owed_nothing() || server.input == Input::Ended;
        if self.exchange.has_stopped_intake() && has_all_replies && server.backlog == 0 {
            let error = self.reason.filter(|_| self.has_broken_end());
            return self.close_side(cx, Side::Server, error.unwrap_or(CloseReason::Drained));
        }
        Next::Stay
    }

    /// Closes one side now, and the other once it has delivered what it holds.
    fn close_side(
        &mut self,
        cx: &mut Context<impl Driver>,
        side: Side,
        reason: CloseReason,
    ) -> Next {
        let End { input, output, backlog, .. } = self.ends[side.other()];
        if output == Output::Broken || (input == Input::Ended && backlog == 0) {
            return self.close(cx, reason);
        }
        self.exchange.finish(cx.counters());
        cx.driver.close(self.ends[side].socket);
        let left = &mut self.ends[side.other()];
        left.resume(cx.driver);
        if backlog == 0 {
            left.shut_down(cx.driver);
        }
        let closing = Closing::new(left.socket, reason, backlog > 0, input == Input::Ended, cx.now);
        Next::Enter(Phase::Closing(closing))
    }

    #[inline]
    fn note_progress(&mut self, now: Moment) {
        self.progress_at = now;
        self.probed_at = None;
    }

    /// How long the connection may go without progress.
    #[inline]
    fn patience(&self, settings: &Settings) -> Option<Duration> {
        if self.has_broken_end() { Some(LINGER) } else { settings.idle_timeout }
    }

    #[inline]
    fn has_broken_end(&self) -> bool {
        self.ends.values().any(|end| end.output == Output::Broken)
    }
}

impl End {
    fn pause(&mut self, driver: &mut impl Driver) {
        if self.input == Input::Open {
            self.input = Input::Paused;
            driver.pause(self.socket);
        }
    }

    #[inline]
    fn resume(&mut self, driver: &mut impl Driver) {
        if self.input == Input::Paused {
            self.input = Input::Open;
            driver.resume(self.socket);
        }
    }

    fn shut_down(&mut self, driver: &mut impl Driver) {
        if self.output == Output::Open {
            self.output = Output::Shut;
            driver.shut_down(self.socket);
        }
    }
}
