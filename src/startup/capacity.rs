//! What the configuration asks for, as far as the host allows it.

use tracing::warn;

use super::Error;
use super::host::{self, DescriptorBudget};
use crate::config::Config;
use crate::worker::Workers;

pub struct Capacity {
    pub workers: usize,
    pub connections_max: usize,
    pub descriptors: DescriptorBudget,
    pub lockable_bytes: usize,
}

impl Capacity {
    pub fn claim(config: &Config) -> Result<Self, Error> {
        let workers = config.workers.unwrap_or_else(host::default_worker_count);
        let descriptors = DescriptorBudget::claim(workers);
        if descriptors.connections == 0 {
            return Err(Error::TooFewDescriptors(descriptors.limit));
        }
        let connections_max =
            descriptors.connections.min(config.connections_max.unwrap_or(usize::MAX));
        Ok(Self {
            workers,
            connections_max,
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
