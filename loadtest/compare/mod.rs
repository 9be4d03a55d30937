//! `foo-loadtest compare`: how the results of later runs differ from those of earlier ones. As JSON
//! a comparison has a version, and keeps its keys.

mod figure;
mod side;

use anyhow::Result;
use serde::Serialize;

pub use self::figure::{Change, Figure, Metric, Spread};
pub use self::side::ResultSet;
use crate::flags::CompareFlags;
use crate::units::Percent;

const VERSION: u32 = 1;

#[derive(Debug, Serialize)]
pub struct Comparison {
    version: u32,
    pub before: ResultSet,
    pub after: ResultSet,
    pub figures: Vec<Figure>,
    pub max_regression: Option<f64>,
    pub failures: Vec<String>,
    pub warnings: Vec<String>,
}

pub fn compare(flags: &CompareFlags) -> Result<Comparison> {
    let (before, after) = (ResultSet::read(&flags.before)?, ResultSet::read(&flags.after)?);
    let figure = |metric| Figure::new(metric, before.spread(metric), after.spread(metric));
    let figures: Vec<_> = Metric::ALL.into_iter().map(figure).collect();
    let mut warnings = ResultSet::differences_in_workload(&before, &after);
    warnings.extend(before.doubts.iter().chain(&after.doubts).cloned());
    let mut failures = Vec::new();
    if let Some(most) = flags.max_regression {
        for figure in figures.iter().filter(|figure| figure.name.can_regress()) {
            failures.extend(regression(figure, most));
            warnings.extend(regression_lost_in_noise(figure, most));
        }
    }
    let max_regression = flags.max_regression;
    Ok(Comparison { version: VERSION, before, after, figures, max_regression, failures, warnings })
}

fn regression(figure: &Figure, most: f64) -> Option<String> {
    let (label, limit) = (figure.name.label(), Percent(most));
    if figure.before.is_none() || figure.after.is_none() {
        return Some(format!("{label} has no data to hold against --max-regression"));
    }
    let loss =
        figure.loss().filter(|&loss| loss > most && figure.verdict == Some(Change::Worse))?;
    Some(format!("{label} is worse by {}, above --max-regression {limit}", Percent(loss)))
}

/// One wild result widens the spread, and must not hide a regression in silence.
fn regression_lost_in_noise(figure: &Figure, most: f64) -> Option<String> {
    let loss = figure.loss().filter(|&loss| loss > most && figure.verdict == Some(Change::Same))?;
    Some(format!(
        "{} is worse by {}, but the results scatter by more than that, so it does not count; longer \
         runs or a quieter host would tell",
        figure.name.label(),
        Percent(loss),
    ))
}
