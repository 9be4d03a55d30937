//! What happens on each client's connection. The time comes in as an argument.

use std::collections::VecDeque;

use fastrand::Rng;
use foo_protocol_proxy::io::{Chunk, Event, Owner, SocketEvent, SocketId};
use foo_protocol_proxy::layers::Layering;
use foo_protocol_proxy::time::Moment;
use foo_protocol_proxy::wire::{Kind, Line, Scanner};

use super::Workload;
use super::dialler::{DialRecord, Dialler};
use super::tally::Tally;
use super::window::{Match, Request, Window};
use crate::flags::Span;

/// A client sends no further request while its socket has this much to take.
const BACKLOG_BYTES_MAX: usize = 256 << 10;

/// A connection is replaced when so many more requests than its pipeline holds have timed out on it.
const OVERDUE_MAX: usize = 1024;

pub struct Clients<'a> {
    workload: &'a Workload,
    pub tally: Tally<'a>,
    pub dialler: Dialler<'a>,
    clients: Vec<Client>,
    /// The clients that may have room for a request, in the order in which they get one.
    ready: VecDeque<Owner>,
    awaited: usize,
    has_begun: bool,
    /// Letters and an LF. Each request takes its Data from the end.
    letters: Vec<u8>,
    random: Rng,
}

#[derive(Default)]
struct Client {
    connection: Option<Connection>,
    is_in_ready: bool,
}

struct Connection {
    socket: SocketId,
    scanner: Scanner,
    window: Window,
    backlog: usize,
}

impl<'a> Clients<'a> {
    pub fn new(workload: &'a Workload, tally: Tally<'a>, count: usize, seed: usize) -> Self {
        let mut dialler = Dialler::new(workload);
        (0..count as u32).for_each(|client| dialler.dial(Owner(client)));
        let letters = (b'a'..=b'z').cycle().take(workload.data_bytes.most).chain([b'\n']);
        Self {
            workload,
            tally,
            dialler,
            clients: (0..count).map(|_| Client::default()).collect(),
            ready: VecDeque::with_capacity(count),
            awaited: 0,
            has_begun: false,
            letters: letters.collect(),
            random: Rng::with_seed(seed as u64),
        }
    }

    pub fn connected(&self) -> usize {
        self.clients.iter().filter(|client| client.connection.is_some()).count()
    }

    pub fn awaited(&self) -> usize {
        self.awaited
    }

    /// Until now no socket was read. A client that has no connection by now takes no part.
    pub fn begin(&mut self, driver: &mut impl Layering) {
        self.has_begun = true;
        self.dialler.is_persistent = true;
        let connections = self.clients.iter().filter_map(|client| client.connection.as_ref());
        connections.for_each(|connection| driver.resume(connection.socket));
    }

    /// Sends one request, if any client has room for it.
    pub fn send(&mut self, driver: &mut impl Layering, now: Moment, due: Moment) -> bool {
        while let Some(owner) = self.ready.pop_front() {
            let client = &mut self.clients[owner.0 as usize];
            client.is_in_ready = false;
            let Some(connection) =
                client.connection.as_mut().filter(|it| it.has_room(self.workload))
            else {
                continue;
            };
            let Span { least, most } = self.workload.data_bytes;
            let data = &self.letters[most - self.random.usize(least..=most)..];
            connection.write_request(driver, Request { due, sent_at: now }, data);
            self.awaited += 1;
            self.tally.at(due).sent += 1;
            self.settle(driver, now, owner);
            return true;
        }
        false
    }

    pub fn handle_event(&mut self, driver: &mut impl Layering, now: Moment, event: Event) {
        let Event::Socket(owner, event) = event else { unreachable!("there is no listener") };
        let connection = &mut self.clients[owner.0 as usize].connection;
        match (event, connection.as_mut()) {
            (SocketEvent::Connected, _) => {
                let socket = connection.insert(Connection::new(self.dialler.succeed(owner))).socket;
                if self.has_begun {
                    driver.resume(socket);
                }
            }
            (SocketEvent::ConnectFailed(error), _) => self.dialler.fail(driver, now, owner, error),
            (SocketEvent::Received(chunk), _) => self.check_replies(driver, now, owner, chunk),
            (SocketEvent::Sent { backlog, .. }, Some(connection)) => connection.backlog = backlog,
            // Replies that came before the failure are still to be read, and then the end is told.
            (SocketEvent::SendFailed, Some(connection)) => connection.backlog = usize::MAX,
            _ => {
                self.tally.dropped += 1;
                self.hang_up(driver, owner);
                self.dialler.dial_after_pause(owner, now);
            }
        }
        self.settle(driver, now, owner);
    }

