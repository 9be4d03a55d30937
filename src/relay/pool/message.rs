//! A whole message on its way through the pool, and how it is queued for a socket.

use crate::io::{Driver, SocketId};
use crate::wire::{SpelledSeq, seq_range};

/// Queues messages for sockets. It keeps the room in which a Seq is replaced.
#[derive(Debug, Default)]
pub struct MessageWriter {
    rewritten: Vec<u8>,
}

/// What [`MessageWriter::write`] has queued.
#[derive(Clone, Copy, Debug)]
pub struct Written {
    pub bytes: usize,
    /// The socket's backlog, with these bytes.
    pub backlog: usize,
}

impl MessageWriter {
    /// With a `new_seq`, that takes the place of the message's own, and no other byte changes.
    #[inline]
    pub fn write(
        &mut self,
        driver: &mut impl Driver,
        socket: SocketId,
        text: &[u8],
        new_seq: Option<SpelledSeq>,
    ) -> Written {
        let Some(seq) = new_seq else {
            return Written { bytes: text.len(), backlog: driver.write(socket, text) };
        };
        let old = seq_range(text);
        self.rewritten.clear();
        self.rewritten.extend_from_slice(&text[..old.start]);
        self.rewritten.extend_from_slice(seq.spell(&mut [0; SpelledSeq::BYTES_MAX]));
        self.rewritten.extend_from_slice(&text[old.end..]);
        Written { bytes: self.rewritten.len(), backlog: driver.write(socket, &self.rewritten) }
    }
}
