//! The memory that all sockets of a worker receive into and send from.
//!
//! No chunk outlives the sends of the next turn. So reads are laid end to end, and start over as
//! soon as none is held: small ones share a few warm pages, and there is no free list.

use crate::io::outbox::SharedBuffers;
use crate::io::{BufferPool, Chunk, Errno};

/// Small enough to stay in the CPU's cache between a read and its send.
const ARENA_BYTES: usize = 256 << 10;

/// What one socket may take in one turn.
const READ_BYTES_MAX: usize = 64 << 10;

/// A chunk names its start in these.
const UNIT_BYTES: usize = 64;
const _: () = assert!(ARENA_BYTES / UNIT_BYTES <= u16::MAX as usize);

pub struct Arena {
    memory: Box<[u8]>,
    used_units: u16,
    held: usize,
    read_bytes: usize,
}

impl Arena {
    pub fn new() -> Self {
        Self {
            memory: vec![0; ARENA_BYTES].into(),
            used_units: 0,
            held: 0,
            read_bytes: READ_BYTES_MAX,
        }
    }

    /// How many bytes each read asks for.
    #[inline]
    pub fn read_bytes(&self) -> usize {
        self.read_bytes
    }

    pub fn limit_reads(&mut self, bytes_max: Option<usize>) {
        self.read_bytes = bytes_max.map_or(READ_BYTES_MAX, |bytes| bytes.min(READ_BYTES_MAX));
    }

    pub fn held(&self) -> usize {
        self.held
    }

    #[inline]
    pub fn has_room(&self) -> bool {
        offset_of(self.used_units) + READ_BYTES_MAX <= ARENA_BYTES
    }

    /// Keeps what `read` puts at the start of its buffer, if anything. There must be room.
    #[inline]
    pub fn fill(
        &mut self,
        read: impl FnOnce(&mut [u8]) -> Result<usize, Errno>,
    ) -> Result<Option<Chunk>, Errno> {
        let start = self.used_units;
        let length = read(&mut self.memory[offset_of(start)..][..self.read_bytes])?;
        Ok((length > 0).then(|| {
            self.used_units += length.div_ceil(UNIT_BYTES) as u16;
            self.held += 1;
            Chunk { buffer: start, start: 0, length: length as u32 }
        }))
    }
}

impl BufferPool for Arena {
    #[inline]
    fn bytes(&self, chunk: &Chunk) -> &[u8] {
        &self.memory[offset_of(chunk.buffer)..][chunk.range()]
    }

    #[inline]
    fn release(&mut self, _: Chunk) {
        self.held -= 1;
        if self.held == 0 {
            self.used_units = 0;
        }
    }
}

impl SharedBuffers for Arena {
    #[inline]
    fn hold(&mut self, _: &Chunk) {
        self.held += 1;
    }
}

fn offset_of(unit: u16) -> usize {
    usize::from(unit) * UNIT_BYTES
}
