//! The way from one worker to the log's thread. Neither ever waits for the other.

use std::sync::mpsc;

use rtrb::{Consumer, Producer, PushError, RingBuffer};

use crate::output;
use crate::relay::access_log::{ClosedConnection, RecordSink};

const RECORDS_MAX: usize = 4096;

/// The worker's end of the queue of finished records.
#[derive(Debug)]
pub struct Queue {
    ring: Producer<ClosedConnection>,
    /// What a drain closes faster than it can be written. That is bounded by the connections that
    /// were open. A send takes no lock, because the other end never sleeps on the channel.
    overflow: mpsc::Sender<ClosedConnection>,
}

/// The log thread's end of that queue.
pub struct Collector {
    ring: Consumer<ClosedConnection>,
    overflow: mpsc::Receiver<ClosedConnection>,
}

pub fn pair() -> (Queue, Collector) {
    let ((producer, consumer), (sender, receiver)) =
        (RingBuffer::new(RECORDS_MAX), mpsc::channel());
    (Queue { ring: producer, overflow: sender }, Collector { ring: consumer, overflow: receiver })
}

impl Queue {
    /// Returns whether there was room.
    fn offer(&mut self, closed: ClosedConnection, is_draining: bool) -> bool {
        match self.ring.push(closed) {
            Ok(()) => true,
            Err(PushError::Full(closed)) => is_draining && self.overflow.send(closed).is_ok(),
        }
    }
}

impl RecordSink for Queue {
    fn take(&mut self, closed: ClosedConnection, is_draining: bool) {
        if !self.offer(closed, is_draining) {
            output::count_dropped_line();
        }
    }
}

impl Collector {
    pub fn next(&mut self) -> Option<ClosedConnection> {
        self.ring.pop().ok().or_else(|| self.overflow.try_recv().ok())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::relay::access_log::{ConnectionRecord, Origin};
    use crate::stats::CloseReason;
    use crate::time::Moment;

    #[test]
    fn a_full_queue_refuses_records_except_those_of_a_drain() {
        for (is_draining, kept) in [(false, RECORDS_MAX), (true, 3 * RECORDS_MAX)] {
            let (mut queue, mut collector) = pair();
            for index in 0..3 * RECORDS_MAX {
                let (record, closed_at) = (
                    ConnectionRecord::new(Moment::START, Origin::Unix),
                    Moment::from_nanos(index as i64),
                );
                let closed = ClosedConnection { record, closed_at, reason: CloseReason::Drained };
                assert_eq!(queue.offer(closed, is_draining), index < kept);
            }
            drop(queue);
            let collected = std::iter::from_fn(|| collector.next());
            assert!(collected.map(|closed| closed.closed_at.as_nanos()).eq(0..kept as i64));
        }
    }
}
