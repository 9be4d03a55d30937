//! Numbers that one thread writes, and any thread reads. With one writer, a load and a store do the
//! work of a locked add.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

/// A number that only grows.
#[derive(Debug, Default)]
pub struct Counter(AtomicU64);

/// A number that rises and falls.
#[derive(Debug, Default)]
pub struct Gauge(AtomicU64);

impl Counter {
    #[inline]
    pub fn add(&self, amount: u64) {
        self.0.store(self.0.load(Relaxed) + amount, Release);
    }

    pub fn get(&self) -> u64 {
        self.0.load(Acquire)
    }
}

impl Gauge {
    #[inline]
    pub fn add(&self, amount: u64) {
        self.set(self.0.load(Relaxed) + amount);
    }

    #[inline]
    pub fn subtract(&self, amount: u64) {
        self.set(self.0.load(Relaxed) - amount);
    }

    #[inline]
    pub fn set(&self, value: u64) {
        self.0.store(value, Release);
    }

    pub fn get(&self) -> u64 {
        self.0.load(Acquire)
    }
}
