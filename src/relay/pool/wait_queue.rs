//! The clients that wait for a shared connection, in one list for each Seq, and in one list of all.
//!
//! The lists are linked within one slab, so a client leaves from the middle at no cost, and a Seq
//! that gets a list allocates nothing.

use std::collections::hash_map::Entry;
use std::iter::successors;

use foldhash::HashMap;
use slab::Slab;

use super::client::PooledClients;
use super::ids::{ClientId, WaiterId};

#[derive(Debug, Default)]
pub struct WaitQueue {
    waiters: Slab<Waiter>,
    ends: HashMap<i64, ListEnds>,
    oldest: Option<usize>,
    newest: Option<usize>,
}

/// A waiting client, linked to its neighbours in the list for its Seq, and in that of all.
#[derive(Debug)]
struct Waiter {
    client: ClientId,
    seq: i64,
    ahead: Option<usize>,
    behind: Option<usize>,
    older: Option<usize>,
    newer: Option<usize>,
}

#[derive(Debug)]
struct ListEnds {
    first: usize,
    last: usize,
    length: usize,
}

impl WaitQueue {
    pub fn join(&mut self, client: ClientId, seq: i64) -> WaiterId {
        let older = self.newest;
        let waiter = self.waiters.insert(Waiter {
            client,
            seq,
            ahead: None,
            behind: None,
            older,
            newer: None,
        });
        *older.map_or(&mut self.oldest, |older| &mut self.waiters[older].newer) = Some(waiter);
        self.newest = Some(waiter);
        match self.ends.entry(seq) {
            Entry::Vacant(entry) => {
                _ = entry.insert(ListEnds { first: waiter, last: waiter, length: 1 })
            }
            Entry::Occupied(mut entry) => {
                entry.get_mut().length += 1;
                let ahead = std::mem::replace(&mut entry.get_mut().last, waiter);
                self.waiters[ahead].behind = Some(waiter);
                self.waiters[waiter].ahead = Some(ahead);
            }
        }
        WaiterId(waiter)
    }

    /// Returns the Seq that it waited for.
    pub fn leave(&mut self, WaiterId(waiter): WaiterId) -> i64 {
        let Waiter { seq, ahead, behind, older, newer, .. } = self.waiters.remove(waiter);
        *older.map_or(&mut self.oldest, |older| &mut self.waiters[older].newer) = newer;
        *newer.map_or(&mut self.newest, |newer| &mut self.waiters[newer].older) = older;
        if let Some(ahead) = ahead {
            self.waiters[ahead].behind = behind;
        }
        if let Some(behind) = behind {
            self.waiters[behind].ahead = ahead;
        }
        let Entry::Occupied(mut ends) = self.ends.entry(seq) else {
            unreachable!("it had a queue")
        };
        ends.get_mut().length -= 1;
        match (ahead, behind) {
            (None, None) => _ = ends.remove(),
            (None, Some(behind)) => ends.get_mut().first = behind,
            (Some(ahead), None) => ends.get_mut().last = ahead,
            (Some(_), Some(_)) => {}
        }
        seq
    }

    pub fn seq_at(&self, WaiterId(waiter): WaiterId) -> i64 {
        self.waiters[waiter].seq
    }

    pub fn is_wanted(&self, seq: i64) -> bool {
        self.ends.contains_key(&seq)
    }

    /// How many clients wait with this Seq.
    pub fn length_for(&self, seq: i64) -> usize {
        self.ends.get(&seq).map_or(0, |ends| ends.length)
    }

    pub fn oldest(&self) -> Option<WaiterId> {
        self.oldest.map(WaiterId)
    }

    /// The waiter that came next, for whichever Seq.
    pub fn newer_than(&self, WaiterId(waiter): WaiterId) -> Option<WaiterId> {
        self.waiters[waiter].newer.map(WaiterId)
    }

    pub fn client_at(&self, WaiterId(waiter): WaiterId) -> ClientId {
        self.waiters[waiter].client
    }

    /// Whose turn it is to send `seq` on the connection in `slot`: the first not pinned to another.
    #[inline(always)]
    pub fn first_for(&self, clients: &PooledClients, slot: usize, seq: i64) -> Option<ClientId> {
        if self.waiters.is_empty() {
            return None;
        }
        let first = self.ends.get(&seq).map(|ends| ends.first);
        successors(first, |&waiter| self.waiters[waiter].behind)
            .map(|waiter| self.waiters[waiter].client)
            .find(|&client| clients[client].pinned_to.is_none_or(|pinned| pinned == slot))
    }

    #[inline]
    pub fn wake_first_for(&self, clients: &mut PooledClients, slot: usize, seq: i64) {
        if let Some(client) = self.first_for(clients, slot, seq) {
            clients.wake(client);
        }
    }

    pub fn wake_all(&self, clients: &mut PooledClients) {
        self.clients().for_each(|client| clients.wake(client));
    }

    /// In no particular order.
    pub fn clients(&self) -> impl Iterator<Item = ClientId> {
        self.waiters.iter().map(|(_, waiter)| waiter.client)
    }
}
