//! A driver for unit tests. It notes each command, and panics on one that the interface forbids.

use std::collections::VecDeque;
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::ops::Range;
use std::time::Duration;

use slab::Slab;

use crate::io::outbox::SharedBuffers;
use crate::io::{Addresses, BufferPool, Chunk, Driver, Event, Location, Owner, SocketId};

/// Each buffer, and how many chunks hold it.
#[derive(Debug, Default)]
pub struct FakePool(Slab<(Vec<u8>, usize)>);

impl FakePool {
    pub fn chunk(&mut self, bytes: &[u8]) -> Chunk {
        Chunk {
            buffer: self.0.insert((bytes.to_vec(), 1)) as u16,
            start: 0,
            length: bytes.len() as u32,
        }
    }

    pub fn held(&self) -> usize {
        self.0.len()
    }
}

impl BufferPool for FakePool {
    fn bytes(&self, chunk: &Chunk) -> &[u8] {
        &self.0[chunk.buffer.into()].0[chunk.range()]
    }

    fn release(&mut self, chunk: Chunk) {
        let (_, holders) = &mut self.0[chunk.buffer.into()];
        *holders -= 1;
        if *holders == 0 {
            self.0.remove(chunk.buffer.into());
        }
    }
}

impl SharedBuffers for FakePool {
    fn hold(&mut self, chunk: &Chunk) {
        self.0[chunk.buffer.into()].1 += 1;
    }
}

#[derive(Debug, Default)]
pub struct FakeDriver {
    pub pool: FakePool,
    /// In the order they were made. None is ever removed.
    pub sockets: Vec<FakeSocket>,
    pub queued_clients: usize,
    pub has_stopped_accepting: bool,
    pub is_behind: bool,
    pub is_busy: bool,
    pub events: VecDeque<Event>,
    pub last_timeout: Duration,
    pub allowance: Option<usize>,
}

#[derive(Debug, Default)]
pub struct FakeSocket {
    pub owner: Owner,
    pub dialled: Option<SocketAddr>,
    pub listener: usize,
    pub peer_ip: Option<IpAddr>,
    pub is_read: bool,
    pub is_shut_down: bool,
    pub is_closed: bool,
    pub is_reset: bool,
    pub backlog: Vec<u8>,
    pub unread: usize,
    pub unacknowledged: usize,
    pub is_broken: bool,
}

impl FakeDriver {
    pub fn new_socket(&mut self) -> SocketId {
        self.sockets.push(FakeSocket::default());
        SocketId(self.sockets.len() as u32 - 1)
    }

    fn open(&mut self, socket: SocketId) -> &mut FakeSocket {
        let socket = &mut self.sockets[socket.index()];
        assert!(!socket.is_closed, "a command for a closed socket");
        socket
    }
}

impl BufferPool for FakeDriver {
    fn bytes(&self, chunk: &Chunk) -> &[u8] {
        self.pool.bytes(chunk)
    }

    fn release(&mut self, chunk: Chunk) {
        self.pool.release(chunk);
    }
}

impl Driver for FakeDriver {
    fn turn(&mut self, timeout: Duration) -> io::Result<()> {
        self.last_timeout = timeout;
        Ok(())
    }

    fn next_event(&mut self) -> Option<Event> {
        self.events.pop_front()
    }

    fn is_behind(&mut self) -> bool {
        self.is_behind
    }

    fn was_quiet(&self) -> bool {
        !self.is_busy
    }

    fn stop_accepting(&mut self) -> Vec<SocketId> {
        self.has_stopped_accepting = true;
        (0..self.queued_clients).map(|_| self.new_socket()).collect()
    }

    fn adopt(&mut self, socket: SocketId, owner: Owner) {
        self.open(socket).owner = owner;
    }

    fn connect(&mut self, address: Location, _: Option<IpAddr>, owner: Owner) -> SocketId {
        let socket = self.new_socket();
        self.adopt(socket, owner);
        self.open(socket).dialled = address.as_tcp();
        socket
    }

    fn resume(&mut self, socket: SocketId) {
        self.open(socket).is_read = true;
    }

    fn pause(&mut self, socket: SocketId) {
        self.open(socket).is_read = false;
    }

    fn send(&mut self, socket: SocketId, chunk: Chunk) -> usize {
        let bytes = self.bytes(&chunk).to_vec();
        self.release(chunk);
        self.write(socket, &bytes)
    }

    fn write(&mut self, socket: SocketId, bytes: &[u8]) -> usize {
        let socket = self.open(socket);
        assert!(!socket.is_shut_down, "a send after the shutdown");
        socket.backlog.extend(bytes);
        socket.backlog.len()
    }

    fn send_part(&mut self, socket: SocketId, chunk: &Chunk, part: Range<usize>) -> usize {
        let bytes = self.bytes(chunk)[part].to_vec();
        self.write(socket, &bytes)
    }

    fn write_buffer(&mut self, socket: SocketId, buffer: &mut Vec<u8>) -> usize {
        self.write(socket, &std::mem::take(buffer))
    }

    fn shut_down(&mut self, socket: SocketId) {
        let socket = self.open(socket);
        assert!(socket.backlog.is_empty(), "a shutdown ahead of the backlog");
        socket.is_shut_down = true;
    }

    fn close(&mut self, socket: SocketId) {
        self.open(socket).is_closed = true;
    }

    fn reset(&mut self, socket: SocketId) {
        self.open(socket).is_reset = true;
        self.close(socket);
    }

    fn listener_of(&self, client: SocketId) -> usize {
        self.sockets[client.index()].listener
    }

    fn addresses(&self, socket: SocketId) -> Addresses {
        if self.sockets[socket.index()].is_broken {
            return Addresses::Gone;
        }
        let local = ([192, 0, 2, 200], 8002).into();
        let peer = self.sockets[socket.index()].peer_ip.map(|ip| (ip, 40000).into());
        peer.map_or(Addresses::Unix, |peer| Addresses::Tcp { peer, local })
    }

    fn unread(&self, socket: SocketId) -> usize {
        self.sockets[socket.index()].unread
    }

    fn undelivered(&self, socket: SocketId) -> usize {
        let socket = &self.sockets[socket.index()];
        socket.backlog.len() + socket.unacknowledged
    }

    fn buffered(&self) -> usize {
        self.sockets.iter().filter(|it| !it.is_closed).map(|it| it.backlog.len()).sum()
    }

    fn buffered_for(&self, socket: SocketId) -> usize {
        self.sockets[socket.index()].backlog.len()
    }

    fn set_allowance(&mut self, bytes: Option<usize>) {
        self.allowance = bytes;
    }

    fn is_broken(&mut self, socket: SocketId) -> bool {
        self.open(socket).is_broken
    }
}
