//! What happens during a turn: segments move, and the driver's requests are carried out.

use std::time::Duration;

use super::dice::NetworkFault;
use super::socket::{ConnectState, Receive, Send};
use super::{EndpointId, Network, Outage, ReadResult};
use crate::io::outbox::Offer;
use crate::io::{BufferPool, Errno, SocketEvent};

const ACCEPT_BACKOFF: Duration = Duration::from_millis(50);

/// A multishot receive may fill several buffers in one turn.
const READS_PER_TURN_MAX: usize = 3;

/// Something that has happened, and that the caller has yet to be told.
#[derive(Debug)]
pub(super) enum Completion {
    Accept(Result<EndpointId, Errno>),
    /// The kernel took `taken` bytes, or none ever again.
    Send {
        slot: usize,
        taken: Option<usize>,
        is_short: bool,
    },
    Other {
        slot: usize,
        event: SocketEvent,
    },
}

impl Network {
    /// Returns whether anything happened, or was put off.
    pub(super) fn run_kernel(&mut self) -> bool {
        let mut is_busy = false;
        // Where the round starts decides who gets the last buffer, and the order of the events.
        let count = self.sockets.len();
        let first = self.dice.rng.usize(..count.max(1));
        for slot in (first..count).chain(0..first) {
            if !self.sockets[slot].is_released {
                is_busy |= self.serve(slot);
            }
        }
        let now = self.stamp();
        for [near, far] in &mut self.connections {
            is_busy |= near.is_stirred | far.is_stirred;
            (near.is_stirred, far.is_stirred) = (false, false);
            is_busy |= near.transmit(far, &mut self.dice, now);
            is_busy |= far.transmit(near, &mut self.dice, now);
        }
        is_busy | self.accept() | !self.completions.is_empty()
    }

    fn serve(&mut self, slot: usize) -> bool {
        let socket = &self.sockets[slot];
        match socket.endpoint {
            _ if socket.closed.is_some() => self.release_if_quiet(slot),
            Some(endpoint) if self.dice.rng.bool() => {
                self.send_some(slot, endpoint) | self.receive_some(slot, endpoint)
            }
            Some(endpoint) => self.receive_some(slot, endpoint) | self.send_some(slot, endpoint),
            None => self.dial(slot),
        }
    }

    fn accept(&mut self) -> bool {
        if self.accept_queue.is_empty() || self.now() < self.accepts_again_at {
            return false;
        }
        while !self.dice.delays()
            && let Some(&client) = self.accept_queue.front()
        {
            if self.lacks_descriptor(NetworkFault::FailedAccept) {
                self.accepts_again_at = self.now() + ACCEPT_BACKOFF;
                self.completions.push_back(Completion::Accept(Err(Errno::MFILE)));
                break;
            }
            self.accept_queue.pop_front();
            self.completions.push_back(Completion::Accept(Ok(client)));
        }
        true
    }

    fn dial(&mut self, slot: usize) -> bool {
        let address = self.sockets[slot].dialled.expect("a client's socket has an endpoint");
        let now = self.now();
        let dial = self.sockets[slot].dial;
        self.sockets[slot].dial = match dial {
            ConnectState::Wanted if self.lacks_descriptor(NetworkFault::NoDescriptor) => {
                ConnectState::AnsweredAt(now, Err(Errno::MFILE))
            }
            ConnectState::Wanted => {
                let host = self.conditions.hosts.iter().find(|host| host.address == address);
                let host = host.expect("a connect to an address that nobody gave");
                match host.outage.as_ref().filter(|(period, _)| period.contains(&now)) {
                    None => ConnectState::AnsweredAt(now + host.handshake, Ok(())),
                    Some((_, Outage::Refuses)) => {
                        self.dice.note(NetworkFault::RefusedConnect, true);
                        ConnectState::AnsweredAt(now + host.handshake, Err(Errno::CONNREFUSED))
                    }
                    Some((_, Outage::Silent)) => {
                        self.dice.note(NetworkFault::SilentConnect, true);
                        ConnectState::Done
                    }
                }
            }
            ConnectState::AnsweredAt(due, answer) if due <= now => {
                if answer.is_ok() {
                    let near = self.new_connection();
                    self.sockets[slot].endpoint = Some(near);
                    self.dialled.push_back((address, near.other()));
                }
                let event =
                    answer.map_or_else(SocketEvent::ConnectFailed, |()| SocketEvent::Connected);
                self.complete(slot, event);
                ConnectState::Done
            }
            ConnectState::AnsweredAt(..) | ConnectState::Done => return false,
        };
        true
    }

