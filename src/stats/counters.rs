//! The numbers that one worker writes and the control thread reads.

use std::io;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicI32, AtomicI64, AtomicU64};
use std::time::Duration;

use enum_map::EnumMap;

use super::counts::Count;
use super::latency::{BUCKET_COUNT, Bucket, Latencies};
use super::reasons::{CloseReason, DetectionFailure};
use super::totals::Totals;
use crate::time::Moment;
use crate::wire::HandshakeFailure;

/// One worker's counters. Only that worker may call the methods that write. Each write is visible at
/// once, so whatever a peer has received is already counted. The alignment keeps other data off
/// these cache lines, and off the neighbouring lines that the CPU prefetches.
#[derive(Debug)]
#[repr(align(128))]
pub struct WorkerCounters {
    counts: EnumMap<Count, Counter>,
    closed: EnumMap<CloseReason, Counter>,
    detection_failures: EnumMap<DetectionFailure, Counter>,
    handshake_failures: EnumMap<HandshakeFailure, Counter>,
    last_turn_nanos: AtomicI64,
    connect_errno: AtomicI32,
    accept_errno: AtomicI32,
    latency_samples: Counter,
    latency_buckets: [Counter; BUCKET_COUNT],
}

impl Default for WorkerCounters {
    fn default() -> Self {
        Self {
            counts: EnumMap::default(),
            closed: EnumMap::default(),
            detection_failures: EnumMap::default(),
            handshake_failures: EnumMap::default(),
            last_turn_nanos: AtomicI64::default(),
            connect_errno: AtomicI32::default(),
            accept_errno: AtomicI32::default(),
            latency_samples: Counter::default(),
            latency_buckets: std::array::from_fn(|_| Counter::default()),
        }
    }
}

/// The worker's side.
impl WorkerCounters {
    #[inline]
    pub fn add(&self, count: Count, amount: u64) {
        self.counts[count].add(amount);
    }

    #[inline]
    pub fn record_latency(&self, latency: Duration) {
        self.record_latencies(latency, 1);
    }

    #[inline]
    pub fn record_latencies(&self, latency: Duration, samples: u64) {
        self.latency_buckets[Bucket::of(latency).index()].add(samples);
        self.latency_samples.add(samples);
    }

    pub fn record_close(&self, reason: CloseReason) {
        self.closed[reason].add(1);
    }

    pub fn record_detection_failure(&self, failure: DetectionFailure) {
        self.detection_failures[failure].add(1);
    }

    pub fn record_handshake_failure(&self, failure: HandshakeFailure) {
        self.handshake_failures[failure].add(1);
    }

    pub fn record_connect_error(&self, errno: i32) {
        self.connect_errno.store(errno, Relaxed);
    }

    pub fn record_accept_error(&self, errno: i32) {
        self.accept_errno.store(errno, Relaxed);
        self.add(Count::AcceptFailures, 1);
    }

    pub fn record_turn(&self, now: Moment) {
        self.last_turn_nanos.store(now.as_nanos(), Relaxed);
    }

    /// A worker that has finished its drain takes no more turns, and is not stalled.
    pub fn record_exit(&self) {
        self.last_turn_nanos.store(i64::MAX, Relaxed);
    }
}

/// The control thread's side.
impl WorkerCounters {
    pub fn totals(&self) -> Totals {
        // Closes are read first, so that they never outnumber the connections.
        let closed = EnumMap::from_fn(|reason| self.closed[reason].get());
        Totals { closed, counts: EnumMap::from_fn(|count| self.counts[count].get()) }
    }

    pub fn detection_failures(&self, failure: DetectionFailure) -> u64 {
        self.detection_failures[failure].get()
    }

    pub fn handshake_failures(&self, failure: HandshakeFailure) -> u64 {
        self.handshake_failures[failure].get()
    }

    pub fn last_turn(&self) -> Moment {
        Moment::from_nanos(self.last_turn_nanos.load(Relaxed))
    }

    pub fn last_connect_error(&self) -> io::Error {
        io::Error::from_raw_os_error(self.connect_errno.load(Relaxed))
    }

    pub fn last_accept_error(&self) -> io::Error {
        io::Error::from_raw_os_error(self.accept_errno.load(Relaxed))
    }

    /// Every sample of this run.
    pub(super) fn latencies(&self) -> impl Iterator<Item = (Bucket, u64)> {
        Bucket::all().zip(self.latency_buckets.iter().map(Counter::get))
    }

    /// The samples recorded since the last call with this cursor.
    pub(super) fn new_latencies(&self, cursor: &mut LatencyCursor) -> Latencies {
        let samples = self.latency_samples.get();
        if samples == std::mem::replace(&mut cursor.samples, samples) {
            return Latencies::default();
        }
        let buckets = Bucket::all().zip(&self.latency_buckets).zip(&mut cursor.buckets);
        buckets
            .map(|((bucket, counter), seen)| {
                let count = counter.get();
                (bucket, count - std::mem::replace(seen, count))
            })
            .collect()
    }
}

/// How far the reader has got in one worker's latency buckets.
#[derive(Debug)]
pub(super) struct LatencyCursor {
    samples: u64,
    buckets: Vec<u64>,
}

impl Default for LatencyCursor {
    fn default() -> Self {
        Self { samples: 0, buckets: vec![0; BUCKET_COUNT] }
    }
}

/// A number that one thread adds to, and any thread reads.
#[derive(Debug, Default)]
pub struct Counter(AtomicU64);

impl Counter {
    /// With one writer, a load and a store do the work of a locked add.
    #[inline]
    pub fn add(&self, amount: u64) {
        self.0.store(self.0.load(Relaxed) + amount, Release);
    }

    pub fn get(&self) -> u64 {
        self.0.load(Acquire)
    }
}
