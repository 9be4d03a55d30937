//! The bytes that wait to be sent on one socket.
//!
//! Chunks stay in the shared buffers for as long as the kernel takes all that it is offered. Once it
//! takes less, the rest is copied to a private queue, so that a slow peer holds no shared buffer.
//! Bytes that were never in a chunk go to that queue too.

use std::ops::Range;

use smallvec::SmallVec;

use super::driver::{BufferPool, Chunk, Errno, SocketEvent};

/// How much memory a driver keeps in queues that no socket is using.
const SPARE_BYTES_MAX: usize = 4 << 20;

/// A queue doubles up to this size, and then grows by a quarter. Unused room counts against the
/// memory budget.
const DOUBLING_BYTES_MAX: usize = 4 << 10;

/// Fewer bytes than this are copied, which costs less than another slice in the send.
pub const UNCOPIED_BYTES_MIN: usize = 8 << 10;

/// A pool whose buffers can be held by several chunks at once.
pub trait SharedBuffers: BufferPool {
    /// Keeps the chunk's buffer until one more chunk in it has been released.
    fn hold(&mut self, chunk: &Chunk);
}

/// The chunks that wait for a send. Nearly always there is one, and two fit in the room that a
/// `Vec` would take.
type Chunks = SmallVec<[Chunk; 2]>;

#[derive(Debug, Default)]
pub struct Outbox {
    /// These leave first.
    chunks: Chunks,
    /// Never empty.
    private: Option<Box<PrivateQueue>>,
    backlog: usize,
    /// How many bytes the send in flight was offered.
    offered: usize,
}

/// A socket's own copy of its unsent bytes. It has two halves, because the one that the kernel
/// reads must not move when more bytes come.
#[derive(Debug, Default)]
struct PrivateQueue {
    sending: Vec<u8>,
    sent: usize,
    waiting: Vec<u8>,
    /// Its part of [`SpareQueues::buffered`].
    counted: usize,
}

/// Emptied private queues, and a tally of those in use. With the spare ones an idle socket holds no
/// queue, and a busy one allocates none.
#[derive(Debug, Default)]
pub struct SpareQueues {
    #[expect(clippy::vec_box, reason = "the box is one of the allocations that are kept")]
    queues: Vec<Box<PrivateQueue>>,
    bytes: usize,
    buffered: usize,
    allowance: Option<usize>,
}

