//! A driver that counts what each client sends and is sent, inside all layers.

use std::cell::RefCell;
use std::io;
use std::net::IpAddr;
use std::rc::Rc;
use std::time::Duration;

use super::{AccessLog, Failure, OpenRecords, RecordSink, Traffic};
use crate::io::{
    Addresses, BufferPool, Chunk, Driver, Event, Location, Owner, SocketEvent, SocketId,
};
use crate::layers::{Layer, Layering, StreamEnd};
use crate::relay::Payload;
use crate::relay::side::Side;
use crate::stats::HandshakeFailure;
use crate::tls;
use crate::wire::{Line, Scanner};

#[derive(Debug)]
pub struct Metered<D> {
    pub(in crate::relay) driver: D,
    book: Rc<RefCell<OpenRecords>>,
}

impl<D: Layering> Metered<D> {
    /// The journal is for the relay that is to use this driver.
    pub fn new(driver: D, recipient: impl RecordSink + 'static) -> (Self, AccessLog) {
        let book =
            OpenRecords { entries: Vec::new(), keys: Vec::new(), recipient: Box::new(recipient) };
        let book = Rc::new(RefCell::new(book));
        (Self { driver, book: Rc::clone(&book) }, AccessLog(Some(book)))
    }

    /// A shared connection's label lies beyond all keys.
    fn count_received(&self, owner: Owner, bytes: &[u8]) {
        if let (key, Side::Client) = Side::of_owner(owner)
            && let Some(entry) = self.book.borrow_mut().entry(key)
        {
            count(&mut entry.visit.from_client, &mut entry.from_client, entry.payload, bytes);
        }
    }

    fn count_sent(&self, socket: SocketId, bytes: &[u8]) {
        let mut book = self.book.borrow_mut();
        if let Some(&Some(key)) = book.keys.get(socket.index())
            && let Some(entry) = book.entry(key as usize)
        {
            count(&mut entry.visit.to_client, &mut entry.to_client, entry.payload, bytes);
        }
    }

    /// The socket's number may be another's before its connection ends. And this is the last chance
    /// to learn of a layer that failed after its handshake.
    fn stop_counting(&self, socket: SocketId) {
        let mut book = self.book.borrow_mut();
        if let Some(key) = book.keys.get_mut(socket.index()).and_then(Option::take)
            && let Some(failure) = self.driver.failure(socket)
            && let Some(entry) = book.entry(key as usize)
        {
            entry.visit.failure = Some(Failure::Handshake(failure));
        }
    }
}

impl<D: Layering> BufferPool for Metered<D> {
    fn bytes(&self, chunk: &Chunk) -> &[u8] {
        self.driver.bytes(chunk)
    }

    fn release(&mut self, chunk: Chunk) {
        self.driver.release(chunk);
    }
}

impl<D: Layering> Driver for Metered<D> {
    fn turn(&mut self, timeout: Duration) -> io::Result<()> {
        self.driver.turn(timeout)
    }

    fn next_event(&mut self) -> Option<Event> {
        let event = self.driver.next_event()?;
        if let Event::Socket(owner, SocketEvent::Received(chunk)) = &event {
            self.count_received(*owner, self.driver.bytes(chunk));
        }
        Some(event)
    }

    fn is_behind(&mut self) -> bool {
        self.driver.is_behind()
    }

    fn was_quiet(&self) -> bool {
        self.driver.was_quiet()
    }

    fn stop_accepting(&mut self) -> Vec<SocketId> {
        self.driver.stop_accepting()
    }

    fn adopt(&mut self, socket: SocketId, owner: Owner) {
        self.driver.adopt(socket, owner);
    }

    fn connect(&mut self, address: Location, source: Option<IpAddr>, owner: Owner) -> SocketId {
        self.driver.connect(address, source, owner)
    }

    fn resume(&mut self, socket: SocketId) {
        self.driver.resume(socket);
    }

    fn pause(&mut self, socket: SocketId) {
        self.driver.pause(socket);
    }

    fn send(&mut self, socket: SocketId, chunk: Chunk) -> usize {
        self.count_sent(socket, self.driver.bytes(&chunk));
        self.driver.send(socket, chunk)
    }

    fn write(&mut self, socket: SocketId, bytes: &[u8]) -> usize {
        self.count_sent(socket, bytes);
        self.driver.write(socket, bytes)
    }

    fn shut_down(&mut self, socket: SocketId) {
        self.driver.shut_down(socket);
    }

    fn close(&mut self, socket: SocketId) {
        self.stop_counting(socket);
        self.driver.close(socket);
    }

    fn listener_of(&self, client: SocketId) -> usize {
        self.driver.listener_of(client)
    }

    fn addresses(&self, socket: SocketId) -> Addresses {
        self.driver.addresses(socket)
    }

    fn unread(&self, socket: SocketId) -> usize {
        self.driver.unread(socket)
    }

    fn undelivered(&self, socket: SocketId) -> usize {
        self.driver.undelivered(socket)
    }

    fn is_broken(&mut self, socket: SocketId) -> bool {
        self.driver.is_broken(socket)
    }
}

impl<D: Layering> Layering for Metered<D> {
    fn put_back(&mut self, socket: SocketId, owner: Owner, bytes: &[u8], end: Option<StreamEnd>) {
        self.driver.put_back(socket, owner, bytes, end);
    }

    fn wrap(&mut self, socket: SocketId, owner: Owner, layer: Layer) {
        self.driver.wrap(socket, owner, layer);
    }

    fn has_last_words(&self) -> bool {
        self.driver.has_last_words()
    }

    fn tls_facts(&self, socket: SocketId) -> Option<tls::Facts> {
        self.driver.tls_facts(socket)
    }

    fn forwarded_for(&self, socket: SocketId) -> Option<&str> {
        self.driver.forwarded_for(socket)
    }

    fn failure(&self, socket: SocketId) -> Option<HandshakeFailure> {
        self.driver.failure(socket)
    }
}

fn count(traffic: &mut Traffic, scanner: &mut Scanner, payload: Option<Payload>, bytes: &[u8]) {
    let Some(payload) = payload else { return };
    traffic.bytes += bytes.len() as u64;
    if payload == Payload::Foo {
        scanner.scan(bytes, |line| {
            traffic.messages += u64::from(matches!(line, Line::Message { .. }))
        });
    }
}
