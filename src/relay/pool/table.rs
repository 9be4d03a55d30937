//! A worker's pools. One is made for an upstream's first client, and ends with that upstream.

use std::sync::Arc;

use slab::Slab;

use super::ids::ConnectionId;
use super::upstream_pool::UpstreamPool;
use crate::layers::Layering;
use crate::relay::foo::Tap;
use crate::relay::upstream::{PoolPolicy, Upstream};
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
        upstream: Arc<Upstream>,
        policy: PoolPolicy,
        current: &[Arc<Upstream>],
    ) -> Option<usize> {
        let found =
            self.pools.iter().find(|(_, pool)| Arc::ptr_eq(&pool.dispatcher.upstream, &upstream));
        if let Some((index, _)) = found {
            return Some(index);
        }
        let index =
            Some(self.pools.vacant_key()).filter(|&index| index < ConnectionId::POOLS_MAX)?;
        self.pools.insert(UpstreamPool::new(index, upstream, policy, self.worker));
        self.retire_all_but(current);
        Some(index)
    }

    pub fn retire_all_but(&mut self, current: &[Arc<Upstream>]) {
        for (_, pool) in &mut self.pools {
            pool.is_retired =
                !current.iter().any(|upstream| Arc::ptr_eq(upstream, &pool.dispatcher.upstream));
        }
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
