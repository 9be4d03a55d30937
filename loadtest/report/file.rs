//! Reads stored results.

use std::path::Path;

use anyhow::{Context, Result, ensure};
use foo_protocol_proxy::text::{decode_text, read_at_most};
use serde::Deserialize;
use serde::de::IgnoredAny;
use serde_json::Deserializer;

use super::{BREAKDOWNS_MAX, Measurement, Report, VERSION};
use crate::flags::STEPS_MAX;

/// A ramp of 100 steps with full histograms takes a tenth of it.
const FILE_BYTES_MAX: u64 = 64 << 20;

const NOT_A_RESULT: &str = "it is not a result of `foo-loadtest run --json`";

#[derive(Deserialize)]
struct Versioned {
    version: u32,
}

/// The arrays in which each entry has a histogram, which takes a thousand times its size in a file.
#[derive(Default, Deserialize)]
#[serde(default)]
struct Outline {
    steps: Vec<IgnoredAny>,
    requests: Vec<IgnoredAny>,
    targets: Vec<IgnoredAny>,
}

/// Hands over the results in a file one at a time, each with a name for it. There is one, unless
/// several runs have appended theirs.
pub fn read_each(
    path: &Path,
    mut on_result: impl FnMut(String, Report) -> Result<()>,
) -> Result<()> {
    let cannot_read = || format!("cannot read {path:?}");
    let (text, count) = read_text(path).with_context(cannot_read)?;
    for (report, number) in Deserializer::from_str(&text).into_iter().zip(1..) {
        let report = report.context(NOT_A_RESULT).and_then(checked).with_context(cannot_read)?;
        let place = if count > 1 { format!(" #{number}") } else { String::new() };
        on_result(format!("{}{place}", path.display()), report)?;
    }
    Ok(())
}

/// Returns the text, and how many results it holds.
fn read_text(path: &Path) -> Result<(String, usize)> {
    let (text, mut count) = (decode_text(&read_at_most(path, FILE_BYTES_MAX)?)?, 0);
    for versioned in Deserializer::from_str(&text).into_iter() {
        let Versioned { version } = versioned.context(NOT_A_RESULT)?;
        ensure!(version == VERSION, "it has format {version}, and this program reads {VERSION}");
        count += 1;
    }
    ensure!(count > 0, "{NOT_A_RESULT}: it is empty");
    for outline in Deserializer::from_str(&text).into_iter() {
        let Outline { steps, requests, targets } = outline.context(NOT_A_RESULT)?;
        // A merge may add one entry for the others.
        ensure!(
            steps.len() <= STEPS_MAX as usize
                && requests.len().max(targets.len()) <= BREAKDOWNS_MAX + 1,
            "it has more steps, requests or targets than any run makes"
        );
    }
    Ok((text, count))
}

fn checked(report: Report) -> Result<Report> {
    let mut parts = report.requests.iter().chain(&report.targets);
    ensure!(
        report.steps.iter().chain([&report.total]).all(Measurement::adds_up)
            && parts.all(|part| part.counts.add_up_with(&part.latency)),
        "its counts do not add up"
    );
    Ok(report)
}
