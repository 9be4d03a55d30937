//! The phases of a connection, and the terms that they share.
//!
//! ```text
//! accepted ─► Matching ─┬─► Connecting ─► Relaying ─┬─► Closing ─► closed
//!                       ├─► Pooled ─────────────────┤
//!                       └─► Sink ───────────────────┘
//! ```
//!
//! Any phase may also go straight to closed. A listener that has nothing to match skips `Matching`.

mod builtin;
mod closing;
mod connecting;
mod matching;
mod pooled;
mod relaying;

use std::sync::Arc;
use std::time::Duration;

use enum_map::Enum;

use self::builtin::Builtin;
use self::closing::Closing;
use self::connecting::Connecting;
use self::matching::Matching;
use self::pooled::Pooled;
use self::relaying::Relaying;
use crate::io::{Addresses, Owner, SocketEvent, SocketId};
use crate::layers::Layering;
use crate::relay::routing::ClientInfo;
use crate::relay::upstream::{Balance, Policy, ServerSearch, Upstream};
use crate::relay::{Settings, WorkerState};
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
    pub(super) shared: &'a mut WorkerState,
    pub now: Moment,
    pub key: usize,
}

impl<D> Context<'_, D> {
    pub fn owner(&self, side: Side) -> Owner {
        Owner((self.key * 2 + side.into_usize()) as u32)
    }

    /// The time to go by in giving up on a peer. It is never later than `now`.
    pub fn horizon(&self) -> Moment {
        self.shared.horizon.moment()
    }

    pub fn counters(&self) -> &WorkerCounters {
        &self.shared.counters
    }
}

#[derive(Debug)]
pub enum Phase {
    Matching(Box<Matching>),
    Connecting(Connecting),
    Relaying(Relaying),
    Pooled(Pooled),
    Builtin(Builtin),
    Closing(Closing),
}

/// A phase that ends has closed every socket that it does not hand on.
#[must_use]
#[expect(clippy::large_enum_variant, reason = "a box would cost each phase an allocation")]
pub enum Next {
    Stay,
    Enter(Phase),
    Closed(CloseReason),
}

impl Phase {
    /// The first phase of an adopted client, unless it is closed at once.
    pub fn begin(cx: &mut Context<impl Layering>, client: SocketId) -> Next {
        let (routing, listener) = (&cx.shared.settings.routing, cx.driver.listener_of(client));
        let Some((route, upstream)) = routing.listeners[listener].straight_route() else {
            return Matching::start(cx, client, listener);
        };
        routing.count_match(route);
        cx.shared.access_log.note_route(cx.key, &routing.route_counters[route.number]);
        let upstream = Arc::clone(&routing.upstreams[upstream]);
        let Policy { balance, send_proxy, .. } = upstream.policy;
        let needs_address = balance == Balance::SourceHash || send_proxy.is_some();
        let caller = needs_address.then(|| ClientInfo::at(cx.driver.addresses(client)));
        // What it sent can still be read, and a header that names nobody would make that the proxy's.
        if send_proxy.is_some() && caller.as_ref().is_some_and(|it| it.addresses == Addresses::Gone)
        {
            cx.driver.close(client);
            return Next::Closed(CloseReason::ClientClosed);
        }
        Self::hand_over(cx, client, upstream, caller.as_ref())
    }

    /// Gives a paused client to an upstream. The `caller` may be left out if its policy has no use for it.
    pub fn hand_over(
        cx: &mut Context<impl Layering>,
        client: SocketId,
        upstream: Arc<Upstream>,
        caller: Option<&ClientInfo>,
    ) -> Next {
        cx.shared.access_log.note_arrival(cx.key, client, Some(&upstream));
        let search =
            ServerSearch::new(caller.and_then(ClientInfo::endpoints).map(|it| it.source.ip()));
        let Some(policy) = upstream.policy.pool else {
            let header = caller.zip(upstream.policy.send_proxy);
            let header = header.map(|(caller, version)| caller.proxy_header_for_server(version));
            let connecting =
                Connecting::start(cx, client, upstream, search, header.unwrap_or_default().into());
            return Next::Enter(Self::Connecting(connecting));
        };
        match cx.shared.pools.index_for(upstream, policy, &cx.shared.settings.routing.upstreams) {
            Some(pool) => Next::Enter(Self::Pooled(Pooled::start(cx, client, pool, search))),
            None => {
                cx.driver.close(client);
                Next::Closed(CloseReason::ConnectionLimit)
            }
        }
    }

    #[inline]
    pub fn handle_event(
        &mut self,
        cx: &mut Context<impl Layering>,
        side: Side,
        event: SocketEvent,
    ) -> Next {
        match self {
            Self::Matching(phase) => phase.handle_event(cx, event),
            Self::Connecting(phase) => phase.handle_event(cx, event),
            Self::Relaying(phase) => phase.handle_event(cx, side, event),
            Self::Pooled(phase) => phase.handle_event(cx, event),
            Self::Builtin(phase) => phase.handle_event(cx, event),
            Self::Closing(phase) => phase.handle_event(cx, event),
        }
    }

    /// It may come early. Once the deadline has passed, it moves it or ends the phase.
    pub fn handle_time(&mut self, cx: &mut Context<impl Layering>) -> Next {
        match self {
            Self::Matching(phase) => phase.handle_time(cx),
            Self::Connecting(phase) => phase.handle_time(cx),
            Self::Relaying(phase) => phase.handle_time(cx),
            Self::Pooled(phase) => phase.handle_time(cx),
            Self::Builtin(phase) => phase.handle_time(cx),
            Self::Closing(phase) => phase.handle_time(cx),
        }
    }

    #[inline]
    pub fn deadline(&self, settings: &Settings) -> Option<Moment> {
        match self {
            Self::Matching(phase) => Some(phase.deadline()),
            Self::Connecting(phase) => Some(phase.deadline()),
            Self::Relaying(phase) => phase.deadline(settings),
            Self::Pooled(phase) => phase.deadline(settings),
            Self::Builtin(phase) => phase.deadline(settings),
            Self::Closing(phase) => Some(phase.deadline()),
        }
    }

    /// It comes again from time to time.
    ///
    /// A client that is still connecting may have sent requests already. It is drained later.
    pub fn drain(&mut self, cx: &mut Context<impl Layering>) -> Next {
        match self {
            Self::Matching(phase) => phase.drain(cx),
            Self::Relaying(phase) => phase.drain(cx),
            Self::Pooled(phase) => phase.drain(cx),
            Self::Builtin(phase) => phase.drain(cx),
            Self::Connecting(_) | Self::Closing(_) => Next::Stay,
        }
    }

    pub fn abort(&mut self, cx: &mut Context<impl Layering>, reason: CloseReason) -> Next {
        match self {
            Self::Matching(phase) => phase.close(cx, reason),
            Self::Connecting(phase) => phase.close(cx, reason),
            Self::Relaying(phase) => phase.close(cx, reason),
            Self::Pooled(phase) => phase.close(cx, reason),
            Self::Builtin(phase) => phase.close(cx, reason),
            Self::Closing(phase) => phase.close(cx, reason),
        }
    }
}
