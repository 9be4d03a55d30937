//! Keeps one accept going on one of a worker's listeners.

use std::os::fd::{AsRawFd, FromRawFd, RawFd};
use std::ptr::null_mut;

use io_uring::opcode;
use io_uring::types::{Fd, Timespec};
use socket2::Socket;

use super::ring::{Completion, Ring};
use super::token::Token;
use crate::io::{Errno, listener};

static BACKOFF: Timespec =
    Timespec::new().sec(listener::BACKOFF.as_secs()).nsec(listener::BACKOFF.subsec_nanos());

pub struct AcceptLoop {
    index: u16,
    listener: Socket,
    is_unix: bool,
    state: AcceptState,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum AcceptState {
    Accept,
    BackOff,
    AwaitCompletion,
    Nothing,
}

impl AcceptLoop {
    pub fn new(index: u16, listener: Socket) -> Self {
        let is_unix = listener::is_unix(&listener);
        Self { index, listener, is_unix, state: AcceptState::Accept }
    }

    /// Pushes at most one entry.
    pub fn submit(&mut self, ring: &mut Ring) {
        let (entry, token) = match self.state {
            // The kernel wakes the accept that has waited longest. A multishot one would stay that.
            AcceptState::Accept if self.is_unix => {
                let accept =
                    opcode::Accept::new(Fd(self.listener.as_raw_fd()), null_mut(), null_mut());
                (accept.flags(libc::SOCK_CLOEXEC).build(), Token::Accept(self.index))
            }
            AcceptState::Accept => {
                let accept = opcode::AcceptMulti::new(Fd(self.listener.as_raw_fd()));
                (accept.flags(libc::SOCK_CLOEXEC).build(), Token::Accept(self.index))
            }
            AcceptState::BackOff => {
                (opcode::Timeout::new(&BACKOFF).build(), Token::AcceptBackoff(self.index))
            }
            AcceptState::AwaitCompletion | AcceptState::Nothing => return,
        };
        // SAFETY: the accept points to nothing, and the timeout to a static.
        unsafe { ring.push(entry, token) };
        self.state = AcceptState::AwaitCompletion;
    }

    /// Returns a client, or a failure that is worth telling.
    pub fn complete_accept(&mut self, completion: Completion) -> Option<Result<Socket, Errno>> {
        let outcome = match completion.result {
            Ok(fd) => {
                // SAFETY: the result of an accept is a new descriptor, which nothing else owns.
                let client = unsafe { Socket::from_raw_fd(fd as RawFd) };
                Some(Ok(listener::prepare(client, self.is_unix)))
            }
            Err(errno) if listener::is_transient(errno) => None,
            Err(errno) => (self.state != AcceptState::Nothing).then_some(Err(errno)),
        };
        if completion.is_last() {
            self.go_on(if let Some(Err(_)) = outcome {
                AcceptState::BackOff
            } else {
                AcceptState::Accept
            });
        }
        outcome
    }

    pub fn complete_backoff(&mut self) {
        self.go_on(AcceptState::Accept);
    }

    pub fn stop(&mut self) -> Vec<Socket> {
        self.state = AcceptState::Nothing;
        listener::stop(&self.listener)
    }

    fn go_on(&mut self, state: AcceptState) {
        if self.state != AcceptState::Nothing {
            self.state = state;
        }
    }
}
