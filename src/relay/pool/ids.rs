//! The numbers by which the parts of a pool refer to each other.

use crate::io::Owner;
use crate::layers::FIRST_RESERVED_OWNER;
use crate::relay::upstream::SERVERS_MAX;

/// The most shared connections from one worker to one server.
pub const POOL_CONNECTIONS_MAX: usize = 1024;

/// The most servers that one pool deals with: those of its upstream, and as many that have left it.
pub const SERVER_POOLS_MAX: usize = 2 * SERVERS_MAX;

/// Names a client within its pool.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct ClientId(pub(super) u32);

/// Names a waiting client's place in the wait queue of its server.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct WaiterId(pub(super) usize);

/// Names a shared connection among all sockets of a worker.
#[derive(Clone, Copy, Debug)]
pub struct ConnectionId {
    pub pool: usize,
    pub(super) server: usize,
    pub(super) slot: usize,
}

impl ConnectionId {
    /// The owners below this one are those of clients and of dedicated connections.
    const FIRST_OWNER: usize = 1 << 31;

    pub(super) const POOLS_MAX: usize = (FIRST_RESERVED_OWNER as usize - Self::FIRST_OWNER)
        / SERVER_POOLS_MAX
        / POOL_CONNECTIONS_MAX;

    /// `None` if the owner is not that of a shared connection.
    #[inline]
    pub fn of_owner(Owner(label): Owner) -> Option<Self> {
        let label = (label as usize).checked_sub(Self::FIRST_OWNER)?;
        let (rest, slot) = (label / POOL_CONNECTIONS_MAX, label % POOL_CONNECTIONS_MAX);
        Some(Self { pool: rest / SERVER_POOLS_MAX, server: rest % SERVER_POOLS_MAX, slot })
    }

    pub(super) fn owner(self) -> Owner {
        let server = self.pool * SERVER_POOLS_MAX + self.server;
        Owner((Self::FIRST_OWNER + server * POOL_CONNECTIONS_MAX + self.slot) as u32)
    }
}
