//! One socket: what its owner wants, and what the kernel has been asked for.

use enum_map::EnumMap;
use slab::Slab;

use super::input::{Input, InputState};
use super::token::{Key, Operation};
use crate::io::connect::PendingConnect;
use crate::io::outbox::Outbox;
use crate::io::splice::{SocketParts, SocketTable, SpliceState};
use crate::io::{Errno, Owner, SocketId, net};

#[derive(Debug, Default)]
pub struct Socket {
    pub key: Key,
    pub owner: Owner,
    /// The one that accepted it, if any did.
    pub listener: u16,
    /// `None` until it is dialled.
    pub fd: Option<socket2::Socket>,
    pub connect: Option<Box<PendingConnect>>,
    /// Why the dial failed without a request to the ring.
    pub connect_error: Option<Errno>,
    pub requests: EnumMap<Operation, RequestState>,
    pub input: Input,
    pub outbox: Outbox,
    pub splice: SpliceState,
    pub file_entry: FileEntry,
    /// How many requests have named it by its descriptor.
    pub uses: u8,
    /// Looked up by the first send that needs to know.
    is_remote: Option<bool>,
    /// Its owner is gone, and it waits for its last completion.
    pub is_closed: bool,
    /// It is in the queue of sockets to look at before the next submission.
    pub is_due: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum RequestState {
    #[default]
    Idle,
    InFlight,
    Cancelling,
}

/// Whether the socket is in the ring's table of registered files.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum FileEntry {
    #[default]
    NotYet,
    Registered,
    Never,
}

impl Socket {
    pub fn new(key: Key) -> Self {
        Self { key, ..Self::default() }
    }

    pub fn id(&self) -> SocketId {
        SocketId(self.key.slot() as u32)
    }

    pub fn fd(&self) -> &socket2::Socket {
        self.fd.as_ref().expect("the socket is connected")
    }

    pub fn is_remote(&mut self) -> bool {
        let known = self.is_remote.unwrap_or_else(|| net::is_peer_on_another_host(self.fd()));
        *self.is_remote.insert(known)
    }

    /// Whether a request of this kind ought to be in flight.
    #[inline]
    pub fn needs(&self, request: Operation) -> bool {
        !self.is_closed
            && match request {
                Operation::Connect => self.connect.is_some(),
                Operation::Receive => self.input.needs_receive(),
                Operation::Watch => self.input.needs_watch(),
                Operation::Send => self.outbox.backlog() > 0,
            }
    }

    pub fn has_request_in_flight(&self) -> bool {
        self.requests.values().any(|&state| state != RequestState::Idle)
    }

    /// Has the receive in flight, if there is one, cancelled and started again.
    pub fn restart_receive(&mut self) {
        if self.requests[Operation::Receive] != RequestState::Idle {
            self.input.state = InputState::Stale;
        }
    }
}

impl SocketTable for Slab<Socket> {
    fn parts(&mut self, socket: SocketId) -> SocketParts<'_> {
        let Socket { fd, splice, outbox, input, .. } = &mut self[socket.index()];
        let fd = fd.as_ref().expect("the socket is connected");
        SocketParts { fd, splice, outbox, is_cut: &mut input.is_cut }
    }
}
