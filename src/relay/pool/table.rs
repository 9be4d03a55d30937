//! A worker's pools. One is made for an upstream's first client, and ends with that upstream.

use std::sync::Arc;

use slab::Slab;

use super::context::PoolState;
use super::ids::ConnectionId;
use super::upstream_pool::{UpstreamPool, successor};
use crate::layers::Layering;
use crate::relay::foo::Tap;
use crate::relay::upstream::Upstream;
use crate::time::Moment;

#[derive(Debug)]
pub struct Pools {
    pools: Slab<UpstreamPool>,
    worker: usize,
}

impl Pools {
    pub fn new(worker: usize) -> Self {
        Self { pools: Slab::new(), worker }
    }

    /// Finds or makes the pool for `upstream`. `None` if the clients of earlier configurations hold
    /// too many pools for another. The `current` upstreams are those that new clients can reach.
    pub fn index_for(
        &mut self,
        upstream: &Arc<Upstream>,
        current: &[Arc<Upstream>],
    ) -> Option<usize> {
        // A client that was being matched during a reload comes with the upstream from before.
        let upstream = successor(upstream, current).unwrap_or(upstream);
        if let Some((index, _)) = self.pools.iter().find(|(_, pool)| pool.serves(upstream)) {
            return Some(index);
        }
        let index =
            Some(self.pools.vacant_key()).filter(|&index| index < ConnectionId::POOLS_MAX)?;
        let mut pool =
            UpstreamPool::new(index, Arc::clone(upstream), upstream.policy.pool?, self.worker);
        pool.is_retired = !current.iter().any(|it| Arc::ptr_eq(it, upstream));
        Some(self.pools.insert(pool))
    }

    pub fn state(&self, index: usize) -> &PoolState {
        &self.pools[index].state
    }

    #[cfg(test)]
    pub fn iter(&self) -> impl Iterator<Item = &UpstreamPool> {
        self.pools.iter().map(|(_, pool)| pool)
    }

    #[inline]
    pub fn get(&mut self, index: usize) -> &mut UpstreamPool {
        &mut self.pools[index]
    }

    #[inline]
    pub fn iter_mut(&mut self) -> impl Iterator<Item = &mut UpstreamPool> {
        self.pools.iter_mut().map(|(_, pool)| pool)
    }

    pub fn deadline(&self) -> Option<Moment> {
        self.pools.iter().filter_map(|(_, pool)| pool.deadline()).min()
    }

    #[inline]
    pub fn next_woken(&mut self) -> Option<usize> {
        self.iter_mut().find_map(|pool| pool.state.clients.next_woken())
    }

    /// Ends the pools that are retired and empty. After a drain, closes all connections.
    pub fn end_turn(
        &mut self,
        driver: &mut impl Layering,
        tap: &mut Tap,
        now: Moment,
        is_drained: bool,
    ) {
        self.pools.retain(|_, pool| {
            pool.state.turn += 1;
            let is_over = pool.is_retired && pool.state.clients.is_empty();
            if is_over || is_drained {
                pool.close_connections(driver, tap, now);
            }
            !is_over
        });
    }
}
