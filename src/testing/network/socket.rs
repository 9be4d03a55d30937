//! One of the driver's sockets: its state, and the history that checks read afterwards.

use std::net::SocketAddr;

use super::{EndpointId, Stamp};
use crate::io::outbox::Outbox;
use crate::io::{Errno, Owner};
use crate::time::Moment;

#[derive(Debug, Default)]
pub struct Socket {
    pub owner: Option<Owner>,
    /// The caller's own, which layers may since have replaced with theirs.
    pub first_owner: Option<Owner>,
    /// `None` for a client's.
    pub dialled: Option<SocketAddr>,
    pub endpoint: Option<EndpointId>,
    /// When the caller was told that it is accepted or connected.
    pub opened: Option<Stamp>,
    pub connect_error: Option<Errno>,
    /// How many bytes the caller had received, each time that grew.
    pub receipts: Vec<(Stamp, usize)>,
    /// When the caller was told that nothing more is received.
    pub ended: Option<Stamp>,
    /// When the caller was first told of an error.
    pub failed: Option<Stamp>,
    /// When the caller last sent to it, or heard that the kernel took some.
    pub last_sent: Option<Stamp>,
    pub closed: Option<Stamp>,
    pub is_paused: bool,
    pub was_resumed: bool,
    pub(super) is_shut_down: bool,
    pub(super) is_reset: bool,
    pub(super) dial: ConnectState,
    pub(super) receive: Receive,
    pub(super) send: Send,
    pub(super) outbox: Outbox,
    /// A closed socket keeps its endpoint and its bytes until these have come.
    pub(super) completions_due: usize,
    pub(super) is_released: bool,
}

#[derive(Clone, Copy, Debug, Default)]
pub(super) enum ConnectState {
    /// Or there will never be an answer.
    #[default]
    Done,
    Wanted,
    AnsweredAt(Moment, Result<(), Errno>),
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Receive {
    #[default]
    Idle,
    InFlight,
    /// It has missed a reset, and has to be started again.
    Asleep,
    Over,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Send {
    #[default]
    Idle,
    InFlight,
    /// The last one was short, so the rest is in a private queue and may wait.
    AwaitingRoom,
}

impl Socket {
    pub fn backlog(&self) -> usize {
        self.outbox.backlog()
    }

    pub fn received(&self) -> usize {
        self.receipts.last().map_or(0, |&(_, total)| total)
    }

    pub(super) fn answered_at(&self) -> Option<Moment> {
        match self.dial {
            ConnectState::AnsweredAt(moment, _) if self.closed.is_none() => Some(moment),
            _ => None,
        }
    }

    pub(super) fn notice_reset(&mut self) {
        if self.receive == Receive::Asleep {
            self.receive = Receive::Idle;
        }
    }
}
