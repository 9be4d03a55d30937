//! The bytes that wait to be sent on one socket.
//!
//! They stay in the shared buffers for as long as the kernel takes all that it is offered. Once it
//! takes less, the rest is copied to a private queue, so that a slow peer holds no shared buffer.

use super::driver::{BufferPool, Chunk};

#[derive(Debug, Default)]
pub struct Outbox {
    queue: Queue,
    backlog: usize,
    /// How many bytes the send in flight was offered.
    offered: usize,
}

#[derive(Debug)]
enum Queue {
    Shared(Vec<Chunk>),
    Private(Box<PrivateQueue>),
}

impl Default for Queue {
    fn default() -> Self {
        Self::Shared(Vec::new())
    }
}

/// Two halves, because the one that the kernel reads must not move when more bytes come.
#[derive(Debug, Default)]
struct PrivateQueue {
    sending: Vec<u8>,
    sent: usize,
    waiting: Vec<u8>,
}

/// What the next send should carry. The bytes stay where they are until [`Outbox::settle`] or
/// [`Outbox::clear`], even if the outbox itself moves.
#[derive(Debug)]
pub enum Offer<'a> {
    /// This send must not wait for room.
    Shared(&'a [Chunk]),
    Private(&'a [u8]),
}

impl Outbox {
    pub fn backlog(&self) -> usize {
        self.backlog
    }

    #[inline]
    pub fn push(&mut self, chunk: Chunk, pool: &mut impl BufferPool) {
        self.backlog += chunk.length();
        match &mut self.queue {
            _ if chunk.length() == 0 => pool.release(chunk),
            Queue::Shared(chunks) => chunks.push(chunk),
            Queue::Private(queue) => queue.copy_in(chunk, 0, pool),
        }
    }

    /// Starts a send. Only one may be in flight.
    #[inline]
    pub fn offer(&mut self) -> Offer<'_> {
        assert!(self.offered == 0 && self.backlog > 0);
        match &mut self.queue {
            Queue::Shared(chunks) => {
                self.offered = self.backlog;
                Offer::Shared(chunks)
            }
            Queue::Private(queue) => {
                let bytes = queue.unsent();
                self.offered = bytes.len();
                Offer::Private(bytes)
            }
        }
    }

    /// Ends the send in flight, of which the kernel took `sent` bytes.
    #[inline]
    pub fn settle(&mut self, sent: usize, pool: &mut impl BufferPool) {
        let offered = std::mem::take(&mut self.offered);
        assert!(sent <= offered);
        self.backlog -= sent;
        match &mut self.queue {
            Queue::Private(_) if self.backlog == 0 => self.queue = Queue::default(),
            Queue::Private(queue) => queue.sent += sent,
            Queue::Shared(chunks) => {
                let sent_of_next = release_sent(chunks, sent, pool);
                if sent < offered {
                    self.queue = Queue::Private(PrivateQueue::of(chunks, sent_of_next, pool));
                }
            }
        }
    }

    /// Drops everything. The kernel must be done with the last offer.
    pub fn clear(&mut self, pool: &mut impl BufferPool) {
        if let Queue::Shared(chunks) = std::mem::take(self).queue {
            chunks.into_iter().for_each(|chunk| pool.release(chunk));
        }
    }
}

impl PrivateQueue {
    #[cold]
    fn of(chunks: &mut Vec<Chunk>, mut skip: usize, pool: &mut impl BufferPool) -> Box<Self> {
        let mut queue = Box::<Self>::default();
        for chunk in chunks.drain(..) {
            queue.copy_in(chunk, std::mem::take(&mut skip), pool);
        }
        queue
    }

    fn copy_in(&mut self, chunk: Chunk, skip: usize, pool: &mut impl BufferPool) {
        self.waiting.extend_from_slice(&pool.bytes(&chunk)[skip..]);
        pool.release(chunk);
    }

    fn unsent(&mut self) -> &[u8] {
        if self.sent == self.sending.len() {
            self.sending.clear();
            self.sent = 0;
            std::mem::swap(&mut self.sending, &mut self.waiting);
        }
        &self.sending[self.sent..]
    }
}

/// Releases the chunks that were sent whole, and returns how much of the next one was sent.
#[inline]
fn release_sent(chunks: &mut Vec<Chunk>, mut sent: usize, pool: &mut impl BufferPool) -> usize {
    let mut whole = 0;
    while let Some(rest) = chunks.get(whole).and_then(|chunk| sent.checked_sub(chunk.length())) {
        sent = rest;
        whole += 1;
    }
    chunks.drain(..whole).for_each(|chunk| pool.release(chunk));
    sent
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;

    use super::*;
    use crate::io::fake::FakePool;

    fn offered_bytes(outbox: &mut Outbox, pool: &FakePool) -> Vec<u8> {
        match outbox.offer() {
            Offer::Shared(chunks) => chunks.iter().flat_map(|it| pool.bytes(it)).copied().collect(),
            Offer::Private(bytes) => bytes.to_vec(),
        }
    }

    #[test]
    fn a_short_send_gives_back_every_shared_buffer() {
        let (mut outbox, mut pool) = (Outbox::default(), FakePool::default());
        outbox.push(pool.chunk(b"one"), &mut pool);
        outbox.push(pool.chunk(b"two"), &mut pool);
        assert_eq!(offered_bytes(&mut outbox, &pool), b"onetwo");
        outbox.settle(4, &mut pool);
        outbox.push(pool.chunk(b"three"), &mut pool);
        assert_eq!((pool.held(), outbox.backlog()), (0, 7));
        assert_eq!(offered_bytes(&mut outbox, &pool), b"wothree");

        outbox.settle(7, &mut pool);
        outbox.push(pool.chunk(b"four"), &mut pool);
        assert!(matches!(outbox.offer(), Offer::Shared([_])));
        outbox.clear(&mut pool);
        assert_eq!((pool.held(), outbox.backlog()), (0, 0));
    }

    proptest! {
        /// In each round some chunks arrive while a send is in flight, and it takes some bytes.
        #[test]
        fn what_is_sent_is_what_was_pushed(
            rounds in vec((vec(vec(any::<u8>(), 0..9), 0..4), 0..24_usize), 0..40),
        ) {
            let (mut outbox, mut pool) = (Outbox::default(), FakePool::default());
            let (mut pushed, mut sent) = (Vec::<u8>::new(), Vec::<u8>::new());
            let to_the_end = std::iter::repeat_n((Vec::new(), usize::MAX), 2);
            for (arrivals, room) in rounds.into_iter().chain(to_the_end) {
                let offer = (outbox.backlog() > 0).then(|| offered_bytes(&mut outbox, &pool));
                for bytes in arrivals {
                    outbox.push(pool.chunk(&bytes), &mut pool);
                    pushed.extend(bytes);
                }
                if let Some(offer) = offer {
                    let taken = &offer[..room.min(offer.len())];
                    outbox.settle(taken.len(), &mut pool);
                    sent.extend(taken);
                }
                prop_assert_eq!(outbox.backlog(), pushed.len() - sent.len());
            }
            prop_assert_eq!(sent, pushed);
            prop_assert_eq!(pool.held(), 0);
        }
    }
}
