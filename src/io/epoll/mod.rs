//! The epoll driver, for hosts that deny io_uring.
//!
//! Each socket is registered once, edge-triggered, and remembers what it is ready for. A turn
//! connects and sends (`output`), and then waits. Each socket that has bytes is read once as its
//! event is taken (`input`). So no request goes out before its messages are counted.

mod acceptor;
mod arena;
mod input;
mod output;
mod poller;
mod socket;

use std::collections::VecDeque;
use std::io;
use std::net::{IpAddr, Shutdown};
use std::sync::Arc;
use std::time::Duration;

use self::acceptor::Acceptor;
use self::arena::Arena;
use self::poller::{Poller, Token};
use self::socket::{Key, Sockets};
use super::dial::Dial;
use super::outbox::SpareQueues;
use super::{
    Addresses, BufferPool, Chunk, Driver, DriverOptions, Errno, Event, Footprint, KernelDriver,
    Location, Owner, SetupError, SocketEvent, SocketId, Waker, listener, net,
};

pub struct Epoll {
    poller: Poller,
    arena: Arena,
    spare_queues: SpareQueues,
    acceptors: Vec<Acceptor>,
    /// epoll forgets a descriptor that is closed.
    _waker: Arc<Waker>,
    sockets: Sockets,
    /// The sockets that have something to dial or send.
    due: VecDeque<Key>,
    /// How those connects and sends went.
    news: VecDeque<(Key, SocketEvent)>,
    /// The sockets that wait to be read, longest wait first.
    line: VecDeque<Key>,
    /// How many of them were in line when this turn began.
    reads_left: usize,
    was_quiet: bool,
}

impl KernelDriver for Epoll {
    fn new(
        listeners: Vec<socket2::Socket>,
        waker: Arc<Waker>,
        _: DriverOptions,
    ) -> Result<Self, SetupError> {
        let poller = Poller::new(&waker).map_err(SetupError::Epoll)?;
        let acceptors = (0..).zip(listeners).map(|(index, it)| Acceptor::new(index, it, &poller));
        let acceptors = acceptors.collect::<Result<_, _>>().map_err(SetupError::Epoll)?;
        Ok(Self {
            poller,
            arena: Arena::new(),
            spare_queues: SpareQueues::default(),
            acceptors,
            _waker: waker,
            sockets: Sockets::default(),
            due: VecDeque::new(),
            news: VecDeque::new(),
            line: VecDeque::new(),
            reads_left: 0,
            was_quiet: false,
        })
    }

    /// Every send is a plain one, so nothing is pinned and nothing is missed.
    fn pin_buffers(&mut self, _: usize) -> Footprint {
        Footprint::WHOLE
    }
}

impl BufferPool for Epoll {
    #[inline]
    fn bytes(&self, chunk: &Chunk) -> &[u8] {
        self.arena.bytes(chunk)
    }

    #[inline]
    fn release(&mut self, chunk: Chunk) {
        self.arena.release(chunk);
    }
}

impl Driver for Epoll {
    fn turn(&mut self, timeout: Duration) -> io::Result<()> {
        self.serve_due();
        assert_eq!(self.arena.held(), 0, "every chunk is sent or released before the next turn");
        self.poller.wait(self.patience().min(timeout))?;
        while let Some((token, readiness)) = self.poller.next_ready() {
            match token {
                Token::Socket(key) => self.note_readiness(key, readiness),
                Token::Listener(index) => {
                    self.acceptors.get_mut(usize::from(index)).map(Acceptor::note_clients);
                }
                Token::Wake => {}
            }
        }
        self.serve_due();
        self.acceptors.iter_mut().for_each(Acceptor::begin_turn);
        self.reads_left = self.line.len();
        self.was_quiet = self.poller.found_nothing() && !self.patience().is_zero();
        Ok(())
    }

    #[inline]
    fn next_event(&mut self) -> Option<Event> {
        self.next_news().or_else(|| self.next_read()).or_else(|| self.next_client())
    }

    /// Nothing is ever on its way: what has not been told is still in the kernel's sockets.
    fn is_behind(&mut self) -> bool {
        false
    }

    fn was_quiet(&self) -> bool {
        self.was_quiet
    }

    fn stop_accepting(&mut self) -> Vec<SocketId> {
        let queued = listener::numbered(self.acceptors.drain(..).map(Acceptor::stop).collect());
        queued.filter_map(|(listener, fd)| self.insert_client(listener, fd).ok()).collect()
    }

