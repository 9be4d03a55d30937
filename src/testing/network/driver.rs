//! The network's face toward the code under test. It holds the caller to every rule of [`Driver`].

use std::io;
use std::net::IpAddr;
use std::ops::Range;
use std::time::Duration;

use super::dice::NetworkFault;
use super::kernel::Completion;
use super::socket::{ConnectState, Send, Socket};
use super::{Endpoint, EndpointId, Network};
use crate::io::{
    Addresses, BufferPool, Chunk, Driver, Event, Location, Owner, SocketEvent, SocketId,
};

impl BufferPool for Network {
    fn bytes(&self, chunk: &Chunk) -> &[u8] {
        self.pool.bytes(chunk)
    }

    fn release(&mut self, chunk: Chunk) {
        self.take_back(&chunk);
        self.pool.release(chunk);
    }
}

impl Driver for Network {
    fn turn(&mut self, timeout: Duration) -> io::Result<()> {
        assert_eq!(self.tellable, 0, "a turn before all events were taken");
        assert!(self.handed_out.is_empty(), "a chunk was neither sent nor released");
        for socket in &self.sockets {
            let is_placed = socket.owner.is_some() || socket.closed.is_some();
            assert!(is_placed, "a client was neither adopted nor closed");
        }
        self.was_quiet = !self.run_kernel();
        self.tellable = self.completions.len();
        if self.tellable > 0 && self.dice.delays() {
            self.dice.note(NetworkFault::LateCompletion, true);
            self.tellable = self.dice.rng.usize(..self.tellable);
        }
        self.pass_time(timeout);
        Ok(())
    }

    fn next_event(&mut self) -> Option<Event> {
        loop {
            self.tellable = self.tellable.checked_sub(1)?;
            let event = match self.completions.pop_front().expect("it was counted") {
                Completion::Accept(Ok(client)) => Some(Event::Accepted(self.insert_client(client))),
                Completion::Accept(Err(errno)) => {
                    self.accept_failures += 1;
                    Some(Event::AcceptFailed(errno))
                }
                Completion::Send { slot, taken, is_short } => {
                    let event = self.complete_send(slot, taken, is_short);
                    self.tell(slot, event)
                }
                Completion::Other { slot, event } => self.tell(slot, Some(event)),
            };
            if let Some(event) = event {
                self.log(format_args!("{event:?}"));
                return Some(event);
            }
        }
    }

    fn is_behind(&mut self) -> bool {
        !self.completions.is_empty()
    }

    fn was_quiet(&self) -> bool {
        self.was_quiet
    }

    fn stop_accepting(&mut self) -> Vec<SocketId> {
        self.log(format_args!("  stop accepting"));
        let now = self.stamp();
        assert!(self.stopped_accepting.replace(now).is_none(), "the port was closed twice");
        let queued = std::mem::take(&mut self.accept_queue);
        self.dice.note(NetworkFault::QueuedAtStop, !queued.is_empty());
        queued.into_iter().map(|client| self.insert_client(client)).collect()
    }

    fn adopt(&mut self, socket: SocketId, owner: Owner) {
        let socket = self.command("adopt", socket);
        socket.owner = Some(owner);
        socket.first_owner.get_or_insert(owner);
    }

    fn connect(&mut self, address: Location, _: Option<IpAddr>, owner: Owner) -> SocketId {
        let dialling =
            Socket { dialled: address.as_tcp(), dial: ConnectState::Wanted, ..Socket::default() };
        let id = self.insert(Socket { owner: Some(owner), first_owner: Some(owner), ..dialling });
        self.log(format_args!("  connect {id:?} to {address} for {owner:?}"));
        id
    }

    fn resume(&mut self, socket: SocketId) {
        let socket = self.command_for_open("resume", socket);
        (socket.is_paused, socket.was_resumed) = (false, true);
    }

    fn pause(&mut self, socket: SocketId) {
        self.command_for_open("pause", socket).is_paused = true;
    }

    fn send(&mut self, socket: SocketId, chunk: Chunk) -> usize {
        self.take_back(&chunk);
        self.begin_send(socket);
        let outbox = &mut self.sockets[socket.index()].outbox;
        outbox.push(chunk, &mut self.pool, &mut self.spare_queues);
        outbox.backlog()
    }

    fn write(&mut self, socket: SocketId, bytes: &[u8]) -> usize {
        self.begin_send(socket);
        let outbox = &mut self.sockets[socket.index()].outbox;
        outbox.write(bytes, &mut self.spare_queues);
        outbox.backlog()
    }

    fn send_part(&mut self, socket: SocketId, chunk: &Chunk, part: Range<usize>) -> usize {
        assert!(self.handed_out.contains(&chunk.buffer), "a chunk that the caller does not hold");
        self.begin_send(socket);
        let outbox = &mut self.sockets[socket.index()].outbox;
        outbox.push_part(chunk, part, &mut self.pool, &mut self.spare_queues);
        outbox.backlog()
    }

    fn write_buffer(&mut self, socket: SocketId, buffer: &mut Vec<u8>) -> usize {
        self.begin_send(socket);
        let outbox = &mut self.sockets[socket.index()].outbox;
        outbox.write_buffer(buffer, &mut self.spare_queues);
        outbox.backlog()
    }

    fn shut_down(&mut self, id: SocketId) {
        let socket = self.command_for_open("shut down", id);
        assert_eq!(socket.backlog(), 0, "a shutdown ahead of the backlog of {id:?}");
        socket.is_shut_down = true;
        let endpoint = socket.endpoint.expect("it is open");
        self[endpoint].shut_down();
    }

    fn close(&mut self, socket: SocketId) {
        self.command("close", socket).closed = Some(self.stamp());
        self.sockets[socket.index()].outbox.write_off(&mut self.spare_queues);
    }

