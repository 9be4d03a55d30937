//! The clients that wait for a shared connection, in one list for each Seq.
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
}

/// A waiting client, linked to its neighbours in the list for its Seq.
#[derive(Debug)]
struct Waiter {
    client: ClientId,
    seq: i64,
    ahead: Option<usize>,
    behind: Option<usize>,
}

#[derive(Debug)]
struct ListEnds {
    first: usize,
    last: usize,
}

impl WaitQueue {
    pub fn join(&mut self, client: ClientId, seq: i64) -> WaiterId {
        let waiter = self.waiters.insert(Waiter { client, seq, ahead: None, behind: None });
        match self.ends.entry(seq) {
            Entry::Vacant(entry) => _ = entry.insert(ListEnds { first: waiter, last: waiter }),
            Entry::Occupied(mut entry) => {
                let ahead = std::mem::replace(&mut entry.get_mut().last, waiter);
                self.waiters[ahead].behind = Some(waiter);
                self.waiters[waiter].ahead = Some(ahead);
            }
        }
        WaiterId(waiter)
    }

    /// Returns the Seq that it waited for.
    pub fn leave(&mut self, WaiterId(waiter): WaiterId) -> i64 {
        let Waiter { seq, ahead, behind, .. } = self.waiters.remove(waiter);
        if let Some(ahead) = ahead {
            self.waiters[ahead].behind = behind;
        }
        if let Some(behind) = behind {
            self.waiters[behind].ahead = ahead;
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

    pub fn seq_at(&self, WaiterId(waiter): WaiterId) -> i64 {
        self.waiters[waiter].seq
    }

    pub fn is_wanted(&self, seq: i64) -> bool {
        self.ends.contains_key(&seq)
    }

    /// Whose turn it is to send `seq` on the connection in `slot`: the first not pinned to another.
    #[inline]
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
