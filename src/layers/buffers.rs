//! The layers' memory. A socket holds a buffer only while there are bytes in it.

use slab::Slab;

use crate::io::Chunk;

/// How much a worker keeps in buffers that are not in use.
const SPARE_BYTES_MAX: usize = 4 << 20;

/// Lent buffers take the numbers that the driver underneath leaves free.
const FIRST_LENT: u16 = Chunk::KERNEL_BUFFERS_MAX;
const LENT_MAX: usize = (u16::MAX - FIRST_LENT) as usize + 1;

/// Empty buffers that are kept for reuse.
#[derive(Debug, Default)]
pub struct SpareBuffers {
    buffers: Vec<Vec<u8>>,
    bytes: usize,
    allowance: Option<usize>,
}

impl SpareBuffers {
    /// See [`Driver::set_allowance`](crate::io::Driver::set_allowance).
    pub fn set_allowance(&mut self, bytes: Option<usize>) {
        self.allowance = bytes;
        while self.bytes > self.bytes_max() {
            self.take();
        }
    }

    pub fn take(&mut self) -> Vec<u8> {
        let buffer = self.buffers.pop().unwrap_or_default();
        self.bytes -= buffer.capacity();
        buffer
    }

    pub fn keep(&mut self, mut buffer: Vec<u8>) {
        if buffer.capacity() > 0 && self.bytes + buffer.capacity() <= self.bytes_max() {
            buffer.clear();
            self.bytes += buffer.capacity();
            self.buffers.push(buffer);
        }
    }

    /// Gives `buffer` memory if it has none.
    pub fn back<'a>(&mut self, buffer: &'a mut Vec<u8>) -> &'a mut Vec<u8> {
        if buffer.capacity() == 0 {
            *buffer = self.take();
        }
        buffer
    }

    /// Leaves `buffer` empty, and with no memory.
    pub fn reclaim(&mut self, buffer: &mut Vec<u8>) {
        self.keep(std::mem::take(buffer));
    }

    fn bytes_max(&self) -> usize {
        self.allowance.unwrap_or(SPARE_BYTES_MAX)
    }
}

/// The buffers that the caller holds as chunks.
#[derive(Debug, Default)]
pub struct LentBuffers(Slab<Vec<u8>>);

impl LentBuffers {
    /// `None` if the chunk is in a buffer of the driver underneath.
    #[inline]
    pub fn index_of(chunk: &Chunk) -> Option<usize> {
        chunk.buffer.checked_sub(FIRST_LENT).map(usize::from)
    }

    pub fn is_full(&self) -> bool {
        self.0.len() == LENT_MAX
    }

    pub fn lend(&mut self, buffer: Vec<u8>) -> Chunk {
        let length = buffer.len();
        let index = self.0.insert(buffer);
        assert!(index < LENT_MAX);
        Chunk { buffer: FIRST_LENT + index as u16, start: 0, length: length as u32 }
    }

    pub fn bytes(&self, index: usize, chunk: &Chunk) -> &[u8] {
        &self.0[index][..chunk.length()]
    }

    pub fn take_back(&mut self, index: usize) -> Vec<u8> {
        self.0.remove(index)
    }

    #[cfg(test)]
    pub fn count(&self) -> usize {
        self.0.len()
    }
}
