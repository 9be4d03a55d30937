//! The connections of one server thread, and the replies that they are yet to get.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::sync::Arc;
use std::time::Duration;

use foo_protocol_proxy::io::{Chunk, Driver, Event, Owner, SocketEvent, SocketId};
use foo_protocol_proxy::time::Moment;
use slab::Slab;

use super::answer::Answerer;
use super::freeze::Freeze;
use crate::flags::{Behaviour, DATA_BYTES_MAX, Faults};
use crate::lines::Lines;

/// A longer line ends its connection. The largest request that `run` sends fits.
const LINE_BYTES_MAX: usize = DATA_BYTES_MAX + 64;

/// A client is not read while more than this waits for it, held or in its socket's backlog.
const OWED_BYTES_MAX: usize = 4 << 20;

const SHUFFLE_DELAY_MAX: Duration = Duration::from_millis(1);

/// So many buffers of delayed replies are kept for reuse, if they are no larger than a page.
const SPARES_MAX: usize = 1 << 14;
const SPARE_BYTES_MAX: usize = 4096;

pub struct Service {
    behaviour: Behaviour,
    answerer: Answerer,
    freeze: Arc<Freeze>,
    clients: Slab<ServedClient>,
    /// The replies to one read, if they are not delayed.
    replies: Vec<u8>,
    held: BinaryHeap<Reverse<Held>>,
    held_so_far: u64,
    spares: Vec<Vec<u8>>,
}

/// It keeps its key until the last of its held replies is due, even if its socket is gone.
struct ServedClient {
    socket: Option<SocketId>,
    lines: Lines,
    held_bytes: usize,
    backlog: usize,
    last_due: Moment,
    freezes: bool,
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
    pub fn new(behaviour: Behaviour, faults: Faults, freeze: Arc<Freeze>, seed: u64) -> Self {
        Self {
            behaviour,
            answerer: Answerer::new(behaviour.nak_share, faults, seed),
            freeze,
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
                let client = ServedClient::new(socket, self.freeze.picks_connection());
                driver.adopt(socket, Owner(self.clients.insert(client) as u32));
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
        self.pause_or_close(driver, key);
    }

    pub fn handle_time(&mut self, driver: &mut impl Driver, now: Moment) {
        while self.next_deadline().is_some_and(|due| due <= now)
            && let Some(Reverse(Held { client: key, mut reply, .. })) = self.held.pop()
        {
            self.clients[key].held_bytes -= reply.len();
            self.clients[key].write(driver, &reply);
            self.pause_or_close(driver, key);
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
        let Behaviour { delay, out_of_order, .. } = self.behaviour;
        let client = &mut self.clients[key];
        let thaw = self.freeze.end_if_on(now).filter(|_| client.freezes);
        let is_prompt =
            delay.most.is_zero() && !out_of_order && thaw.is_none() && client.held_bytes == 0;
        let mut must_end = false;
        client.lines.split(driver.bytes(&chunk), |line| {
            must_end |= !line.ends_with(b"\n");
            if must_end {
                return;
            }
            if is_prompt {
                return must_end = self.answerer.append_reply(line, &mut self.replies).is_err();
            }
            let mut reply = self.spares.pop().unwrap_or_default();
            let result = self.answerer.append_reply(line, &mut reply);
            if result.is_err() || reply.is_empty() {
                must_end = result.is_err();
                return self.replies.append(&mut reply);
            }
            let due = thaw.unwrap_or(now) + delay.at(self.answerer.random.f64());
            client.last_due = match out_of_order {
                true => due + SHUFFLE_DELAY_MAX.mul_f64(self.answerer.random.f64()),
                false => due.max(client.last_due),
            };
            client.held_bytes += reply.len();
            self.held_so_far += 1;
            let (due, number) = (client.last_due, self.held_so_far);
            self.held.push(Reverse(Held { due, number, client: key, reply }));
        });
        driver.release(chunk);
        client.write(driver, &self.replies);
        self.replies.clear();
        // With replies yet to be sent, the driver resets the connection.
        if must_end || client.lines.is_full() {
            client.close(driver);
        }
    }

    /// After a client's FIN it still gets the replies that it is owed.
    fn pause_or_close(&mut self, driver: &mut impl Driver, key: usize) {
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

impl ServedClient {
    fn new(socket: SocketId, freezes: bool) -> Self {
        Self {
            socket: Some(socket),
            lines: Lines::new(LINE_BYTES_MAX),
            held_bytes: 0,
            backlog: 0,
            last_due: Moment::START,
            freezes,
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
