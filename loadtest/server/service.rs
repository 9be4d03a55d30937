//! The connections of one server thread, and the replies that they are yet to get.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::time::Duration;

use fastrand::Rng;
use foo_protocol_proxy::io::{Chunk, Driver, Event, Owner, SocketEvent, SocketId};
use foo_protocol_proxy::time::Moment;
use slab::Slab;

use super::answer::{Lines, append_reply};
use crate::flags::Manner;

/// A client is not read while more than this waits for it, held or in its socket's backlog.
const OWED_BYTES_MAX: usize = 4 << 20;

const SHUFFLE_DELAY_MAX: Duration = Duration::from_millis(1);

/// So many buffers of delayed replies are kept for reuse, if they are no larger than a page.
const SPARES_MAX: usize = 1 << 14;
const SPARE_BYTES_MAX: usize = 4096;

pub struct Service {
    manner: Manner,
    random: Rng,
    clients: Slab<Client>,
    /// The replies to one read, if they are not delayed.
    replies: Vec<u8>,
    held: BinaryHeap<Reverse<Held>>,
    held_so_far: u64,
    spares: Vec<Vec<u8>>,
}

/// It keeps its key until the last of its held replies is due, even if its socket is gone.
struct Client {
    socket: Option<SocketId>,
    lines: Lines,
    held_bytes: usize,
    backlog: usize,
    last_due: Moment,
    is_paused: bool,
    has_ended: bool,
}

#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Held {
    due: Moment,
    /// Keeps the order of replies that are due together.
    number: u64,
    client: usize,
    reply: Vec<u8>,
}

impl Service {
    pub fn new(manner: Manner, seed: u64) -> Self {
        Self {
            manner,
            random: Rng::with_seed(seed),
            clients: Slab::new(),
            replies: Vec::new(),
            held: BinaryHeap::new(),
            held_so_far: 0,
            spares: Vec::new(),
        }
    }

    pub fn handle_event(&mut self, driver: &mut impl Driver, now: Moment, event: Event) {
        let (key, event) = match event {
            Event::Socket(Owner(key), event) => (key as usize, event),
            Event::Accepted(socket) => {
                driver.adopt(socket, Owner(self.clients.insert(Client::new(socket)) as u32));
                return driver.resume(socket);
            }
            Event::AcceptFailed(_) => return,
        };
        match event {
            SocketEvent::Received(chunk) => self.answer(driver, now, key, chunk),
            SocketEvent::Sent { backlog, .. } => self.clients[key].backlog = backlog,
            SocketEvent::Ended => self.clients[key].has_ended = true,
            _ => self.clients[key].close(driver),
        }
        self.settle(driver, key);
    }

    pub fn handle_time(&mut self, driver: &mut impl Driver, now: Moment) {
        while self.next_deadline().is_some_and(|due| due <= now)
            && let Some(Reverse(Held { client: key, mut reply, .. })) = self.held.pop()
        {
            self.clients[key].held_bytes -= reply.len();
            self.clients[key].write(driver, &reply);
            self.settle(driver, key);
            if self.spares.len() < SPARES_MAX && reply.capacity() <= SPARE_BYTES_MAX {
                reply.clear();
                self.spares.push(reply);
            }
        }
    }

    pub fn next_deadline(&self) -> Option<Moment> {
        self.held.peek().map(|Reverse(held)| held.due)
    }

    fn answer(&mut self, driver: &mut impl Driver, now: Moment, key: usize, chunk: Chunk) {
        let Manner { nak_share, delay, out_of_order } = self.manner;
        let client = &mut self.clients[key];
        let split = client.lines.split(driver.bytes(&chunk), |line| {
            let is_refused = nak_share > 0.0 && self.random.f64() < nak_share;
            if delay.most.is_zero() && !out_of_order {
                return append_reply(line, is_refused, &mut self.replies);
            }
            let due = now + delay.least + (delay.most - delay.least).mul_f64(self.random.f64());
            client.last_due = match out_of_order {
                true => due + SHUFFLE_DELAY_MAX.mul_f64(self.random.f64()),
                false => due.max(client.last_due),
            };
            let mut reply = self.spares.pop().unwrap_or_default();
            append_reply(line, is_refused, &mut reply);
            client.held_bytes += reply.len();
            self.held_so_far += 1;
            let (due, number) = (client.last_due, self.held_so_far);
            self.held.push(Reverse(Held { due, number, client: key, reply }));
        });
        driver.release(chunk);
        client.write(driver, &self.replies);
        self.replies.clear();
        if split.is_err() {
            client.close(driver);
        }
    }

    /// After a client's FIN it still gets the replies that it is owed.
    fn settle(&mut self, driver: &mut impl Driver, key: usize) {
        let client = &mut self.clients[key];
        let owed_bytes = client.held_bytes + client.backlog;
        if client.has_ended && owed_bytes == 0 {
            client.close(driver);
        }
        match client.socket {
            Some(socket) if client.is_paused != (owed_bytes > OWED_BYTES_MAX) => {
                client.is_paused = !client.is_paused;
                if client.is_paused { driver.pause(socket) } else { driver.resume(socket) }
            }
            None if client.held_bytes == 0 => _ = self.clients.remove(key),
            _ => {}
        }
    }
}

impl Client {
    fn new(socket: SocketId) -> Self {
        Self {
            socket: Some(socket),
            lines: Lines::default(),
            held_bytes: 0,
            backlog: 0,
            last_due: Moment::START,
            is_paused: false,
            has_ended: false,
        }
    }

    fn write(&mut self, driver: &mut impl Driver, bytes: &[u8]) {
        if let Some(socket) = self.socket {
            self.backlog = driver.write(socket, bytes);
        }
    }

    fn close(&mut self, driver: &mut impl Driver) {
        if let Some(socket) = self.socket.take() {
            driver.close(socket);
        }
    }
}
