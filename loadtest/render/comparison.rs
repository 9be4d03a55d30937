//! What a comparison shows, as plain text.

use super::facts::{cpu_time, mebibytes};
use super::{DisplayTable, tables};
use crate::compare::{Change, Comparison, Figure, Metric, ResultSet, Spread};
use crate::units::{Grouped, Micros, Percent};

/// A side with more results names only its first and its last.
const NAMES_MAX: usize = 3;

pub fn facts(comparison: &Comparison) -> Vec<(&'static str, String)> {
    let Comparison { before, after, .. } = comparison;
    let method = match before.files.len() + after.files.len() {
        2 => "one result on each side cannot tell a change from noise; give each side several",
        _ => {
            "medians, with the lowest and highest in brackets; a change has to exceed the wider spread"
        }
    };
    vec![("Before", side(before)), ("After", side(after)), ("Figures", method.into())]
}

pub fn headlines(comparison: &Comparison) -> Vec<(&'static str, String)> {
    let figures =
        comparison.figures.iter().filter(|it| it.name.can_regress() || it.name == Metric::Cpu);
    figures.filter(|it| it.change.is_some()).map(|it| (it.name.label(), change(it))).collect()
}

pub fn table(comparison: &Comparison) -> DisplayTable {
    let figures = comparison.figures.iter().filter(|it| it.before.or(it.after).is_some());
    let rows = figures.map(|figure| {
        let verdict = match figure.verdict {
            Some(Change::Better) => "better",
            Some(Change::Worse) => "worse",
            Some(Change::Same) if figure.change.is_some_and(|it| it != 0.0) => "within the spread",
            Some(Change::Same) | None => "",
        };
        let [before, after] = [figure.before, figure.after].map(|it| spread(figure.name, it));
        [figure.name.label().into(), before, after, change(figure), verdict.into()]
    });
    tables::table("Side by side", ["", "before", "after", "change", ""], &[0, 4], rows)
}

fn side(ResultSet { files, setups, .. }: &ResultSet) -> String {
    let names = match &files[..] {
        [first, .., last] if files.len() > NAMES_MAX => {
            format!("{} results, {first} to {last}", files.len())
        }
        _ => files.join(", "),
    };
    let others = if setups.len() > 1 { ", and other setups" } else { "" };
    format!("{names}: {}{others}", setups[0])
}

fn change(figure: &Figure) -> String {
    figure.change.map(|change| format!("{:+.1}%", 100.0 * change)).unwrap_or_default()
}

fn spread(metric: Metric, spread: Option<Spread>) -> String {
    let Some(Spread { median, min, max }) = spread else { return "no data".into() };
    let [median, min, max] = [median, min, max].map(|value| match metric {
        Metric::Rate => format!("{}/s", Grouped(value)),
        Metric::P50 | Metric::P90 | Metric::P99 | Metric::P999 | Metric::Max => {
            Micros(value as u64).to_string()
        }
        Metric::Errors | Metric::Naks => Percent(value).to_string(),
        Metric::Cpu => cpu_time(value),
        Metric::Memory => mebibytes(value),
    });
    if min == max { median } else { format!("{median} ({min} to {max})") }
}
