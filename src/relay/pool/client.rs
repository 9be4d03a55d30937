//! The pool's clients: where their replies go, and which of them can go on.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::ops::{Index, IndexMut};

use slab::Slab;

use super::wait_queue::PlaceId;
use crate::io::Driver;
use crate::relay::foo::nak::ProxyNak;
use crate::relay::peer_socket::{BACKLOG_BYTES_MAX, PeerSocket};
use crate::relay::upstream::{Lease, ServerSearch};
use crate::stats::{Count, WorkerCounters};

/// A burst gets no further ahead of other clients than this.
const OWED_MAX: usize = 256;

/// Nor may it be owed more than this, going by the size of recent replies.
const OWED_BYTES_MAX: usize = 4 << 20;

/// Stands in for that size until the pool has seen a reply.
const REPLY_BYTES_GUESS: usize = 256 << 10;

/// A link is never paused, so the replies that are owed are queued whether the client reads or not.
/// It takes replies far larger than the recent ones to reach this.
const UNREAD_BYTES_MAX: usize = 32 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct ClientId(u32);

/// It outlives its client until nothing is owed, so a flight never names another client's seat.
#[derive(Debug)]
pub struct PooledClient {
    pub client: PeerSocket,
    /// The connection's key. `None` once the client has left.
    key: Option<usize>,
    pub search: ServerSearch,
    /// Chosen at the first request.
    pub server: Option<(usize, Lease)>,
    /// Unlike `server`, it stays when that fails.
    pub last_server: Option<u16>,
    /// The only link that it may use: the one that owes it replies, which keeps its requests in
    /// order, or the one that is being dialled for it.
    pub link: Option<usize>,
    pub owed: usize,
    reply_size: ReplySize,
    /// Where it waits in its lane's queues.
    pub place: Option<PlaceId>,
    /// Counts up with each seat that begins to wait.
    ticket: u64,
    is_woken: bool,
}

#[derive(Debug, Default)]
pub struct PooledClients {
    seats: Slab<PooledClient>,
    woken: BinaryHeap<Reverse<(u64, ClientId)>>,
    tickets: u64,
    /// Of all seats, for those that have had no reply yet.
    reply_size: ReplySize,
}

/// The bytes in the larger of the recent replies, if there was any.
#[derive(Clone, Copy, Debug, Default)]
struct ReplySize(Option<usize>);

/// What a flight ends with.
#[derive(Clone, Copy, Debug)]
pub enum Answer<'a> {
    Reply(&'a [u8]),
    ProxyNak(i64, ProxyNak),
}

impl PooledClient {
    /// It has a request in flight or waiting, and so has to stay with its server.
    pub fn is_engaged(&self) -> bool {
        self.link.is_some() || self.place.is_some()
    }

    #[inline]
    pub fn is_overrun(&self) -> bool {
        self.client.backlog > UNREAD_BYTES_MAX
    }

    #[inline]
    pub fn unpin_if_owed_nothing(&mut self) {
        if self.owed == 0 {
            self.link = None;
        }
    }
}

impl PooledClients {
    pub fn join(&mut self, key: usize, client: PeerSocket, search: ServerSearch) -> ClientId {
        let seat = PooledClient {
            client,
            key: Some(key),
            search,
            server: None,
            last_server: None,
            link: None,
            owed: 0,
            reply_size: ReplySize::default(),
            place: None,
            ticket: 0,
            is_woken: false,
        };
        ClientId(self.seats.insert(seat) as u32)
    }

    /// It has to take some replies before it may ask for more.
    #[inline]
    pub fn is_saturated(&self, id: ClientId) -> bool {
        let seat = &self[id];
        let reply_bytes = seat.reply_size.0.or(self.reply_size.0).unwrap_or(REPLY_BYTES_GUESS);
        seat.owed >= OWED_MAX
            || seat.owed * reply_bytes >= OWED_BYTES_MAX
            || seat.client.backlog > BACKLOG_BYTES_MAX
    }

    /// The seat must have given up its place.
    pub fn leave(&mut self, id: ClientId, counters: &WorkerCounters) {
        let seat = &mut self[id];
        (seat.key, seat.server) = (None, None);
        counters.add(Count::UntimedRequests, seat.owed as u64);
        self.remove_if_done(id);
    }

    /// Settles one of the requests that the seat is owed. Returns whether its client is still there.
    ///
    /// The send's own event lets the client go on, so it is woken only where that could be too late.
    #[inline]
    pub fn answer(
        &mut self,
        driver: &mut impl Driver,
        counters: &WorkerCounters,
        id: ClientId,
        answer: Answer,
    ) -> bool {
        if let Answer::Reply(text) = answer {
            self.reply_size.note(text.len());
            self[id].reply_size.note(text.len());
        }
        let seat = &mut self[id];
        seat.owed -= 1;
        seat.unpin_if_owed_nothing();
        if seat.key.is_none() {
            self.remove_if_done(id);
            return false;
        }
        match answer {
            Answer::Reply(text) => seat.client.backlog = driver.write(seat.client.socket, text),
            Answer::ProxyNak(seq, refusal) => {
                counters.add(Count::UntimedRequests, 1);
                refusal.send(driver, counters, &mut seat.client, seq);
            }
        }
        // Others queue behind a seat that waits, even if its client has stopped reading.
        if seat.place.is_some() || seat.is_overrun() {
            self.wake(id);
        }
        true
    }

    pub fn begin_wait(&mut self, id: ClientId, place: PlaceId) {
        self.tickets += 1;
        (self[id].ticket, self[id].place) = (self.tickets, Some(place));
    }

    pub fn wake(&mut self, id: ClientId) {
        if !std::mem::replace(&mut self[id].is_woken, true) {
            self.woken.push(Reverse((self[id].ticket, id)));
        }
    }

    pub fn is_empty(&self) -> bool {
        self.seats.is_empty()
    }

    pub fn has_woken(&self) -> bool {
        !self.woken.is_empty()
    }

    #[inline]
    pub fn next_woken(&mut self) -> Option<usize> {
        loop {
            // It may have left since.
            let Reverse((_, ClientId(index))) = self.woken.pop()?;
            if let Some(seat) = self.seats.get_mut(index as usize)
                && std::mem::take(&mut seat.is_woken)
                && seat.key.is_some()
            {
                return seat.key;
            }
        }
    }

    fn remove_if_done(&mut self, id: ClientId) {
        if self[id].owed == 0 {
            self.seats.remove(id.0 as usize);
        }
    }
}

impl ReplySize {
    #[inline]
    fn note(&mut self, bytes: usize) {
        self.0 = Some(self.0.map_or(bytes, |recent| bytes.max(recent - recent / 8)));
    }
}

impl Index<ClientId> for PooledClients {
    type Output = PooledClient;

    #[inline]
    fn index(&self, ClientId(index): ClientId) -> &PooledClient {
        &self.seats[index as usize]
    }
}

impl IndexMut<ClientId> for PooledClients {
    #[inline]
    fn index_mut(&mut self, ClientId(index): ClientId) -> &mut PooledClient {
        &mut self.seats[index as usize]
    }
}
