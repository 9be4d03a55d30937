//! Takes clients from one of a worker's listeners, some in each turn.

use std::io;
use std::time::{Duration, Instant};

use socket2::Socket;

use super::poller::{Poller, Token};
use crate::io::{Errno, listener, net};

/// A storm of new clients must not hold up those that are there.
const ACCEPTS_PER_TURN_MAX: usize = 128;

pub struct AcceptLoop {
    index: u16,
    listener: Socket,
    is_unix: bool,
    /// If not, no edge will tell of a client, so it has to look.
    is_watched: bool,
    state: AcceptState,
    accepts_left: usize,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum AcceptState {
    AwaitClients,
    Accept,
    BackOff { until: Instant },
}

impl AcceptLoop {
    pub fn new(index: u16, listener: Socket, poller: &Poller) -> io::Result<Self> {
        listener.set_nonblocking(true)?;
        poller.watch(&listener, Token::Listener(index))?;
        let is_unix = listener::is_unix(&listener);
        Ok(Self {
            index,
            listener,
            is_unix,
            is_watched: true,
            state: AcceptState::AwaitClients,
            accepts_left: 0,
        })
    }

    /// How long it has nothing to do, unless a client comes.
    pub fn wait_limit(&self) -> Duration {
        match self.state {
            AcceptState::AwaitClients => Duration::MAX,
            AcceptState::Accept => Duration::ZERO,
            AcceptState::BackOff { until } => until.saturating_duration_since(Instant::now()),
        }
    }

    pub fn note_clients(&mut self) {
        if self.state == AcceptState::AwaitClients {
            self.state = AcceptState::Accept;
        }
    }

    pub fn begin_turn(&mut self) {
        self.accepts_left = ACCEPTS_PER_TURN_MAX;
        if self.wait_limit().is_zero() {
            self.state = AcceptState::Accept;
        }
    }

    /// Returns a client, or a failure that is worth telling.
    pub fn accept(&mut self) -> Option<Result<Socket, Errno>> {
        while self.state == AcceptState::Accept && self.accepts_left > 0 {
            self.accepts_left -= 1;
            match self.listener.accept().map_err(net::errno_of) {
                Err(Errno::AGAIN) if !self.is_watched => self.back_off(),
                Err(Errno::AGAIN) => self.state = AcceptState::AwaitClients,
                Err(errno) if listener::is_transient(errno) => {}
                Err(errno) => return Some(Err(errno)),
                Ok((client, _)) => return Some(Ok(listener::prepare(client, self.is_unix))),
            }
        }
        None
    }

    /// Of the workers that watch one listener, the kernel wakes the one that has watched longest.
    pub fn rotate_waiters(&mut self, poller: &Poller) {
        if self.is_unix {
            // It fails only if the last watch did.
            let _ = poller.forget(&self.listener);
            self.is_watched = poller.watch(&self.listener, Token::Listener(self.index)).is_ok();
        }
    }

    pub fn back_off(&mut self) {
        self.state = AcceptState::BackOff { until: Instant::now() + listener::BACKOFF };
    }

    pub fn stop(self) -> Vec<Socket> {
        listener::stop(&self.listener)
    }
}
