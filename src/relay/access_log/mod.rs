//! Gathers what the access log tells of each connection.
//!
//! The phases note what happens once or twice in a connection's life. Its traffic is counted by
//! [`Metered`], a wrapper around the driver. A worker with no access log runs without that wrapper,
//! so its messages pass no code of the journal's, not even a test of whether it is on.

mod metered;
mod record;

use std::cell::RefCell;
use std::fmt::Debug;
use std::rc::Rc;
use std::sync::Arc;

pub use self::metered::Metered;
pub use self::record::{ClosedConnection, ConnectionRecord, Failure, Origin, Tlvs, Traffic};
use super::routing::{ClientInfo, RouteCounter};
use super::{Payload, Upstream};
use crate::io::{Driver, SocketId};
use crate::stats::CloseReason;
use crate::time::Moment;
use crate::wire::Scanner;

/// Takes the records, and never waits.
pub trait RecordSink: Debug {
    /// During a drain all connections may close at once, but no new ones come.
    fn take(&mut self, record: ClosedConnection, is_draining: bool);
}

/// The default one is off, and does nothing. Connections go by their keys.
#[derive(Debug, Default)]
pub struct AccessLog(Option<Rc<RefCell<OpenRecords>>>);

/// A worker's relay and its [`Metered`] driver share it.
#[derive(Debug)]
struct OpenRecords {
    /// By key. They are boxed, so that the table's spare room is small.
    entries: Vec<Option<Box<Entry>>>,
    /// By socket: the key of each open client that has a destination.
    keys: Vec<Option<u32>>,
    recipient: Box<dyn RecordSink>,
}

#[derive(Debug)]
struct Entry {
    visit: ConnectionRecord,
    /// `None` until it has a destination, since the bytes that routes read are received again then.
    payload: Option<Payload>,
    from_client: Scanner,
    to_client: Scanner,
}

impl AccessLog {
    pub(super) fn open(&self, driver: &impl Driver, now: Moment, key: usize, client: SocketId) {
        let Some(book) = &self.0 else { return };
        *slot(&mut book.borrow_mut().entries, key) = Some(Box::new(Entry {
            visit: ConnectionRecord::new(now, driver.addresses(client).into()),
            payload: None,
            from_client: Scanner::default(),
            to_client: Scanner::default(),
        }));
    }

    pub(super) fn note_route(&self, key: usize, route: &Arc<RouteCounter>) {
        self.note(key, |entry| entry.visit.route = Some(Arc::clone(route)));
    }

    pub(super) fn note_client(&self, key: usize, info: &ClientInfo) {
        self.note(key, |Entry { visit, .. }| {
            visit.client = info.endpoints().map_or(visit.peer, |it| Origin::Tcp(it.source));
            visit.sni = info.sni().map(Box::from);
            visit.tlvs = Tlvs::keep(info.proxy_header.iter().flat_map(|header| header.tlvs()));
        });
    }

    /// Its traffic counts from here on. Echo and discard have no `upstream`.
    pub(super) fn note_arrival(
        &self,
        key: usize,
        client: SocketId,
        upstream: Option<&Arc<Upstream>>,
    ) {
        let Some(book) = &self.0 else { return };
        *slot(&mut book.borrow_mut().keys, client.index()) = Some(key as u32);
        self.note(key, |entry| {
            entry.payload = Some(upstream.map_or(Payload::Tcp, |it| it.policy.payload));
            entry.visit.upstream = upstream.cloned();
        });
    }

    pub(super) fn note_server(&self, key: usize, server: Option<usize>) {
        self.note(key, |entry| entry.visit.server = server);
    }

    pub(super) fn note_failure(&self, key: usize, failure: Option<Failure>) {
        self.note(key, |entry| entry.visit.failure = failure);
    }

    pub(super) fn close(&self, key: usize, now: Moment, reason: CloseReason, is_draining: bool) {
        let Some(book) = &self.0 else { return };
        let mut book = book.borrow_mut();
        let visit = book.entries[key].take().expect("it was opened").visit;
        book.recipient.take(ClosedConnection { visit, closed_at: now, reason }, is_draining);
    }

    fn note(&self, key: usize, write: impl FnOnce(&mut Entry)) {
        if let Some(book) = &self.0 {
            write(book.borrow_mut().entry(key).expect("it was opened"));
        }
    }
}

impl OpenRecords {
    fn entry(&mut self, key: usize) -> Option<&mut Entry> {
        self.entries.get_mut(key)?.as_deref_mut()
    }
}

fn slot<T>(table: &mut Vec<Option<T>>, index: usize) -> &mut Option<T> {
    if table.len() <= index {
        table.resize_with(index + 1, || None);
    }
    &mut table[index]
}