    fn reset(&mut self, socket: SocketId) {
        self.command_for_open("reset", socket).is_reset = true;
        self.close(socket);
    }

    fn listener_of(&self, _: SocketId) -> usize {
        0
    }

    fn addresses(&self, socket: SocketId) -> Addresses {
        if self.endpoint_of(socket).has_error() {
            return Addresses::Gone;
        }
        let (peer, local) = (Self::peer_ip(socket.index()), [192, 0, 2, 200]);
        Addresses::Tcp { peer: (peer, 40000).into(), local: (local, 8002).into() }
    }

    fn unread(&self, socket: SocketId) -> usize {
        self.endpoint_of(socket).unread()
    }

    fn undelivered(&self, socket: SocketId) -> usize {
        self.sockets[socket.index()].backlog() + self.endpoint_of(socket).undelivered()
    }

    fn buffered(&self) -> usize {
        self.spare_queues.buffered()
    }

    fn buffered_for(&self, socket: SocketId) -> usize {
        self.sockets[socket.index()].outbox.buffered()
    }

    fn set_allowance(&mut self, bytes: Option<usize>) {
        self.spare_queues.set_allowance(bytes);
        self.allowance = bytes;
    }

    fn is_broken(&mut self, socket: SocketId) -> bool {
        let is_broken = self.endpoint_of(socket).has_error();
        if is_broken {
            self.log(format_args!("  {socket:?} is found broken"));
            let now = self.stamp();
            let socket = &mut self.sockets[socket.index()];
            socket.failed.get_or_insert(now);
            socket.notice_reset();
        }
        is_broken
    }
}

impl Network {
    /// Of the client whose socket has this place.
    pub fn peer_ip(index: usize) -> IpAddr {
        [198, 51, 100, index as u8].into()
    }

    fn insert(&mut self, socket: Socket) -> SocketId {
        self.sockets.push(Socket { is_paused: true, ..socket });
        SocketId(self.sockets.len() as u32 - 1)
    }

    fn insert_client(&mut self, endpoint: EndpointId) -> SocketId {
        let opened = Some(self.stamp());
        self.insert(Socket { endpoint: Some(endpoint), opened, ..Socket::default() })
    }

    fn complete_send(
        &mut self,
        slot: usize,
        taken: Option<usize>,
        is_short: bool,
    ) -> Option<SocketEvent> {
        let socket = &mut self.sockets[slot];
        socket.send = if is_short { Send::AwaitingRoom } else { Send::Idle };
        let Some(taken) = taken else {
            self.dice.note(NetworkFault::FailedSend, true);
            socket.outbox.clear(&mut self.pool, &mut self.spare_queues);
            socket.notice_reset();
            return Some(SocketEvent::SendFailed);
        };
        socket.outbox.finish_send(taken, &mut self.pool, &mut self.spare_queues);
        let zero_copy = self.dice.chance(10);
        (taken > 0).then(|| SocketEvent::Sent { backlog: socket.backlog(), zero_copy })
    }

    /// Enters a completion in the socket's history. A closed socket's is told to nobody.
    fn tell(&mut self, slot: usize, event: Option<SocketEvent>) -> Option<Event> {
        let now = self.stamp();
        let socket = &mut self.sockets[slot];
        socket.completions_due -= 1;
        let event = event?;
        if socket.closed.is_some() {
            if let SocketEvent::Received(chunk) = event {
                self.pool.release(chunk);
            }
            return None;
        }
        match &event {
            SocketEvent::Connected => socket.opened = Some(now),
            SocketEvent::ConnectFailed(errno) => socket.connect_error = Some(*errno),
            SocketEvent::Received(chunk) => {
                self.dice.note(NetworkFault::ChunkAfterPause, socket.is_paused);
                self.handed_out.push(chunk.buffer);
                socket.receipts.push((now, socket.received() + chunk.length()));
            }
            SocketEvent::Ended => socket.ended = Some(now),
            SocketEvent::ReceiveFailed => {
                socket.ended = Some(now);
                socket.failed.get_or_insert(now);
            }
            SocketEvent::Sent { zero_copy, .. } => {
                self.zero_copy_sends += u64::from(*zero_copy);
                socket.last_sent = Some(now);
            }
            SocketEvent::SendFailed => _ = socket.failed.get_or_insert(now),
        }
        Some(Event::Socket(socket.owner.expect("an event for a socket with no owner"), event))
    }

    fn take_back(&mut self, chunk: &Chunk) {
        let index = self.handed_out.iter().position(|&buffer| buffer == chunk.buffer);
        self.handed_out.swap_remove(index.expect("a chunk that the caller does not hold"));
    }

    fn begin_send(&mut self, id: SocketId) {
        let now = self.stamp();
        let socket = self.command_for_open("send to", id);
        assert!(!socket.is_shut_down, "a send to {id:?} after its shutdown");
        socket.last_sent = Some(now);
    }

    fn command(&mut self, name: &str, id: SocketId) -> &mut Socket {
        self.log(format_args!("  {name} {id:?}"));
        let socket = &mut self.sockets[id.index()];
        assert!(socket.closed.is_none(), "{name} {id:?}, which is closed");
        socket
    }

    fn command_for_open(&mut self, name: &str, id: SocketId) -> &mut Socket {
        let socket = self.command(name, id);
        assert!(socket.opened.is_some(), "{name} {id:?}, which is not connected");
        socket
    }

    fn endpoint_of(&self, id: SocketId) -> &Endpoint {
        let socket = &self.sockets[id.index()];
        let is_open = socket.opened.is_some() && socket.closed.is_none();
        assert!(is_open, "a question about {id:?}, which is not open");
        &self[socket.endpoint.expect("it is open")]
    }
}
