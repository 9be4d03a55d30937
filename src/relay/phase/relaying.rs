//! Passes bytes both ways. The two directions flow, pause and end independently.

use std::time::Duration;

use enum_map::{EnumMap, enum_map};

use super::closing::Closing;
use super::{Context, LINGER, Next, Phase, Side};
use crate::io::{Chunk, Driver, SocketEvent, SocketId};
use crate::relay::Settings;
use crate::relay::foo::dedicated::Conversation;
use crate::relay::idle::IdleWatch;
use crate::relay::peer_socket::{BACKLOG_BYTES_MAX, Input, Output, PeerSocket};
use crate::stats::CloseReason;
use crate::time::Moment;

#[derive(Debug)]
pub struct Relaying {
    ends: EnumMap<Side, PeerSocket>,
    conversation: Conversation,
    /// The first error, or else the first side to end its stream.
    reason: Option<CloseReason>,
    idle: IdleWatch,
}

impl Relaying {
    pub fn start(
        cx: &mut Context<impl Driver>,
        client: SocketId,
        server: PeerSocket,
        conversation: Conversation,
    ) -> Self {
        Self {
            ends: enum_map! { Side::Client => PeerSocket::open(cx.driver, client), Side::Server => server },
            conversation,
            reason: None,
            idle: IdleWatch::new(cx.now),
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
                self.idle.note_progress(cx.now);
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
        if self.deadline(&cx.shared.settings).is_none_or(|deadline| cx.now < deadline) {
            return Next::Stay;
        }
        self.probe(cx);
        if self.idle.has_run_out(cx.horizon(), self.patience(&cx.shared.settings)) {
            return self.close(cx, self.error().unwrap_or(CloseReason::IdleTimeout));
        }
        self.settle(cx)
    }

    #[inline]
    pub fn deadline(&self, settings: &Settings) -> Option<Moment> {
        let is_unread = self.ends.values().any(|end| end.input != Input::Open);
        self.idle.deadline(self.patience(settings), is_unread)
    }

    pub fn drain(&mut self, cx: &mut Context<impl Driver>) -> Next {
        self.conversation.stop_intake_after(cx.driver.unread(self.ends[Side::Client].socket));
        self.settle(cx)
    }

    pub fn close(&mut self, cx: &mut Context<impl Driver>, reason: CloseReason) -> Next {
        self.conversation.finish(cx.counters(), self.ends[Side::Server].output == Output::Broken);
        self.ends.values().for_each(|end| cx.driver.close(end.socket));
        Next::Closed(reason)
    }

    #[inline]
    fn forward(&mut self, cx: &mut Context<impl Driver>, from: Side, mut chunk: Chunk) {
        let taken = self.conversation.take(from, cx.driver.bytes(&chunk), cx.now, cx.counters());
        let to = &mut self.ends[from.other()];
        if taken == 0 || to.output != Output::Open {
            return cx.driver.release(chunk);
        }
        chunk.truncate(taken);
        to.backlog = cx.driver.send(to.socket, chunk);
        if to.backlog > BACKLOG_BYTES_MAX {
            self.ends[from].pause(cx.driver);
        }
        self.idle.note_progress(cx.now);
    }

    fn end_input(&mut self, cx: &mut Context<impl Driver>, side: Side) {
        self.ends[side].input = Input::Ended;
        self.conversation.end_stream(side, cx.counters());
        self.reason.get_or_insert(match side {
            Side::Client => CloseReason::ClientClosed,
            Side::Server => CloseReason::ServerClosed,
        });
        self.idle.note_progress(cx.now);
    }

    /// The other side is read on and ignored, since it may be unable to read until it has written.
    fn break_output(&mut self, cx: &mut Context<impl Driver>, side: Side) {
        if self.error().is_none() {
            self.reason = Some(match side {
                Side::Client => CloseReason::ClientError,
                Side::Server => CloseReason::ServerError,
            });
            self.idle.note_progress(cx.now);
        }
        self.ends[side].output = Output::Broken;
        self.ends[side.other()].resume(cx.driver);
    }

    fn probe(&mut self, cx: &mut Context<impl Driver>) {
        let mut undelivered = 0;
        for side in Side::BOTH {
            let PeerSocket { socket, output, .. } = self.ends[side];
            if output == Output::Broken {
                continue;
            }
            if cx.driver.is_broken(socket) {
                self.break_output(cx, side);
            } else {
                undelivered += cx.driver.undelivered(socket);
            }
        }
        self.idle.note_probe(cx.now, undelivered);
        self.conversation.release_spare_memory();
    }

    /// Draws the consequences of the state that an event has left.
    #[inline]
    fn settle(&mut self, cx: &mut Context<impl Driver>) -> Next {
        if let Some(reason) = self.reason {
            if self.ends.values().all(PeerSocket::can_close_cleanly) {
                return self.close(cx, reason);
            }
            for side in Side::BOTH {
                if self.ends[side].is_dead() {
                    return self.close_side(cx, side, reason);
                }
                if self.ends[side].input == Input::Ended {
                    self.ends[side.other()].shut_down_if_flushed(cx.driver);
                }
            }
        }
        if self.is_drained() {
            return self.close_side(cx, Side::Server, self.error().unwrap_or(CloseReason::Drained));
        }
        Next::Stay
    }

    #[inline]
    fn is_drained(&self) -> bool {
        let server = &self.ends[Side::Server];
        self.conversation.has_stopped_intake()
            && server.backlog == 0
            && (self.conversation.is_owed_nothing() || server.input == Input::Ended)
    }

    /// Closes one side now, and the other once it has delivered what it holds.
    fn close_side(
        &mut self,
        cx: &mut Context<impl Driver>,
        side: Side,
        reason: CloseReason,
    ) -> Next {
        let survivor = self.ends[side.other()];
        if survivor.output == Output::Broken || survivor.can_close_cleanly() {
            return self.close(cx, reason);
        }
        self.conversation.finish(cx.counters(), self.ends[Side::Server].output == Output::Broken);
        cx.driver.close(self.ends[side].socket);
        Next::Enter(Phase::Closing(Closing::start(cx, survivor, reason)))
    }

    /// How long the connection may go without progress.
    #[inline]
    fn patience(&self, settings: &Settings) -> Option<Duration> {
        if self.error().is_some() { Some(LINGER) } else { settings.idle_timeout }
    }

    #[inline]
    fn error(&self) -> Option<CloseReason> {
        self.reason.filter(|_| self.ends.values().any(|end| end.output == Output::Broken))
    }
}
