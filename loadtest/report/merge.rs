//! Reads results, and combines those of hosts that ran at the same time.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use foo_protocol_proxy::text::{decode_text, read_at_most};
use serde::Deserialize;

use super::{Measurement, Report, VERSION};

/// A ramp of 100 steps with full histograms takes a tenth of it.
const FILE_BYTES_MAX: u64 = 64 << 20;

/// The rates of runs add up only if they share this much of their time.
const OVERLAP_MIN: f64 = 0.9;

pub fn merge_files(paths: &[PathBuf]) -> Result<Report> {
    let mut parts = Vec::<(&Path, Report)>::new();
    for path in paths {
        let part = read(path).with_context(|| format!("cannot read {path:?}"))?;
        if let Some((twin, _)) = parts.iter().find(|(_, earlier)| *earlier == part) {
            bail!("{twin:?} and {path:?} hold the same result");
        }
        parts.push((path, part));
    }
    let starts = || parts.iter().map(|(_, part)| part.started_unix_ms);
    let spread_s = (starts().max().unwrap_or(0) - starts().min().unwrap_or(0)) as f64 / 1000.0;
    let has_equal_steps = parts.iter().all(|(_, it)| it.steps.len() == parts[0].1.steps.len());
    let shortest_s = parts.iter().map(|(_, it)| it.total.duration_s).fold(f64::MAX, f64::min);
    let is_single = parts.len() == 1;

    let parts =
        parts.into_iter().map(|(path, part)| if is_single { part } else { labelled(part, path) });
    let mut merged = parts.reduce(beside).expect("clap asks for a file");
    if !has_equal_steps {
        merged.steps = vec![merged.total.clone()];
    }
    if shortest_s - spread_s < merged.total.duration_s * OVERLAP_MIN {
        let note = "by their clocks the runs did not cover the same time, so the sum of their rates \
                    may never have been reached";
        merged.notes.push(note.into());
    }
    Ok(merged)
}

fn read(path: &Path) -> Result<Report> {
    #[derive(Deserialize)]
    struct Versioned {
        version: u32,
    }

    let text = decode_text(&read_at_most(path, FILE_BYTES_MAX)?)?;
    let not_a_result = "it is not a result of `foo-loadtest run --json`";
    let Versioned { version } = serde_json::from_str(&text).context(not_a_result)?;
    ensure!(version == VERSION, "it has format {version}, and this program reads {VERSION}");
    let report: Report = serde_json::from_str(&text).context(not_a_result)?;
    ensure!(
        report.steps.iter().chain([&report.total]).all(Measurement::adds_up),
        "its counts do not add up"
    );
    ensure!(report.timeline.is_valid(), "its timeline has an interval that no run makes");
    Ok(report)
}

fn labelled(mut part: Report, path: &Path) -> Report {
    for remark in part.failures.iter_mut().chain(&mut part.notes) {
        *remark = format!("{}: {remark}", path.display());
    }
    part
}

/// A search and a watched process belong to one host, and are left out.
fn beside(mut sum: Report, part: Report) -> Report {
    sum.total.add_beside(&part.total);
    sum.steps.iter_mut().zip(&part.steps).for_each(|(step, other)| step.add_beside(other));
    sum.warmup += part.warmup;
    sum.timeline += &part.timeline;
    sum.failures.extend(part.failures);
    sum.notes.extend(part.notes);
    if !sum.setup.split("; ").any(|setup| setup == part.setup) {
        sum.setup = format!("{}; {}", sum.setup, part.setup);
    }
    Report {
        clients: sum.clients.saturating_add(part.clients),
        rate_missed: sum.rate_missed || part.rate_missed,
        connections: sum.connections.saturating_add(part.connections),
        connections_dropped: sum.connections_dropped.saturating_add(part.connections_dropped),
        connect_errors: sum.connect_errors.saturating_add(part.connect_errors),
        started_unix_ms: sum.started_unix_ms.min(part.started_unix_ms),
        search: Vec::new(),
        proxy_counts_agree: sum
            .proxy_counts_agree
            .zip(part.proxy_counts_agree)
            .map(|(a, b)| a && b),
        process: None,
        interrupted: sum.interrupted || part.interrupted,
        ..sum
    }
}
