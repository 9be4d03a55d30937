//! The destinations that need no server: echo and discard. They count bytes, and no messages.

use super::closing::Closing;
use super::{Context, Next, Phase};
use crate::io::{Driver, SocketEvent, SocketId};
use crate::relay::Settings;
use crate::relay::idle::IdleWatch;
use crate::relay::peer_socket::{BACKLOG_BYTES_MAX, Input, PeerSocket};
use crate::stats::{CloseReason, Count};
use crate::time::Moment;

#[derive(Debug)]
pub struct Builtin {
    client: PeerSocket,
    service: Service,
    idle: IdleWatch,
}

/// What becomes of the client's bytes.
#[derive(Clone, Copy, Debug)]
pub enum Service {
    Echo,
    Discard,
}

impl Builtin {
    pub fn start(cx: &mut Context<impl Driver>, client: SocketId, service: Service) -> Self {
        cx.shared.access_log.note_arrival(cx.key, client, None);
        Self { client: PeerSocket::open(cx.driver, client), service, idle: IdleWatch::new(cx.now) }
    }

    pub fn handle_event(&mut self, cx: &mut Context<impl Driver>, event: SocketEvent) -> Next {
        self.idle.note_progress(cx.now);
        match event {
            SocketEvent::Received(chunk) => {
                cx.counters().add(Count::BytesFromClients, chunk.length() as u64);
                match self.service {
                    Service::Echo => {
                        self.client.backlog = cx.driver.send(self.client.socket, chunk)
                    }
                    Service::Discard => cx.driver.release(chunk),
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
        if self.client.can_close_cleanly() {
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
        self.idle.note_probe(now, cx.driver.undelivered(socket));
        if self.idle.has_run_out(cx.horizon(), cx.shared.settings.idle_timeout) {
            return self.close(cx, CloseReason::IdleTimeout);
        }
        Next::Stay
    }

    /// A socket that is not read has a send waiting, which tells of a reset.
    pub fn deadline(&self, settings: &Settings) -> Option<Moment> {
        self.idle.deadline(settings.idle_timeout, false)
    }

    pub fn drain(&mut self, cx: &mut Context<impl Driver>) -> Next {
        Next::Enter(Phase::Closing(Closing::start(cx, self.client, CloseReason::Drained)))
    }

    pub fn close(&self, cx: &mut Context<impl Driver>, reason: CloseReason) -> Next {
        cx.driver.close(self.client.socket);
        Next::Closed(reason)
    }
}
