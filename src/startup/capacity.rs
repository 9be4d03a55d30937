//! What the configuration asks for, as far as the host allows it.

use tracing::warn;

use super::Error;
use super::host::{self, Demand, DescriptorBudget};
use crate::config::{Config, Upstream};
use crate::worker::Workers;

pub struct Capacity {
    pub workers: usize,
    pub connections_max: usize,
    pub demand: Demand,
    pub descriptors: DescriptorBudget,
    pub lockable_bytes: usize,
}

impl Capacity {
    pub fn claim(config: &Config) -> Result<Self, Error> {
        let workers = config.workers.unwrap_or_else(host::default_worker_count);
        let demand = demand_of(&config.upstream, workers);
        let descriptors = DescriptorBudget::claim(workers, demand);
        if descriptors.connections == 0 {
            return Err(Error::TooFewDescriptors(descriptors.limit));
        }
        let connections_max =
            descriptors.connections.min(config.connections_max.unwrap_or(usize::MAX));
        Ok(Self {
            workers,
            connections_max,
            demand,
            descriptors,
            lockable_bytes: host::claim_lockable_bytes(),
        })
    }

    pub fn warn_of_shortfalls(&self, config: &Config, workers: &Workers) {
        if config.connections_max.is_some_and(|asked| asked > self.connections_max) {
            let (limit, allowed) = (self.descriptors.limit, self.connections_max);
            warn!(
                "{limit} descriptors allow only {allowed} connections; raise `ulimit -n` for more"
            );
        }
        if workers.observed.iter().any(|worker| worker.cpu.is_none()) {
            warn!("cannot pin the workers to their CPUs");
        }
        if workers.footprint.is_shrunk() {
            warn!(
                "locked memory is short, so {}; raise `ulimit -l` for full speed",
                workers.footprint
            );
        }
    }
}

fn demand_of(Upstream { servers, policy, .. }: &Upstream, workers: usize) -> Demand {
    let shared = policy.pool.map_or(0, |pool| workers * pool.connections_max);
    let checks = usize::from(policy.health_interval.is_some());
    Demand {
        fixed: servers.len() * (shared + checks),
        per_connection: if policy.pool.is_some() { 1 } else { 2 },
    }
}