    /// Gives up on the requests that were sent before `cutoff`.
    pub fn time_out(&mut self, driver: &mut impl Layering, now: Moment, cutoff: Moment) {
        for index in 0..self.clients.len() {
            let Some(connection) = &mut self.clients[index].connection else { continue };
            while let Some(request) = connection.window.time_out(cutoff) {
                self.awaited -= 1;
                self.tally.at(request.due).timed_out += 1;
            }
            self.settle(driver, now, Owner(index as u32));
        }
    }

    pub fn finish(mut self, driver: &mut impl Layering) -> (Tally<'a>, DialRecord) {
        (0..self.clients.len() as u32).for_each(|client| self.hang_up(driver, Owner(client)));
        (self.tally, self.dialler.record)
    }

    fn check_replies(
        &mut self,
        driver: &mut impl Layering,
        now: Moment,
        owner: Owner,
        chunk: Chunk,
    ) {
        let connection = self.clients[owner.0 as usize].connection.as_mut();
        let Connection { scanner, window, .. } = connection.expect("only a connection is read");
        scanner.scan(driver.bytes(&chunk), |line| {
            let Line::Message { kind: kind @ (Kind::Ack | Kind::Nak), seq: Some(seq) } = line
            else {
                return self.tally.record_wrong(line, now);
            };
            match window.answer(seq) {
                Match::Awaited(request) => {
                    self.awaited -= 1;
                    if request.sent_at < now - self.workload.timeout {
                        let counts = self.tally.at(request.due);
                        counts.timed_out += 1;
                        counts.late += 1;
                    } else {
                        self.tally.record_reply(request, kind, now);
                    }
                }
                Match::Late => self.tally.at(now).late += 1,
                Match::Unknown => self.tally.record_wrong(line, now),
            }
        });
        driver.release(chunk);
    }

    /// Lines a client up for its next request, or for its next connection.
    fn settle(&mut self, driver: &mut impl Layering, now: Moment, owner: Owner) {
        let client = &mut self.clients[owner.0 as usize];
        let Some(connection) = &client.connection else { return };
        if connection.is_used_up(self.workload) {
            self.hang_up(driver, owner);
            self.dialler.dial(owner);
            self.dialler.advance(driver, now);
        } else if connection.has_room(self.workload) && !client.is_in_ready {
            client.is_in_ready = true;
            self.ready.push_back(owner);
        }
    }

    fn hang_up(&mut self, driver: &mut impl Layering, owner: Owner) {
        let Some(connection) = self.clients[owner.0 as usize].connection.take() else { return };
        driver.close(connection.socket);
        for request in connection.window.into_awaited() {
            self.awaited -= 1;
            self.tally.at(request.due).lost += 1;
        }
    }
}

impl Connection {
    fn new(socket: SocketId) -> Self {
        Self { socket, scanner: Scanner::default(), window: Window::default(), backlog: 0 }
    }

    fn has_room(&self, workload: &Workload) -> bool {
        self.window.awaited() < workload.pipeline
            && self.backlog < BACKLOG_BYTES_MAX
            && !self.is_retiring(workload)
    }

    fn is_used_up(&self, workload: &Workload) -> bool {
        self.window.awaited() == 0 && self.is_retiring(workload)
    }

    fn is_retiring(&self, workload: &Workload) -> bool {
        Some(self.window.sent()) == workload.requests_per_connection
            || self.window.overdue() >= workload.pipeline + OVERDUE_MAX
    }

    /// `data` ends with the LF.
    fn write_request(&mut self, driver: &mut impl Layering, request: Request, data: &[u8]) {
        let seq = self.window.open(request);
        let blank: &[u8] = if data.len() > 1 { b" " } else { b"" };
        for part in [b"REQ ", itoa::Buffer::new().format(seq).as_bytes(), blank, data] {
            self.backlog = driver.write(self.socket, part);
        }
    }
}
