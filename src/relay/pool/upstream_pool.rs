//! One worker's pool for one upstream, as the relay drives it: events, time and the end.

use std::sync::Arc;

use super::context::{PoolContext, PoolState};
use super::dispatcher::Dispatcher;
use super::ids::{ConnectionId, POOL_CONNECTIONS_MAX};
use crate::io::SocketEvent;
use crate::layers::Layering;
use crate::relay::foo::Tap;
use crate::relay::upstream::{PoolPolicy, Upstream};
use crate::time::Moment;

#[derive(Debug)]
pub struct UpstreamPool {
    pub state: PoolState,
    pub(super) dispatcher: Dispatcher,
    /// A review gives up only on what the deadline clock has passed, so another review follows when
    /// that clock gets here.
    follow_up_at: Option<Moment>,
    /// Whether a reload has replaced the upstream. The pool then ends with its last client.
    pub is_retired: bool,
}

impl UpstreamPool {
    /// `index` is its place among the worker's pools.
    pub fn new(index: usize, upstream: Arc<Upstream>, policy: PoolPolicy, worker: usize) -> Self {
        assert!(index < ConnectionId::POOLS_MAX && policy.connections_max <= POOL_CONNECTIONS_MAX);
        let (state, dispatcher) =
            (PoolState::new(policy, worker), Dispatcher::new(upstream, index));
        Self { state, dispatcher, follow_up_at: None, is_retired: false }
    }

    /// Lends out the pool's two halves, for the handling of one event.
    #[inline]
    pub fn split<'a, D>(
        &'a mut self,
        driver: &'a mut D,
        tap: &'a mut Tap,
        now: Moment,
    ) -> (PoolContext<'a, D>, &'a mut Dispatcher) {
        (PoolContext { driver, tap, pool: &mut self.state, now }, &mut self.dispatcher)
    }

    #[inline]
    pub fn handle_event(
        &mut self,
        driver: &mut impl Layering,
        tap: &mut Tap,
        now: Moment,
        connection: ConnectionId,
        event: SocketEvent,
    ) {
        let (mut cx, dispatcher) = self.split(driver, tap, now);
        dispatcher.servers[connection.server].handle_event(&mut cx, connection.slot, event);
    }

    /// Times requests and connects out, and closes the connections that need replacing.
    pub fn handle_time(
        &mut self,
        driver: &mut impl Layering,
        tap: &mut Tap,
        now: Moment,
        seen_until: Moment,
    ) {
        let is_follow_up = self.follow_up_at.take_if(|due| *due <= seen_until).is_some();
        let is_due = self.state.review_at.is_some_and(|due| due <= now);
        if is_due {
            self.follow_up_at.get_or_insert(now);
        }
        if is_due || is_follow_up {
            self.state.review_at = None;
            let (mut cx, dispatcher) = self.split(driver, tap, now);
            dispatcher.servers.iter_mut().for_each(|server| server.review(&mut cx, seen_until));
        }
    }

    pub fn deadline(&self) -> Option<Moment> {
        if self.state.clients.has_woken() {
            return Some(Moment::START);
        }
        self.follow_up_at.or(self.state.review_at)
    }

    /// For when the last client has left, and no other will come.
    pub fn close_connections(&mut self, driver: &mut impl Layering, tap: &mut Tap, now: Moment) {
        let (mut cx, dispatcher) = self.split(driver, tap, now);
        dispatcher.servers.iter_mut().for_each(|server| server.close_all(&mut cx));
        (self.state.review_at, self.follow_up_at) = (None, None);
    }
}

#[cfg(test)]
impl UpstreamPool {
    pub fn is_vacant(&self) -> bool {
        self.state.clients.is_empty() && self.dispatcher.servers.iter().all(|it| it.is_vacant())
    }

    pub fn has_missed_a_wake(&self) -> bool {
        self.dispatcher.servers.iter().any(|server| server.has_missed_a_wake(&self.state))
    }
}