    fn send_some(&mut self, slot: usize, endpoint: EndpointId) -> bool {
        let socket = &self.sockets[slot];
        let is_due = match socket.send {
            Send::Idle => socket.backlog() > 0,
            Send::AwaitingRoom => self[endpoint].is_writable(),
            Send::InFlight => false,
        };
        if !is_due || self.dice.delays() {
            return is_due;
        }
        let socket = &mut self.sockets[slot];
        let gathered: Vec<u8>;
        let offered = match socket.outbox.offer() {
            Offer::Private(bytes) => bytes,
            Offer::Shared(chunks) => {
                let pieces: Vec<_> = chunks.iter().map(|chunk| self.pool.bytes(chunk)).collect();
                gathered = pieces.concat();
                &gathered
            }
        };
        let near = &mut self.connections[endpoint.0 / 2][0];
        let taken = near.write(&offered[..self.dice.cut(offered.len())]);
        let is_short = taken.is_some_and(|taken| taken < offered.len());
        self.dice.note(
            if taken == Some(0) { NetworkFault::FullSocket } else { NetworkFault::ShortSend },
            is_short,
        );
        socket.send = Send::InFlight;
        socket.completions_due += 1;
        self.completions.push_back(Completion::Send { slot, taken, is_short });
        true
    }

    fn receive_some(&mut self, slot: usize, endpoint: EndpointId) -> bool {
        let socket = &mut self.sockets[slot];
        match (socket.receive, socket.is_paused) {
            (Receive::Over | Receive::Asleep, _) | (Receive::Idle, true) => return false,
            (Receive::Idle | Receive::InFlight, false) => socket.receive = Receive::InFlight,
            // The cancel may come too late for this turn's reads.
            (Receive::InFlight, true) => {
                socket.receive = Receive::Idle;
                if !self.dice.delays() {
                    return false;
                }
            }
        }
        if !self[endpoint].is_readable() {
            return false;
        }
        if !self.dice.delays() {
            for _ in 0..self.dice.rng.usize(1..=READS_PER_TURN_MAX) {
                if !self.read_once(slot, endpoint) {
                    break;
                }
            }
        }
        true
    }

    /// Returns whether another read may follow.
    fn read_once(&mut self, slot: usize, endpoint: EndpointId) -> bool {
        let is_starved = self.pool.held() == self.conditions.buffer_count;
        if self.dice.note(NetworkFault::ExhaustedBuffers, is_starved) {
            return false;
        }
        let length_max = self.conditions.buffer_bytes.min(self.allowance.unwrap_or(usize::MAX));
        let length = self.dice.cut(length_max.min(self[endpoint].unread()));
        let (event, next) = match self[endpoint].read(length) {
            ReadResult::WouldBlock => return false,
            ReadResult::Ended if self[endpoint].has_fin => {
                (SocketEvent::Ended, Some(Receive::Over))
            }
            // A send may have taken the error away, which the real drivers remember.
            ReadResult::Ended | ReadResult::Failed => {
                (SocketEvent::ReceiveFailed, Some(Receive::Over))
            }
            ReadResult::Bytes(bytes) => {
                let is_cut = self[endpoint].unread() > 0;
                self.dice.note(NetworkFault::CutRead, is_cut);
                let sleeps = !is_cut && self[endpoint].has_error() && self.dice.chance(30);
                let next =
                    self.dice.note(NetworkFault::MissedReset, sleeps).then_some(Receive::Asleep);
                (SocketEvent::Received(self.pool.chunk(&bytes)), next)
            }
        };
        self.complete(slot, event);
        next.inspect(|&next| self.sockets[slot].receive = next).is_none()
    }

    /// As in the real driver, a backlog is lost with a reset.
    fn release_if_quiet(&mut self, slot: usize) -> bool {
        let socket = &mut self.sockets[slot];
        if socket.completions_due == 0 {
            socket.is_released = true;
            let has_backlog = self.dice.note(NetworkFault::DroppedBacklog, socket.backlog() > 0);
            socket.outbox.clear(&mut self.pool, &mut self.spare_queues);
            match socket.endpoint {
                Some(endpoint) if has_backlog || socket.is_reset => self[endpoint].reset(),
                Some(endpoint) => self[endpoint].close(),
                None => {}
            }
        }
        true
    }

    fn complete(&mut self, slot: usize, event: SocketEvent) {
        self.sockets[slot].completions_due += 1;
        self.completions.push_back(Completion::Other { slot, event });
    }

    fn lacks_descriptor(&mut self, fault: NetworkFault) -> bool {
        let is_lacking = self.dice.chance(self.dice.odds.no_descriptor);
        self.dice.note(fault, is_lacking)
    }
}
