//! The whole lines of one client that have been read and cannot go on yet.

use std::collections::VecDeque;

use memchr::memchr;

use crate::time::Moment;

#[derive(Debug, Default)]
pub struct HeldLines {
    bytes: Vec<u8>,
    /// Where the oldest line begins. The bytes before it have been passed on.
    start: usize,
    /// Oldest first.
    arrivals: VecDeque<Arrival>,
}

/// Lines that were read together.
#[derive(Debug)]
struct Arrival {
    at: Moment,
    lines: usize,
}

impl HeldLines {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.arrivals.is_empty()
    }

    #[inline]
    pub fn bytes(&self) -> usize {
        self.bytes.len() - self.start
    }

    pub fn push(&mut self, line: &[u8], now: Moment) {
        if self.start >= self.bytes() {
            self.bytes.drain(..std::mem::take(&mut self.start));
        }
        self.bytes.extend_from_slice(line);
        match self.arrivals.back_mut() {
            Some(arrival) if arrival.at == now => arrival.lines += 1,
            _ => self.arrivals.push_back(Arrival { at: now, lines: 1 }),
        }
    }

    /// The oldest line, and when it was read.
    pub fn first(&self) -> Option<(&[u8], Moment)> {
        let (arrival, bytes) = (self.arrivals.front()?, &self.bytes[self.start..]);
        Some((&bytes[..=memchr(b'\n', bytes)?], arrival.at))
    }

    /// Drops the oldest line, whose `length` is known from [`Self::first`].
    pub fn drop_first(&mut self, length: usize) {
        self.start += length;
        self.arrivals[0].lines -= 1;
        self.arrivals.pop_front_if(|arrival| arrival.lines == 0);
    }

    pub fn lines(&self) -> impl Iterator<Item = &[u8]> {
        self.bytes[self.start..].split_inclusive(|&byte| byte == b'\n')
    }

    /// How much memory it takes, also while it is empty.
    #[inline]
    pub fn buffered(&self) -> usize {
        self.bytes.capacity() + self.arrivals.capacity() * size_of::<Arrival>()
    }

    pub fn release_spare_memory(&mut self) {
        if self.is_empty() {
            *self = Self::default();
        }
    }
}
