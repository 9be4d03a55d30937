//! Checks `--cpus` against the host, and derives the default number of workers from it.

use core_affinity::CoreId;

use super::error::Error;
use crate::config::Cpus;
use crate::host;

/// The CPUs that the workers take in turn. `None` if they are not to be pinned.
pub fn to_pin_to(asked: &Cpus) -> Result<Option<Vec<CoreId>>, Error> {
    let allowed = host::allowed_cpus();
    match asked {
        Cpus::Off => Ok(None),
        Cpus::Auto => Ok(Some(allowed)),
        Cpus::List(list) => {
            let allowed: Vec<_> = allowed.iter().map(|cpu| cpu.id).collect();
            match list.iter().find(|cpu| !allowed.contains(cpu)) {
                Some(&cpu) => Err(Error::CpuNotAllowed { cpu, allowed: spell(&allowed) }),
                None => Ok(Some(list.iter().map(|&id| CoreId { id }).collect())),
            }
        }
    }
}

/// One for each CPU that is listed or else allowed, or fewer under a cgroup's CPU quota.
pub fn default_worker_count(asked: &Cpus) -> usize {
    match asked {
        Cpus::List(list) => list.len().min(host::default_worker_count()),
        Cpus::Auto | Cpus::Off => host::default_worker_count(),
    }
}

/// Writes ascending CPUs as `--cpus` takes them.
fn spell(cpus: &[usize]) -> String {
    let ranges = cpus.chunk_by(|cpu, next| cpu + 1 == *next).map(|run| match run {
        [first, .., last] => format!("{first}-{last}"),
        _ => run[0].to_string(),
    });
    ranges.collect::<Vec<_>>().join(",")
}

#[cfg(test)]
mod tests {
    #[test]
    fn neighbouring_cpus_are_spelled_as_a_range() {
        assert_eq!(super::spell(&[0, 1, 2, 5, 7, 8]), "0-2,5,7-8");
    }
}