/// What the next send should carry. The bytes stay where they are until [`Outbox::finish_send`] or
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

    /// How much memory its private queue takes.
    pub fn buffered(&self) -> usize {
        self.private.as_ref().map_or(0, |queue| queue.counted)
    }

    #[inline]
    pub fn push(&mut self, chunk: Chunk, pool: &mut impl BufferPool, spares: &mut SpareQueues) {
        self.backlog += chunk.length();
        match &mut self.private {
            None if chunk.length() > 0 => return self.chunks.push(chunk),
            None => {}
            Some(queue) => queue.append(pool.bytes(&chunk), spares),
        }
        pool.release(chunk);
    }

    #[inline(always)]
    pub fn write(&mut self, bytes: &[u8], spares: &mut SpareQueues) {
        if !bytes.is_empty() {
            self.backlog += bytes.len();
            self.private.get_or_insert_with(|| spares.take()).append(bytes, spares);
        }
    }

    /// See [`Driver::send_part`](super::Driver::send_part).
    #[inline(always)]
    pub fn push_part(
        &mut self,
        chunk: &Chunk,
        part: Range<usize>,
        pool: &mut impl SharedBuffers,
        spares: &mut SpareQueues,
    ) {
        assert!(part.end <= chunk.length());
        let is_shared = part.len() >= UNCOPIED_BYTES_MIN && self.private.is_none();
        let start = u16::try_from(chunk.range().start + part.start).ok().filter(|_| is_shared);
        let Some(start) = start else { return self.write(&pool.bytes(chunk)[part], spares) };
        self.share(Chunk { buffer: chunk.buffer, start, length: part.len() as u32 }, pool);
    }

    /// See [`Driver::write_buffer`](super::Driver::write_buffer). While memory is short it copies,
    /// since the buffer may have much unused room.
    pub fn write_buffer(&mut self, buffer: &mut Vec<u8>, spares: &mut SpareQueues) {
        let is_free = self.private.as_ref().is_none_or(|queue| queue.waiting.is_empty());
        if buffer.len() < UNCOPIED_BYTES_MIN || !is_free || spares.allowance.is_some() {
            return self.write(buffer, spares);
        }
        self.backlog += buffer.len();
        let queue = self.private.get_or_insert_with(|| spares.take());
        std::mem::swap(&mut queue.waiting, buffer);
        spares.count(queue, queue.allocated_bytes());
    }

    /// Starts a send. Only one may be in flight.
    #[inline]
    pub fn offer(&mut self) -> Offer<'_> {
        assert!(self.offered == 0 && self.backlog > 0);
        if let Some(queue) = &mut self.private
            && self.chunks.is_empty()
        {
            let bytes = queue.unsent();
            self.offered = bytes.len();
            return Offer::Private(bytes);
        }
        self.offered = self.chunks.iter().map(Chunk::length).sum();
        Offer::Shared(&self.chunks)
    }

    /// Ends the send in flight, of which the kernel took `sent` bytes.
    #[inline]
    pub fn finish_send(
        &mut self,
        sent: usize,
        pool: &mut impl BufferPool,
        spares: &mut SpareQueues,
    ) {
        let offered = std::mem::take(&mut self.offered);
        assert!(sent <= offered);
        self.backlog -= sent;
        if !self.chunks.is_empty() {
            let sent_of_next = release_sent(&mut self.chunks, sent, pool);
            if sent < offered {
                self.move_chunks_to_queue(sent_of_next, pool, spares);
            }
        } else if let Some(emptied) = self.private.take_if(|_| self.backlog == 0) {
            spares.keep(emptied);
        } else if let Some(queue) = &mut self.private {
            queue.sent += sent;
            if spares.allowance.is_some() {
                queue.free_sent(spares);
            }
        }
    }

    /// Ends the send in flight with the kernel's answer, and returns what to tell of it.
    #[inline]
    pub fn complete_send(
        &mut self,
        result: Result<usize, Errno>,
        zero_copy: bool,
        pool: &mut impl BufferPool,
        spares: &mut SpareQueues,
    ) -> Option<SocketEvent> {
        match result {
            Ok(sent) => {
                self.finish_send(sent, pool, spares);
                Some(SocketEvent::Sent { backlog: self.backlog, zero_copy })
            }
            Err(Errno::AGAIN | Errno::INTR) => {
                self.finish_send(0, pool, spares);
                None
            }
            Err(_) => {
                self.clear(pool, spares);
                Some(SocketEvent::SendFailed)
            }
        }
    }

    /// Drops everything. The kernel must be done with the last offer.
    pub fn clear(&mut self, pool: &mut impl BufferPool, spares: &mut SpareQueues) {
        self.write_off(spares);
        std::mem::take(self).chunks.into_iter().for_each(|chunk| pool.release(chunk));
    }

    /// Takes a closed socket's queue out of the tally, though a send in flight may keep it for
    /// another turn. Otherwise more clients would be closed to free the same memory.
    pub fn write_off(&mut self, spares: &mut SpareQueues) {
        if let Some(queue) = &mut self.private {
            spares.count(queue, 0);
        }
    }

    /// Queues a `part` whose buffer the caller holds.
    fn share(&mut self, part: Chunk, pool: &mut impl SharedBuffers) {
        let Chunk { buffer, start, length } = part;
        self.backlog += part.length();
        match self.chunks.last_mut() {
            // Neighbours are joined, since only a single chunk can be sent with zero copy.
            Some(last)
                if self.offered == 0
                    && (last.buffer, last.range().end) == (buffer, start.into()) =>
            {
                last.length += length;
            }
            _ => {
                pool.hold(&part);
                self.chunks.push(part);
            }
        }
    }

    /// They go ahead of what waits there. The other half is free, since chunks are offered first.
    #[cold]
    fn move_chunks_to_queue(
        &mut self,
        mut skip: usize,
        pool: &mut impl BufferPool,
        spares: &mut SpareQueues,
    ) {
        let queue = self.private.get_or_insert_with(|| spares.take());
        make_room(&mut queue.sending, self.backlog);
        for chunk in self.chunks.drain(..) {
            queue.sending.extend_from_slice(&pool.bytes(&chunk)[std::mem::take(&mut skip)..]);
            pool.release(chunk);
        }
        queue.sending.append(&mut queue.waiting);
        std::mem::swap(&mut queue.sending, &mut queue.waiting);
        spares.count(queue, queue.allocated_bytes());
    }
}

