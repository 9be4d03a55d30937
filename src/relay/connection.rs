//! The phases of a connection, and the terms that they share.
//!
//! ```text
//! accepted ─► hand_over ─┬─► Connecting ─► Relaying ─┬─► Closing ─► closed
//!                        └─► Pooled ─────────────────┘
//! ```
//!
//! Any phase may also go straight to closed.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use enum_map::Enum;

use super::closing::Closing;
use super::connecting::Connecting;
use super::pool::Pooled;
use super::relaying::Relaying;
use super::upstream::{Balance, Search};
use super::{Destination, Settings, Shared};
use crate::io::{Driver, Owner, SocketEvent, SocketId};
use crate::stats::{CloseReason, WorkerCounters};
use crate::time::Moment;

/// Once one side is gone, the other may go this long without taking a byte of what is left for it.
/// It is long, because a reader's TCP window reopens only after it has read some 100 kB.
pub const LINGER: Duration = Duration::from_secs(60);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Enum)]
pub enum Side {
    Client,
    Server,
}

impl Side {
    pub const BOTH: [Self; 2] = [Self::Client, Self::Server];

    pub fn other(self) -> Self {
        match self {
            Self::Client => Self::Server,
            Self::Server => Self::Client,
        }
    }

    /// The reverse of [`Context::owner`].
    pub fn of_owner(Owner(label): Owner) -> (usize, Self) {
        (label as usize / 2, Self::from_usize(label as usize % 2))
    }
}

/// All that a phase may use besides its own state.
pub struct Context<'a, D> {
    pub driver: &'a mut D,
    pub(super) shared: &'a mut Shared,
    pub now: Moment,
    pub key: usize,
}

impl<D> Context<'_, D> {
    pub fn owner(&self, side: Side) -> Owner {
        Owner((self.key * 2 + side.into_usize()) as u32)
    }

    pub fn counters(&self) -> &WorkerCounters {
        &self.shared.counters
    }
}

#[derive(Debug)]
pub enum Phase {
    Connecting(Connecting),
    Relaying(Relaying),
    Pooled(Pooled),
    Closing(Closing),
}

/// A phase that ends has closed every socket that it does not hand on.
#[must_use]
pub enum Next {
    Stay,
    Enter(Phase),
    Closed(CloseReason),
}

impl Phase {
    /// Gives an adopted client to the upstream with this index. `source` finds the client's address,
    /// which may cost a system call.
    pub fn hand_over<D: Driver>(
        cx: &mut Context<D>,
        client: SocketId,
        upstream: usize,
        source: impl FnOnce(&D) -> Option<IpAddr>,
    ) -> Self {
        let Destination { upstream, pool } = &cx.shared.destinations[upstream];
        let is_hashed = upstream.policy.balance == Balance::SourceHash;
        let search = Search::new(if is_hashed { source(cx.driver) } else { None });
        match *pool {
            Some(pool) => Self::Pooled(Pooled::start(cx, client, pool, search)),
            None => Self::Connecting(Connecting::start(cx, client, Arc::clone(upstream), search)),
        }
    }

    #[inline]
    pub fn handle_event(
        &mut self,
        cx: &mut Context<impl Driver>,
        side: Side,
        event: SocketEvent,
    ) -> Next {
        match self {
            Self::Connecting(phase) => phase.handle_event(cx, event),
            Self::Relaying(phase) => phase.handle_event(cx, side, event),
            Self::Pooled(phase) => phase.handle_event(cx, event),
            Self::Closing(phase) => phase.handle_event(cx, event),
        }
    }

    /// It may come early. Once the deadline has passed, it moves it or ends the phase.
    pub fn handle_time(&mut self, cx: &mut Context<impl Driver>) -> Next {
        match self {
            Self::Connecting(phase) => phase.handle_time(cx),
            Self::Relaying(phase) => phase.handle_time(cx),
            Self::Pooled(phase) => phase.handle_time(cx),
            Self::Closing(phase) => phase.handle_time(cx),
        }
    }

    #[inline]
    pub fn deadline(&self, settings: &Settings) -> Option<Moment> {
        match self {
            Self::Connecting(phase) => Some(phase.deadline()),
            Self::Relaying(phase) => phase.deadline(settings),
            Self::Pooled(phase) => phase.deadline(settings),
            Self::Closing(phase) => Some(phase.deadline()),
        }
    }

    /// A client that is still connecting may have sent requests already. It is drained later.
    pub fn drain(&mut self, cx: &mut Context<impl Driver>) -> Next {
        match self {
            Self::Relaying(phase) => phase.drain(cx),
            Self::Pooled(phase) => phase.drain(cx),
            Self::Connecting(_) | Self::Closing(_) => Next::Stay,
        }
    }

    pub fn abort(&mut self, cx: &mut Context<impl Driver>, reason: CloseReason) -> Next {
        match self {
            Self::Connecting(phase) => phase.close(cx, reason),
            Self::Relaying(phase) => phase.close(cx, reason),
            Self::Pooled(phase) => phase.close(cx, reason),
            Self::Closing(phase) => phase.close(cx, reason),
        }
    }
}
