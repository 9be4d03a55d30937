//! What became of each client, pieced together from the network's records and not from the relay's.

use std::ops::Index;

use memchr::memchr;

use super::peer::Peer;
use super::world::World;
use crate::relay::Payload;
use crate::relay::inspect::Side;
use crate::testing::foo_model::ends_inside_message;
use crate::testing::network::{Endpoint, Socket, Stamp};

/// One accepted client, and the sockets that were dialled for it.
pub struct ClientHistory<'a> {
    pub client: Party<'a>,
    pub attempts: Vec<&'a Socket>,
    /// The attempt that the relay heard had succeeded.
    pub server: Option<Party<'a>>,
}

/// A visit that reached a server.
#[derive(Clone, Copy)]
pub struct Pair<'a> {
    pub client: Party<'a>,
    pub server: Party<'a>,
    pub payload: Payload,
    /// `None` for another protocol than Foo, which a drain leaves alone until its timeout.
    drain: Option<Stamp>,
}

/// One TCP connection, from the driver's socket out to the peer.
#[derive(Clone, Copy)]
pub struct Party<'a> {
    pub socket: &'a Socket,
    pub near: &'a Endpoint,
    pub far: &'a Endpoint,
    pub peer: &'a Peer,
}

/// In the order they were accepted. A dialled socket belongs to the last client with its key.
pub fn histories(world: &World) -> Vec<ClientHistory<'_>> {
    let key_of = |socket: &Socket| socket.owner.map(|owner| Side::of_owner(owner).0);
    let mut histories = Vec::<ClientHistory>::new();
    for socket in &world.network.sockets {
        let party = Party::of(socket, world);
        if socket.dialled.is_none() {
            let client = party.expect("an accepted socket is open");
            histories.push(ClientHistory { client, attempts: Vec::new(), server: None });
            continue;
        }
        let history =
            histories.iter_mut().rfind(|history| key_of(history.client.socket) == key_of(socket));
        let history = history.expect("a connect on behalf of no client");
        assert!(history.server.is_none(), "a connect for a client that has a server");
        history.attempts.push(socket);
        history.server = party;
    }
    histories
}

impl<'a> ClientHistory<'a> {
    pub fn pair(&self, world: &World) -> Option<Pair<'a>> {
        let payload = world.scenario.settings.routing.upstreams[0].policy.payload;
        let drain = world.network.stopped_accepting.filter(|_| payload == Payload::Foo);
        self.server.map(|server| Pair { client: self.client, server, payload, drain })
    }

    /// When it gave up its place: with the last of its sockets.
    pub fn closed(&self) -> Stamp {
        let attempts = self.attempts.iter().filter_map(|socket| socket.closed);
        attempts.fold(self.client.closed(), Stamp::max)
    }
}

impl<'a> Pair<'a> {
    /// When bytes stopped passing, because one of the two was closed.
    pub fn parted(&self) -> Stamp {
        self.client.closed().min(self.server.closed())
    }

    pub fn closed(&self) -> Stamp {
        self.client.closed().max(self.server.closed())
    }

    /// When the drain reached it, if it did before they parted.
    pub fn drained(&self) -> Option<Stamp> {
        Some(self.drain?.max(self.server.opened())).filter(|&start| start < self.parted())
    }

    /// Whether a side's stream broke off in a protocol that does not show the loss.
    pub fn is_cut(&self, from: Side) -> bool {
        let has_failed = self[from].socket.failed.is_some_and(|failed| failed < self.parted());
        self.payload == Payload::Tcp && has_failed && !self[from].near.has_fin
    }

    /// The bytes that the relay was given in time, and so had to count and to pass on.
    pub fn intake(&self, from: Side) -> &'a [u8] {
        let given = total_before(&self[from].socket.receipts, self.parted());
        let due = self.due(from);
        &due[..given.min(due.len())]
    }

    /// All that a side wrote, unless a drain cut the client off: at what had reached the host, and
    /// the rest of a message that had begun.
    pub fn due(&self, from: Side) -> &'a [u8] {
        let written = &self[from].peer.written[..];
        let (Side::Client, Some(start)) = (from, self.drained()) else { return written };
        let (arrived, later) = written.split_at(total_before(&self.client.near.arrivals, start));
        if !ends_inside_message(arrived) {
            return arrived;
        }
        let line_end = arrived.len() + memchr(b'\n', later).map_or(later.len(), |end| end + 1);
        // If it turns out to be no message, it is taken no further than the read that shows so.
        let reads = self.client.socket.receipts.iter().map(|&(_, total)| total);
        let mut reads = reads.filter(|total| (arrived.len()..line_end).contains(total));
        &written[..reads.find(|&total| !ends_inside_message(&written[..total])).unwrap_or(line_end)]
    }
}

impl<'a> Index<Side> for Pair<'a> {
    type Output = Party<'a>;

    fn index(&self, side: Side) -> &Party<'a> {
        match side {
            Side::Client => &self.client,
            Side::Server => &self.server,
        }
    }
}

impl<'a> Party<'a> {
    fn of(socket: &'a Socket, world: &'a World) -> Option<Self> {
        let near = socket.opened.and(socket.endpoint)?;
        let peer = world.peers.iter().find(|peer| peer.endpoint == near.other())?;
        Some(Self { socket, near: &world.network[near], far: &world.network[near.other()], peer })
    }

    pub fn opened(&self) -> Stamp {
        self.socket.opened.expect("a party has been open")
    }

    pub fn closed(&self) -> Stamp {
        self.socket.closed.expect("the run is over")
    }
}

fn total_before(totals: &[(Stamp, usize)], limit: Stamp) -> usize {
    totals.iter().rfind(|(stamp, _)| *stamp < limit).map_or(0, |&(_, total)| total)
}