impl PrivateQueue {
    #[inline]
    fn append(&mut self, bytes: &[u8], spares: &mut SpareQueues) {
        make_room(&mut self.waiting, bytes.len());
        self.waiting.extend_from_slice(bytes);
        spares.count(self, self.allocated_bytes());
    }

    /// Frees what has been sent, once that is more than the rest, which has to be moved for it.
    #[cold]
    fn free_sent(&mut self, spares: &mut SpareQueues) {
        if self.sent > self.sending.len() / 2 {
            self.sending = self.sending[std::mem::take(&mut self.sent)..].to_vec();
            spares.count(self, self.allocated_bytes());
        }
    }

    fn unsent(&mut self) -> &[u8] {
        if self.sent == self.sending.len() {
            self.sending.clear();
            self.sent = 0;
            std::mem::swap(&mut self.sending, &mut self.waiting);
        }
        &self.sending[self.sent..]
    }

    fn allocated_bytes(&self) -> usize {
        size_of::<Self>() + self.sending.capacity() + self.waiting.capacity()
    }
}

impl SpareQueues {
    /// How much memory the queues of open sockets take.
    pub fn buffered(&self) -> usize {
        self.buffered
    }

    /// See [`Driver::set_allowance`](super::Driver::set_allowance).
    pub fn set_allowance(&mut self, bytes: Option<usize>) {
        self.allowance = bytes;
        while self.bytes > self.bytes_max() {
            self.take();
        }
    }

    #[inline]
    fn bytes_max(&self) -> usize {
        self.allowance.unwrap_or(SPARE_BYTES_MAX)
    }

    #[inline]
    fn count(&mut self, queue: &mut PrivateQueue, bytes: usize) {
        self.buffered = self.buffered + bytes - std::mem::replace(&mut queue.counted, bytes);
    }

    #[inline]
    fn take(&mut self) -> Box<PrivateQueue> {
        self.queues.pop().inspect(|queue| self.bytes -= queue.allocated_bytes()).unwrap_or_default()
    }

    #[inline]
    fn keep(&mut self, mut queue: Box<PrivateQueue>) {
        self.count(&mut queue, 0);
        if self.bytes + queue.allocated_bytes() <= self.bytes_max() {
            self.bytes += queue.allocated_bytes();
            // The half that was just sent is the warm one, and the next to be written.
            std::mem::swap(&mut queue.sending, &mut queue.waiting);
            queue.waiting.clear();
            queue.sent = 0;
            self.queues.push(queue);
        }
    }
}

#[inline]
fn make_room(half: &mut Vec<u8>, more: usize) {
    let (needed, capacity) = (half.len() + more, half.capacity());
    if needed > capacity {
        let step = if capacity < DOUBLING_BYTES_MAX { capacity } else { capacity / 4 };
        half.reserve_exact(needed.max(capacity + step) - half.len());
    }
}

