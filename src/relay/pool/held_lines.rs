//! The whole lines of one client that have been read and cannot go on yet.

use std::collections::VecDeque;

use memchr::memchr;

use crate::time::Moment;

#[derive(Debug, Default)]
pub struct HeldLines {
    bytes: Vec<u8>,
    /// The bytes before this are done with.
    start: usize,
    /// Oldest first.
    reads: VecDeque<Read>,
}

/// Lines that were read together.
#[derive(Debug)]
struct Read {
    at: Moment,
    lines: usize,
}

impl HeldLines {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.reads.is_empty()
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
        match self.reads.back_mut() {
            Some(read) if read.at == now => read.lines += 1,
            _ => self.reads.push_back(Read { at: now, lines: 1 }),
        }
    }

    /// The oldest line, and when it was read.
    pub fn first(&self) -> Option<(&[u8], Moment)> {
        let (read, bytes) = (self.reads.front()?, &self.bytes[self.start..]);
        Some((&bytes[..=memchr(b'\n', bytes)?], read.at))
    }

    /// `length` is that of [`Self::first`].
    pub fn drop_first(&mut self, length: usize) {
        self.start += length;
        self.reads[0].lines -= 1;
        self.reads.pop_front_if(|read| read.lines == 0);
    }

    pub fn lines(&self) -> impl Iterator<Item = &[u8]> {
        self.bytes[self.start..].split_inclusive(|&byte| byte == b'\n')
    }

    pub fn release_spare_memory(&mut self) {
        if self.is_empty() {
            *self = Self::default();
        }
    }
}
