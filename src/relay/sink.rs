//! The destinations that need no server: echo and discard. They count bytes, and no messages.

use super::Settings;
use super::activity::Activity;
use super::closing::Closing;
use super::connection::{Context, Next, Phase};
use super::end::{BACKLOG_BYTES_MAX, End, Input};
use crate::io::{Driver, SocketEvent, SocketId};
use crate::stats::{CloseReason, Count};
use crate::time::Moment;

#[derive(Debug)]
pub struct Sink {
    client: End,
    fate: Fate,
    activity: Activity,
}

/// What becomes of the client's bytes.
#[derive(Clone, Copy, Debug)]
pub enum Fate {
    Echo,
    Discard,
}

impl Sink {
    pub fn start(cx: &mut Context<impl Driver>, client: SocketId, fate: Fate) -> Self {
        cx.shared.journal.note_arrival(cx.key, client, None);
        Self { client: End::open(cx.driver, client), fate, activity: Activity::new(cx.now) }
    }

    pub fn handle_event(&mut self, cx: &mut Context<impl Driver>, event: SocketEvent) -> Next {
        self.activity.note_progress(cx.now);
        match event {
            SocketEvent::Received(chunk) => {
                cx.counters().add(Count::BytesFromClients, chunk.length() as u64);
                match self.fate {
                    Fate::Echo => self.client.backlog = cx.driver.send(self.client.socket, chunk),
                    Fate::Discard => cx.driver.release(chunk),
                }
            }
            SocketEvent::Sent { backlog, .. } => self.client.backlog = backlog,
            SocketEvent::Ended => self.client.input = Input::Ended,
            SocketEvent::ReceiveFailed | SocketEvent::SendFailed => {
                return self.close(cx, CloseReason::ClientError);
            }
            SocketEvent::Connected | SocketEvent::ConnectFailed(_) => {
                unreachable!("{event:?} on a client")
            }
        }
        if self.client.backlog > BACKLOG_BYTES_MAX {
            self.client.pause(cx.driver);
        } else if self.client.backlog <= BACKLOG_BYTES_MAX / 2 {
            self.client.resume(cx.driver);
        }
        if self.client.is_settled() {
            self.close(cx, CloseReason::ClientClosed)
        } else {
            Next::Stay
        }
    }

    pub fn handle_time(&mut self, cx: &mut Context<impl Driver>) -> Next {
        let (now, socket) = (cx.now, self.client.socket);
        if self.deadline(&cx.shared.settings).is_none_or(|deadline| now < deadline) {
            return Next::Stay;
        }
        if cx.driver.is_broken(socket) {
            return self.close(cx, CloseReason::ClientError);
        }
        self.activity.note_probe(now, cx.driver.undelivered(socket));
        if self.activity.has_run_out(cx.horizon(), cx.shared.settings.idle_timeout) {
            return self.close(cx, CloseReason::IdleTimeout);
        }
        Next::Stay
    }

    /// A socket that is not read has a send waiting, which tells of a reset.
    pub fn deadline(&self, settings: &Settings) -> Option<Moment> {
        self.activity.deadline(settings.idle_timeout, false)
    }

    pub fn drain(&mut self, cx: &mut Context<impl Driver>) -> Next {
        Next::Enter(Phase::Closing(Closing::start(cx, self.client, CloseReason::Drained)))
    }

    pub fn close(&self, cx: &mut Context<impl Driver>, reason: CloseReason) -> Next {
        cx.driver.close(self.client.socket);
        Next::Closed(reason)
    }
}
