//! Combines the results of hosts that ran at the same time. It holds only their sum and one more.

use std::cmp::Reverse;
use std::collections::HashMap;
use std::hash::{BuildHasher, RandomState};
use std::path::PathBuf;

use anyhow::{Result, bail};

use super::{Breakdown, Report, SLOWEST_MAX, read_each};

/// The rates of runs add up only if they share this much of their time.
const OVERLAP_MIN: f64 = 0.9;

#[derive(Debug, Default)]
struct Merger {
    sum: Option<Report>,
    /// The name of the first result, for as long as it is the only one.
    only_name: Option<String>,
    /// The name of each result so far, by a hash of its contents.
    names: HashMap<u64, String>,
    hasher: RandomState,
    last_start_ms: u64,
    first_end_ms: Option<u64>,
}

pub fn merge_files(paths: &[PathBuf]) -> Result<Report> {
    let mut merger = Merger::default();
    for path in paths {
        read_each(path, |name, part| merger.add(name, part))?;
    }
    Ok(merger.finish())
}

impl Merger {
    fn add(&mut self, name: String, part: Report) -> Result<()> {
        if let Some(twin) =
            self.names.insert(self.hasher.hash_one(serde_json::to_vec(&part)?), name.clone())
        {
            bail!("{twin:?} and {name:?} hold the same result");
        }
        let end_ms =
            part.started_unix_ms.saturating_add((part.total.duration_s * 1e3).ceil() as u64);
        self.last_start_ms = self.last_start_ms.max(part.started_unix_ms);
        self.first_end_ms = Some(self.first_end_ms.unwrap_or(end_ms).min(end_ms));
        self.sum = Some(match (self.sum.take(), self.only_name.take()) {
            (None, _) => {
                self.only_name = Some(name);
                part
            }
            (Some(first), Some(first_name)) => {
                beside(labelled(first, &first_name), labelled(part, &name))
            }
            (Some(sum), None) => beside(sum, labelled(part, &name)),
        });
        Ok(())
    }

    fn finish(self) -> Report {
        let mut merged = self.sum.expect("clap asks for a file, and a file holds a result");
        let shared_ms = self.first_end_ms.unwrap_or(0).saturating_sub(self.last_start_ms);
        if (shared_ms as f64) < merged.total.duration_s * 1e3 * OVERLAP_MIN {
            let note = "by their clocks the runs did not cover the same time, so the sum of their \
                        rates may never have been reached; --start-at makes runs begin together";
            merged.notes.push(note.into());
        }
        merged
    }
}

/// Says in which file each remark and each client is found. A client that was merged before keeps
/// its first file.
fn labelled(mut part: Report, name: &str) -> Report {
    if part.checked.is_none() {
        part.notes
            .push("it is from release 0.2.0, so only the totals and the steps include it".into());
    }
    for remark in part.failures.iter_mut().chain(&mut part.notes).chain(&mut part.generator_limits)
    {
        *remark = format!("{name}: {remark}");
    }
    let slow = part.slowest.iter_mut().map(|it| &mut it.client);
    let longest = part.longest_wait.iter_mut().map(|it| &mut it.client);
    for client in slow.chain(longest).chain(&mut part.clients_without_reply.first) {
        client.file.get_or_insert_with(|| name.into());
    }
    part
}

/// A search, a seed and a watched process belong to one host, and are left out.
fn beside(mut sum: Report, part: Report) -> Report {
    sum.total.add_beside(&part.total);
    if sum.steps.len() == part.steps.len() {
        sum.steps.iter_mut().zip(&part.steps).for_each(|(step, other)| step.add_beside(other));
        sum.mark_failed_steps(part.failed_steps);
    } else {
        (sum.steps, sum.failed_steps) = (vec![sum.total.clone()], Vec::new());
    }
    sum.warmup += part.warmup;
    sum.timeline += &part.timeline;
    Breakdown::add_by_name(&mut sum.requests, part.requests);
    Breakdown::add_by_name(&mut sum.targets, part.targets);
    sum.nak_reasons += &part.nak_reasons;
    sum.slowest.extend(part.slowest);
    sum.slowest.sort_by_key(|request| Reverse(request.latency_us));
    sum.slowest.truncate(SLOWEST_MAX);
    sum.clients_without_reply += part.clients_without_reply;
    sum.generator_limits.extend(part.generator_limits);
    sum.failures.extend(part.failures);
    sum.notes.extend(part.notes);
    if !sum.setup.split("; ").any(|setup| setup == part.setup) {
        sum.setup = format!("{}; {}", sum.setup, part.setup);
    }
    let are_checked_alike = sum.checked == part.checked;
    Report {
        clients: sum.clients.saturating_add(part.clients),
        rate_missed: sum.rate_missed || part.rate_missed,
        connections: sum.connections.saturating_add(part.connections),
        connections_dropped: sum.connections_dropped.saturating_add(part.connections_dropped),
        connect_errors: sum.connect_errors.saturating_add(part.connect_errors),
        started_unix_ms: sum.started_unix_ms.min(part.started_unix_ms),
        checked: if are_checked_alike {
            part.checked
        } else {
            Some("different things in the runs".into())
        },
        seed: None,
        search: Vec::new(),
        longest_wait: sum
            .longest_wait
            .into_iter()
            .chain(part.longest_wait)
            .max_by_key(|it| it.wait_us),
        proxy_counts_agree: sum
            .proxy_counts_agree
            .zip(part.proxy_counts_agree)
            .map(|(a, b)| a && b),
        process: None,
        interrupted: sum.interrupted || part.interrupted,
        ..sum
    }
}
