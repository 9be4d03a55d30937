//! A worker's pools. One is made for an upstream's first client, and ends with that upstream.

use std::ops::{Index, IndexMut};
use std::sync::Arc;

use slab::Slab;

use super::{ConnectionId, UpstreamPool};
use crate::layers::Layering;
use crate::relay::{PoolPolicy, Upstream};
use crate::stats::WorkerCounters;
use crate::time::Moment;

#[derive(Debug)]
pub struct Pools {
    pools: Slab<UpstreamPool>,
    worker: usize,
    counters: Arc<WorkerCounters>,
}

impl Pools {
    pub fn new(worker: usize, counters: Arc<WorkerCounters>) -> Self {
        Self { pools: Slab::new(), worker, counters }
    }

    /// `None` if the clients of earlier configurations hold too many pools for another to be made.
    /// The `current` upstreams are those that new clients can reach.
    pub fn index_for(
        &mut self,
        upstream: Arc<Upstream>,
        policy: PoolPolicy,
        current: &[Arc<Upstream>],
    ) -> Option<usize> {
        let found = self.pools.iter().find(|(_, pool)| Arc::ptr_eq(&pool.upstream, &upstream));
        if let Some((index, _)) = found {
            return Some(index);
        }
        let index =
            Some(self.pools.vacant_key()).filter(|&index| index < ConnectionId::POOLS_MAX)?;
        self.pools.insert(UpstreamPool::new(
            index,
            upstream,
            policy,
            self.worker,
            Arc::clone(&self.counters),
        ));
        self.retire_all_but(current);
        Some(index)
    }

    pub fn retire_all_but(&mut self, current: &[Arc<Upstream>]) {
        for (_, pool) in &mut self.pools {
            pool.is_retired = !current.iter().any(|upstream| Arc::ptr_eq(upstream, &pool.upstream));
        }
    }

    #[cfg(test)]
    pub fn iter(&self) -> impl Iterator<Item = &UpstreamPool> {
        self.pools.iter().map(|(_, pool)| pool)
    }

    pub fn handle_time(&mut self, driver: &mut impl Layering, now: Moment, seen_until: Moment) {
        self.pools.iter_mut().for_each(|(_, pool)| pool.handle_time(driver, now, seen_until));
    }

    pub fn deadline(&self) -> Option<Moment> {
        self.pools.iter().filter_map(|(_, pool)| pool.deadline()).min()
    }

    #[inline]
    pub fn next_woken(&mut self) -> Option<usize> {
        self.pools.iter_mut().find_map(|(_, pool)| pool.next_woken())
    }

    pub fn end_turn(&mut self, driver: &mut impl Layering, is_drained: bool) {
        self.pools.retain(|_, pool| {
            pool.end_turn();
            let is_over = pool.is_retired && pool.common.seats.is_empty();
            if is_over || is_drained {
                pool.close_links(driver);
            }
            !is_over
        });
    }
}

impl Index<usize> for Pools {
    type Output = UpstreamPool;

    #[inline]
    fn index(&self, index: usize) -> &UpstreamPool {
        &self.pools[index]
    }
}

impl IndexMut<usize> for Pools {
    #[inline]
    fn index_mut(&mut self, index: usize) -> &mut UpstreamPool {
        &mut self.pools[index]
    }
}
