//! The seats that wait for a link, in one queue for each Seq.
//!
//! The queues are linked lists in one slab, so a seat leaves from the middle at no cost, and a Seq
//! that gets a queue allocates nothing.

use std::collections::hash_map::Entry;
use std::iter::successors;

use foldhash::HashMap;
use slab::Slab;

use super::client::{ClientId, PooledClients};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PlaceId(usize);

#[derive(Debug, Default)]
pub struct WaitQueue {
    places: Slab<Place>,
    ends: HashMap<i64, Ends>,
}

#[derive(Debug)]
struct Place {
    seat: ClientId,
    seq: i64,
    ahead: Option<usize>,
    behind: Option<usize>,
}

#[derive(Debug)]
struct Ends {
    first: usize,
    last: usize,
}

impl WaitQueue {
    pub fn join(&mut self, seat: ClientId, seq: i64) -> PlaceId {
        let place = self.places.insert(Place { seat, seq, ahead: None, behind: None });
        match self.ends.entry(seq) {
            Entry::Vacant(entry) => _ = entry.insert(Ends { first: place, last: place }),
            Entry::Occupied(mut entry) => {
                let ahead = std::mem::replace(&mut entry.get_mut().last, place);
                self.places[ahead].behind = Some(place);
                self.places[place].ahead = Some(ahead);
            }
        }
        PlaceId(place)
    }

    /// Returns the Seq that it waited for.
    pub fn leave(&mut self, PlaceId(place): PlaceId) -> i64 {
        let Place { seq, ahead, behind, .. } = self.places.remove(place);
        if let Some(ahead) = ahead {
            self.places[ahead].behind = behind;
        }
        if let Some(behind) = behind {
            self.places[behind].ahead = ahead;
        }
        let Entry::Occupied(mut ends) = self.ends.entry(seq) else {
            unreachable!("it had a queue")
        };
        match (ahead, behind) {
            (None, None) => _ = ends.remove(),
            (None, Some(behind)) => ends.get_mut().first = behind,
            (Some(ahead), None) => ends.get_mut().last = ahead,
            (Some(_), Some(_)) => {}
        }
        seq
    }

    pub fn seq_at(&self, PlaceId(place): PlaceId) -> i64 {
        self.places[place].seq
    }

    pub fn is_wanted(&self, seq: i64) -> bool {
        self.ends.contains_key(&seq)
    }

    /// Whose turn it is to send `seq` on `link`: the first that is not pinned to another link.
    #[inline]
    pub fn first_for(&self, seats: &PooledClients, link: usize, seq: i64) -> Option<ClientId> {
        if self.places.is_empty() {
            return None;
        }
        let first = self.ends.get(&seq).map(|ends| ends.first);
        successors(first, |&place| self.places[place].behind)
            .map(|place| self.places[place].seat)
            .find(|&seat| seats[seat].link.is_none_or(|pinned| pinned == link))
    }

    #[inline]
    pub fn wake_first_for(&self, seats: &mut PooledClients, link: usize, seq: i64) {
        if let Some(seat) = self.first_for(seats, link, seq) {
            seats.wake(seat);
        }
    }

    pub fn wake_all(&self, seats: &mut PooledClients) {
        self.seats().for_each(|seat| seats.wake(seat));
    }

    /// In no particular order.
    pub fn seats(&self) -> impl Iterator<Item = ClientId> {
        self.places.iter().map(|(_, place)| place.seat)
    }
}
