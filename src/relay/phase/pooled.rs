//! The phase of a client that shares server connections: when it is read, and when it ends.

use super::next::{Handover, Next, Transition};
use crate::io::SocketEvent;
use crate::layers::Layering;
use crate::relay::context::{Context, Settings};
use crate::relay::idle::IdleWatch;
use crate::relay::peer_socket::{Input, PeerSocket};
use crate::relay::pool::intake::Intake;
use crate::relay::upstream::PoolPolicy;
use crate::stats::CloseReason;
use crate::time::Moment;

/// A client is paused while more than this is held for it, until half of it is gone.
const HELD_BYTES_MAX: usize = 64 << 10;

#[derive(Debug)]
pub struct Pooled {
    pool: usize,
    intake: Intake,
    idle: IdleWatch,
}

impl Pooled {
    /// Closes the client if no pool can be made for its upstream.
    pub fn start(
        cx: &mut Context<impl Layering>,
        Handover { client, upstream, search, .. }: Handover,
        policy: PoolPolicy,
    ) -> Result<Self, CloseReason> {
        let current = &cx.worker.settings.routing.upstreams;
        let Some(pool) = cx.worker.pools.index_for(upstream, policy, current) else {
            cx.driver.close(client);
            return Err(CloseReason::ConnectionLimit);
        };
        let client = PeerSocket::open(cx.driver, client);
        let seat = cx.worker.pools[pool].common.seats.join(cx.key, client, search);
        Ok(Self { pool, intake: Intake::new(seat), idle: IdleWatch::new(cx.now) })
    }

    #[inline]
    pub fn handle_event(&mut self, cx: &mut Context<impl Layering>, event: SocketEvent) -> Next {
        let (now, pool) = (cx.now, &mut cx.worker.pools[self.pool]);
        let client = &mut pool.common.seats[self.intake.seat()].client;
        match event {
            SocketEvent::Received(chunk) => pool.read(cx.driver, chunk, |pool, driver, bytes| {
                if self.intake.receive(driver, now, pool, bytes) {
                    self.idle.note_progress(now);
                }
            }),
            SocketEvent::Sent { backlog, .. } => {
                client.backlog = backlog;
                self.idle.note_progress(now);
                if self.intake.is_flowing() {
                    return Next::Stay;
                }
                self.intake.serve_held(cx.driver, now, pool);
            }
            SocketEvent::Ended => {
                client.input = Input::Ended;
                self.idle.note_progress(now);
                self.intake.end_stream(&pool.common.counters);
            }
            SocketEvent::SendFailed | SocketEvent::ReceiveFailed => {
                return self.close(cx, CloseReason::ClientError);
            }
            SocketEvent::Connected | SocketEvent::ConnectFailed(_) => {
                unreachable!("{event:?} on a client")
            }
        }
        self.pause_or_finish(cx)
    }

    /// It also comes when the pool has woken the client.
    pub fn handle_time(&mut self, cx: &mut Context<impl Layering>) -> Next {
        let now = cx.now;
        if self.probe_at(&cx.worker.settings).is_some_and(|due| due <= now) {
            if let Some(reason) = self.idle.probe_client(cx, self.client(cx).socket) {
                return self.close(cx, reason);
            }
            self.intake.release_spare_memory();
        }
        self.intake.serve_held(cx.driver, now, &mut cx.worker.pools[self.pool]);
        self.pause_or_finish(cx)
    }

    #[inline]
    pub fn deadline(&self, settings: &Settings) -> Option<Moment> {
        self.probe_at(settings).into_iter().chain(self.intake.deadline()).min()
    }

    pub fn drain(&mut self, cx: &mut Context<impl Layering>) -> Next {
        self.intake.drain(cx.driver.unread(self.client(cx).socket));
        self.pause_or_finish(cx)
    }

    pub fn close(&mut self, cx: &mut Context<impl Layering>, reason: CloseReason) -> Next {
        cx.driver.close(self.client(cx).socket);
        self.leave(cx);
        Next::Closed(reason)
    }

    /// After any event: pauses or resumes the client, and ends the phase once it is owed nothing.
    #[inline]
    fn pause_or_finish(&mut self, cx: &mut Context<impl Layering>) -> Next {
        let pool = &mut cx.worker.pools[self.pool];
        let conclusion = self.intake.conclude(cx.driver, pool);
        let seat = &mut pool.common.seats[self.intake.seat()];
        if seat.is_overrun() {
            return self.close(cx, CloseReason::UnreadReplies);
        }
        match self.intake.held_bytes() {
            held if held > HELD_BYTES_MAX => seat.client.pause(cx.driver),
            held if held <= HELD_BYTES_MAX / 2 => seat.client.resume(cx.driver),
            _ => {}
        }
        let client = seat.client;
        match conclusion {
            Some(reason) if client.can_close_cleanly() => self.close(cx, reason),
            Some(reason) if client.input != Input::Ended => {
                self.leave(cx);
                Next::Enter(Transition::Closing { survivor: client, reason })
            }
            _ => Next::Stay,
        }
    }

    fn leave<D>(&mut self, cx: &mut Context<D>) {
        let pool = &mut cx.worker.pools[self.pool];
        let server = pool.common.seats[self.intake.seat()].last_server;
        cx.worker.access_log.note_server(cx.key, server.map(usize::from));
        self.intake.leave(pool);
    }

    #[inline]
    fn probe_at(&self, settings: &Settings) -> Option<Moment> {
        let may_be_unread = !self.intake.is_flowing();
        self.idle.deadline(settings.idle_timeout, may_be_unread)
    }

    fn client<D>(&self, cx: &Context<D>) -> PeerSocket {
        cx.worker.pools[self.pool].common.seats[self.intake.seat()].client
    }
}
