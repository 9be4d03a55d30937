//! The results on one side of a comparison. Only their figures are kept, and not their histograms.

use std::ffi::OsStr;
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use serde::Serialize;

use super::{Metric, Spread};
use crate::report::{Report, read_each};
use crate::units::{Grouped, counted};

#[derive(Debug, Default, Serialize)]
pub struct ResultSet {
    pub files: Vec<String>,
    /// Each different `setup` among the results.
    pub setups: Vec<String>,
    /// For each result, every metric of [`Metric::ALL`].
    #[serde(skip)]
    values: Vec<[Option<f64>; Metric::ALL.len()]>,
    #[serde(skip)]
    workloads: Vec<WorkloadSummary>,
    /// Why the figures of a result may mislead.
    #[serde(skip)]
    pub doubts: Vec<String>,
}

/// What has to be the same for figures to be comparable, in words. The targets may differ.
type WorkloadSummary = [String; 4];

impl ResultSet {
    pub fn read(argument: &Path) -> Result<Self> {
        let mut side = Self::default();
        for path in files_of(argument)? {
            read_each(&path, |name, report| {
                side.add(name, &report);
                Ok(())
            })?;
        }
        Ok(side)
    }

    pub fn spread(&self, metric: Metric) -> Option<Spread> {
        let index = Metric::ALL.iter().position(|&it| it == metric)?;
        Spread::of(self.values.iter().filter_map(|values| values[index]).collect())
    }

    /// Gives one warning for each respect in which some result differs from the first.
    pub fn differences_in_workload(before: &Self, after: &Self) -> Vec<String> {
        let (first_file, first) = (&before.files[0], &before.workloads[0]);
        let warning = |(respect, own): (usize, &String)| {
            let mut all =
                [before, after].into_iter().flat_map(|it| it.files.iter().zip(&it.workloads));
            let (file, other) = all.find(|(_, other)| other[respect] != *own)?;
            let other = &other[respect];
            Some(format!("the workloads differ: {first_file} has {own}, and {file} has {other}"))
        };
        first.iter().enumerate().filter_map(warning).collect()
    }

    fn add(&mut self, name: String, report: &Report) {
        let doubt = match report.failures.first() {
            _ if report.interrupted => Some("was interrupted".into()),
            Some(failure) => Some(format!("failed its own checks: {failure}")),
            None => report.has_no_ack().then(|| "has no ACK at all".into()),
        };
        self.doubts.extend(doubt.map(|doubt| format!("{name} {doubt}")));
        self.values.push(Metric::ALL.map(|metric| metric.of(report)));
        self.workloads.push(workload_of(report));
        if !self.setups.contains(&report.setup) {
            self.setups.push(report.setup.clone());
        }
        self.files.push(name);
    }
}

/// An argument is a file, a folder, or several of those with commas between them.
fn files_of(argument: &Path) -> Result<Vec<PathBuf>> {
    let parts = argument.as_os_str().as_bytes().split(|&byte| byte == b',');
    let parts = parts.map(|part| Path::new(OsStr::from_bytes(part)));
    let mut files = Vec::new();
    for part in if argument.exists() { vec![argument] } else { parts.collect() } {
        if !part.is_dir() {
            files.push(part.into());
            continue;
        }
        let entries = fs::read_dir(part).and_then(|it| it.map(|entry| Ok(entry?.path())).collect());
        let mut inside: Vec<_> = entries.with_context(|| format!("cannot read {part:?}"))?;
        inside.retain(|path| path.extension().is_some_and(|it| it.eq_ignore_ascii_case("json")));
        ensure!(!inside.is_empty(), "{part:?} holds no .json file");
        inside.sort();
        files.append(&mut inside);
    }
    Ok(files)
}

fn workload_of(report: &Report) -> WorkloadSummary {
    let rates = report.steps.iter().filter_map(|step| Some(Grouped(step.target_rate?).to_string()));
    let pace = match Vec::from_iter(rates).join(" then ") {
        _ if !report.search.is_empty() => "a search for the highest rate".into(),
        rates if rates.is_empty() => "a closed loop".into(),
        rates => format!("{rates} requests due a second"),
    };
    // A merged result has the setups of all its runs.
    let setups = report.setup.split("; ").filter_map(|setup| Some(setup.split_once(", ")?.1));
    let mut loads = Vec::from_iter(setups);
    loads.sort();
    loads.dedup();
    let length = match loads.iter().any(|load| load.contains(" in all")) {
        true => "a fixed count".into(),
        false => format!("{} s of measuring", Grouped(report.total.duration_s)),
    };
    [counted(report.clients, "client"), pace, length, format!("\"{}\"", loads.join("; "))]
}
