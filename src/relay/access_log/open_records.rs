//! The records of a worker's open connections.

use std::fmt::Debug;

use super::record::{ClosedConnection, ConnectionRecord};
use crate::io::{Driver, SocketId};
use crate::stats::CloseReason;
use crate::time::Moment;
use crate::wire::Scanner;

/// Takes the record of each connection that closes. It must never wait.
pub trait RecordSink: Debug {
    /// During a drain all connections may close at once, but no new ones come.
    fn take(&mut self, closed: ClosedConnection, is_draining: bool);
}

/// Collects one access-log record for each connection. The default value does nothing, which is
/// what a worker has unless `--access-log` is set.
#[derive(Debug, Default)]
pub struct AccessLog {
    sink: Option<Box<dyn RecordSink>>,
    /// By the connections' keys. The records are boxed, so that the table's spare room is small.
    open: Vec<Option<Box<OpenRecord>>>,
}

#[derive(Debug)]
pub struct OpenRecord {
    pub record: ConnectionRecord,
    /// Finds the messages in what a Foo client sends once it is no longer served.
    pub unserved: Option<Scanner>,
}

impl AccessLog {
    pub fn new(sink: impl RecordSink + 'static) -> Self {
        Self { sink: Some(Box::new(sink)), open: Vec::new() }
    }

    pub fn open(&mut self, driver: &impl Driver, now: Moment, key: usize, client: SocketId) {
        if self.sink.is_some() {
            let record = ConnectionRecord::new(now, driver.addresses(client).into());
            self.open.resize_with(self.open.len().max(key + 1), || None);
            self.open[key] = Some(Box::new(OpenRecord { record, unserved: None }));
        }
    }

    /// `None` if the log is off.
    #[inline]
    pub fn get(&mut self, key: usize) -> Option<&mut OpenRecord> {
        self.open.get_mut(key)?.as_deref_mut()
    }

    /// Lets `write` change a connection's record. It is not called if the log is off.
    #[inline]
    pub fn note(&mut self, key: usize, write: impl FnOnce(&mut ConnectionRecord)) {
        if let Some(open) = self.get(key) {
            write(&mut open.record);
        }
    }

    pub fn close(&mut self, key: usize, now: Moment, reason: CloseReason, is_draining: bool) {
        if let Some(sink) = &mut self.sink {
            let record = self.open[key].take().expect("it was opened").record;
            sink.take(ClosedConnection { record, closed_at: now, reason }, is_draining);
        }
    }
}