    fn adopt(&mut self, socket: SocketId, owner: Owner) {
        self.sockets[socket].owner = owner;
    }

    fn connect(&mut self, address: Location, source: Option<IpAddr>, owner: Owner) -> SocketId {
        let socket = self.sockets.insert();
        socket.owner = owner;
        socket.dial = Some(Dial::new(&address, source));
        socket.mark_due(&mut self.due);
        socket.key.id
    }

    fn resume(&mut self, socket: SocketId) {
        let socket = &mut self.sockets[socket];
        socket.input.is_wanted = true;
        socket.line_up(&mut self.line);
    }

    fn pause(&mut self, socket: SocketId) {
        self.sockets[socket].input.is_wanted = false;
    }

    #[inline]
    fn send(&mut self, socket: SocketId, chunk: Chunk) -> usize {
        let socket = &mut self.sockets[socket];
        socket.outbox.push(chunk, &mut self.arena);
        socket.mark_due(&mut self.due);
        socket.outbox.backlog()
    }

    #[inline]
    fn write(&mut self, socket: SocketId, bytes: &[u8]) -> usize {
        let socket = &mut self.sockets[socket];
        socket.outbox.write(bytes, &mut self.spare_queues);
        socket.mark_due(&mut self.due);
        socket.outbox.backlog()
    }

    fn shut_down(&mut self, socket: SocketId) {
        // It fails only on a connection that is gone, which a receive or `is_broken` then reports.
        let _ = self.sockets[socket].fd().shutdown(Shutdown::Write);
    }

    fn close(&mut self, socket: SocketId) {
        let mut socket = self.sockets.remove(socket);
        if let Some(fd) = &socket.fd
            && socket.outbox.backlog() > 0
        {
            net::reset_on_close(fd);
        }
        socket.outbox.clear(&mut self.arena);
    }

    fn listener_of(&self, client: SocketId) -> usize {
        self.sockets[client].listener.into()
    }

    fn addresses(&self, socket: SocketId) -> Addresses {
        net::addresses(self.sockets[socket].fd())
    }

    fn unread(&self, socket: SocketId) -> usize {
        net::unread_bytes(self.sockets[socket].fd())
    }

    fn undelivered(&self, socket: SocketId) -> usize {
        let socket = &self.sockets[socket];
        socket.outbox.backlog() + net::unacknowledged_bytes(socket.fd())
    }

    fn is_broken(&mut self, socket: SocketId) -> bool {
        net::has_error(self.sockets[socket].fd())
    }
}

impl Epoll {
    /// How long a turn may wait. No edge comes for what is known already.
    fn patience(&self) -> Duration {
        if self.news.is_empty() && self.line.is_empty() {
            self.acceptors.iter().map(Acceptor::patience).min().unwrap_or(Duration::MAX)
        } else {
            Duration::ZERO
        }
    }

    fn next_client(&mut self) -> Option<Event> {
        let mut acceptors = (0..).zip(&mut self.acceptors);
        let (listener, fd) = acceptors.find_map(|(index, it)| Some((index, it.accept()?)))?;
        self.acceptors[usize::from(listener)].go_to_back_of_line(&self.poller);
        Some(match fd.and_then(|fd| self.insert_client(listener, fd)) {
            Ok(socket) => Event::Accepted(socket),
            Err(errno) => {
                self.acceptors[usize::from(listener)].back_off();
                Event::AcceptFailed(errno)
            }
        })
    }

    fn insert_client(&mut self, listener: u16, fd: socket2::Socket) -> Result<SocketId, Errno> {
        let socket = self.sockets.insert();
        socket.listener = listener;
        let Key { id, .. } = socket.key;
        let watched = self.poller.watch(socket.fd.insert(fd), Token::Socket(socket.key));
        watched.map(|()| id).inspect_err(|_| self.close(id))
    }
}

#[cfg(test)]
impl super::tests::Inspect for Epoll {
    fn socket_count(&self) -> usize {
        self.sockets.iter().count()
    }

    fn held_buffers(&self) -> usize {
        self.arena.held()
    }

    fn backlog(&self) -> usize {
        self.sockets.iter().map(|socket| socket.outbox.backlog()).sum()
    }

    fn is_starved(&self) -> bool {
        self.reads_left > 0
    }

    fn is_receiving(&self, socket: SocketId) -> bool {
        self.sockets[socket].input.is_wanted
    }
}
