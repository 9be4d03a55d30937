//! Waits until the one socket that is left has delivered what it holds.
//!
//! It cannot simply be closed. If a byte came in after that, the kernel would answer with a reset
//! and throw away all that it had not yet sent.

use std::time::Duration;

use super::connection::{Context, LINGER, Next};
use crate::io::{Driver, SocketEvent, SocketId};
use crate::stats::CloseReason;
use crate::time::Moment;

/// No event tells that bytes were acknowledged, so the kernel is asked.
const CHECK_INTERVAL: Duration = Duration::from_millis(50);

#[derive(Debug)]
pub struct Closing {
    socket: SocketId,
    reason: CloseReason,
    has_backlog: bool,
    has_peer_ended: bool,
    undelivered: usize,
    progress_at: Moment,
    checked_at: Moment,
}

impl Closing {
    /// The socket is being read unless its peer has ended, and is shut down unless it has a backlog.
    pub fn new(
        socket: SocketId,
        reason: CloseReason,
        has_backlog: bool,
        has_peer_ended: bool,
        now: Moment,
    ) -> Self {
        let undelivered = usize::MAX;
        Self {
            socket,
            reason,
            has_backlog,
            has_peer_ended,
            undelivered,
            progress_at: now,
            checked_at: now,
        }
    }

    pub fn handle_event(&mut self, cx: &mut Context<impl Driver>, event: SocketEvent) -> Next {
        match event {
            SocketEvent::Received(chunk) => cx.driver.release(chunk),
            SocketEvent::Ended => self.has_peer_ended = true,
            SocketEvent::Sent { backlog: 0, .. } => {
                self.has_backlog = false;
                cx.driver.shut_down(self.socket);
            }
            SocketEvent::Sent { .. } => {}
            SocketEvent::ReceiveFailed | SocketEvent::SendFailed => {
                return self.close(cx, self.reason);
            }
            SocketEvent::Connected | SocketEvent::ConnectFailed(_) => {
                unreachable!("{event:?} again")
            }
        }
        // Nothing more can come in, so the kernel can be left to finish.
        if self.has_peer_ended && !self.has_backlog {
            self.close(cx, self.reason)
        } else {
            Next::Stay
        }
    }

    pub fn handle_time(&mut self, cx: &mut Context<impl Driver>) -> Next {
        self.checked_at = cx.now;
        let undelivered = cx.driver.undelivered(self.socket);
        if undelivered < std::mem::replace(&mut self.undelivered, undelivered) {
            self.progress_at = cx.now;
        }
        let is_hopeless = cx.driver.is_broken(self.socket) || cx.now >= self.progress_at + LINGER;
        if undelivered == 0 || is_hopeless {
            return self.close(cx, self.reason);
        }
        Next::Stay
    }

    pub fn deadline(&self) -> Moment {
        self.checked_at + CHECK_INTERVAL
    }

    pub fn close(&self, cx: &mut Context<impl Driver>, reason: CloseReason) -> Next {
        cx.driver.close(self.socket);
        Next::Closed(reason)
    }
}