/// Releases the chunks that were sent whole, and returns how much of the next one was sent.
#[inline]
fn release_sent(chunks: &mut Chunks, mut sent: usize, pool: &mut impl BufferPool) -> usize {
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
    use crate::testing::fake_driver::FakePool;

    fn offered_bytes(outbox: &mut Outbox, pool: &FakePool) -> Vec<u8> {
        match outbox.offer() {
            Offer::Shared(chunks) => chunks.iter().flat_map(|it| pool.bytes(it)).copied().collect(),
            Offer::Private(bytes) => bytes.to_vec(),
        }
    }

    #[test]
    fn a_short_send_gives_back_every_shared_buffer() {
        let (mut outbox, mut pool, mut spares) = <(Outbox, FakePool, SpareQueues)>::default();
        outbox.push(pool.chunk(b"one"), &mut pool, &mut spares);
        outbox.push(pool.chunk(b"two"), &mut pool, &mut spares);
        assert_eq!(offered_bytes(&mut outbox, &pool), b"onetwo");
        outbox.finish_send(4, &mut pool, &mut spares);
        outbox.push(pool.chunk(b"three"), &mut pool, &mut spares);
        assert_eq!((pool.held(), outbox.backlog()), (0, 7));
        assert_eq!(offered_bytes(&mut outbox, &pool), b"wothree");

        outbox.finish_send(7, &mut pool, &mut spares);
        outbox.push(pool.chunk(b"four"), &mut pool, &mut spares);
        assert!(matches!(outbox.offer(), Offer::Shared([_])));
        outbox.clear(&mut pool, &mut spares);
        assert_eq!((pool.held(), outbox.backlog()), (0, 0));
    }

    #[test]
    fn large_parts_stay_in_their_buffer_and_neighbours_are_joined_between_sends() {
        const PART: usize = UNCOPIED_BYTES_MIN;
        let (mut outbox, mut pool, mut spares) = <(Outbox, FakePool, SpareQueues)>::default();
        let bytes: Vec<_> = (0..5 * PART).map(|index| (index % 251) as u8).collect();
        let chunk = pool.chunk(&bytes);
        outbox.push_part(&chunk, 1..PART + 1, &mut pool, &mut spares);
        outbox.push_part(&chunk, PART + 1..3 * PART, &mut pool, &mut spares);
        assert!(offered_bytes(&mut outbox, &pool) == bytes[1..3 * PART]);
        outbox.push_part(&chunk, 3 * PART..4 * PART, &mut pool, &mut spares);
        assert_eq!((outbox.chunks.len(), outbox.buffered()), (2, 0));
        outbox.push_part(&chunk, 4 * PART..4 * PART + 5, &mut pool, &mut spares);
        pool.release(chunk);
        outbox.finish_send(7, &mut pool, &mut spares);
        assert_eq!(pool.held(), 0);
        assert!(offered_bytes(&mut outbox, &pool) == bytes[8..4 * PART + 5]);
    }

    #[test]
    fn a_large_buffer_is_taken_over_and_counted_unless_bytes_wait_ahead_of_it() {
        let (mut outbox, pool, mut spares) = <(Outbox, FakePool, SpareQueues)>::default();
        let [mut first, mut second] = [1, 2].map(|byte| vec![byte; UNCOPIED_BYTES_MIN]);
        let expected = [&first[..], &second].concat();
        outbox.write_buffer(&mut first, &mut spares);
        assert!(first.is_empty() && spares.buffered() > UNCOPIED_BYTES_MIN);
        outbox.write_buffer(&mut second, &mut spares);
        assert!(offered_bytes(&mut outbox, &pool) == expected);
    }

    #[test]
    fn emptied_queues_are_kept_up_to_a_limit() {
        let (mut pool, mut spares) = <(FakePool, SpareQueues)>::default();
        let mut outboxes: Vec<_> = (0..8).map(|_| Outbox::default()).collect();
        outboxes.iter_mut().for_each(|outbox| outbox.write(&vec![0; 1 << 20], &mut spares));
        for outbox in &mut outboxes {
            outbox.offer();
            outbox.finish_send(1 << 20, &mut pool, &mut spares);
        }
        assert_eq!(spares.queues.len(), 3);
        outboxes[0].write(b"again", &mut spares);
        assert_eq!(offered_bytes(&mut outboxes[0], &pool), b"again");
        assert_eq!(spares.queues.len(), 2);
    }

    #[test]
    fn a_large_queue_takes_at_most_a_quarter_more_than_its_bytes() {
        let (mut outbox, mut pool, mut spares) = <(Outbox, FakePool, SpareQueues)>::default();
        for _ in 0..100 {
            outbox.write(&[0; 10_000], &mut spares);
            let bytes = spares.buffered() - size_of::<PrivateQueue>();
            assert!((outbox.backlog()..=outbox.backlog() * 5 / 4).contains(&bytes));
        }
        outbox.write_off(&mut spares);
        assert_eq!(spares.buffered(), 0);
        outbox.clear(&mut pool, &mut spares);
        assert_eq!(spares.buffered(), 0);
    }

    #[test]
    fn while_memory_is_short_sent_bytes_and_spare_queues_are_freed() {
        let (mut outbox, mut pool, mut spares) = <(Outbox, FakePool, SpareQueues)>::default();
        outbox.write(&vec![0; 100_000], &mut spares);
        spares.keep(Box::new(PrivateQueue { sending: vec![0; 5000], ..Default::default() }));
        spares.set_allowance(Some(4096));
        assert_eq!(spares.queues.len(), 0);
        outbox.offer();
        outbox.finish_send(90_000, &mut pool, &mut spares);
        assert_eq!(spares.buffered(), 10_000 + size_of::<PrivateQueue>());
        outbox.offer();
        outbox.finish_send(10_000, &mut pool, &mut spares);
        assert_eq!((spares.buffered(), spares.queues.len()), (0, 0));
    }

    proptest! {
        /// In each round chunks and plain bytes arrive while a send is in flight, and it takes some.
        #[test]
        fn what_is_sent_is_what_was_pushed(
            rounds in vec((vec((vec(any::<u8>(), 0..9), 0..4), 0..4), 0..24_usize), 0..40),
            allowance in proptest::option::of(0..200_usize),
        ) {
            let (mut outbox, mut pool, mut spares) = <(Outbox, FakePool, SpareQueues)>::default();
            spares.set_allowance(allowance);
            let (mut pushed, mut sent) = (Vec::<u8>::new(), Vec::<u8>::new());
            let to_the_end = std::iter::repeat_n((Vec::new(), usize::MAX), 3);
            for (arrivals, room) in rounds.into_iter().chain(to_the_end) {
                let offer = (outbox.backlog() > 0).then(|| offered_bytes(&mut outbox, &pool));
                for (bytes, form) in arrivals {
                    match form {
                        0 => outbox.write(&bytes, &mut spares),
                        _ => outbox.push(pool.chunk(&bytes), &mut pool, &mut spares),
                    }
                    pushed.extend(bytes);
                }
                if let Some(offer) = offer {
                    let taken = &offer[..room.min(offer.len())];
                    outbox.finish_send(taken.len(), &mut pool, &mut spares);
                    sent.extend(taken);
                }
                prop_assert_eq!(outbox.backlog(), pushed.len() - sent.len());
                let allocated = outbox.private.as_ref().map_or(0, |it| it.allocated_bytes());
                prop_assert_eq!((spares.buffered(), outbox.buffered()), (allocated, allocated));
            }
            prop_assert_eq!(sent, pushed);
            prop_assert_eq!(pool.held(), 0);
        }
    }
}
