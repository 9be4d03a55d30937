//! What the host allows this process: CPUs, descriptors and locked memory.

use std::num::NonZeroUsize;

use core_affinity::CoreId;
use rustix::process::{Resource, Rlimit, geteuid, getrlimit, setrlimit};

const CONTROL_NICENESS: i32 = 5;

/// The CPUs that this process may run on.
pub fn allowed_cpus() -> Vec<CoreId> {
    core_affinity::get_core_ids().unwrap_or_default()
}

/// One for each allowed CPU, or fewer under a cgroup's CPU quota.
pub fn default_worker_count() -> usize {
    std::thread::available_parallelism().map_or(1, NonZeroUsize::get)
}

/// Lowers the priority of this thread and of those that it goes on to start: on Linux each thread
/// has its own. Where it shares a CPU with a busy worker, it still gets a quarter.
pub fn lower_thread_priority() {
    // If a sandbox refuses, a save or a scrape only holds messages up for longer.
    let _ = rustix::process::nice(CONTROL_NICENESS);
}

/// Raises the limit as far as allowed, and returns half: the user's other processes share it.
pub fn claim_lockable_bytes() -> usize {
    let limit = raise_limit(Resource::Memlock);
    // Root is usually exempt. Where it is not, the kernel refuses and the worker asks for less.
    if geteuid().is_root() { usize::MAX } else { limit / 2 }
}

/// Returns the limit that holds afterwards.
pub fn raise_limit(resource: Resource) -> usize {
    let Rlimit { current, maximum } = getrlimit(resource);
    let is_raised = setrlimit(resource, Rlimit { current: maximum, maximum }).is_ok();
    let limit = if is_raised { maximum } else { current };
    limit.and_then(|limit| usize::try_from(limit).ok()).unwrap_or(usize::MAX)
}
