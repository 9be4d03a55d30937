//! What a terminal gets: the summary, and single lines.

use std::fmt::Display;
use std::io::{self, Write};

use foo_protocol_proxy::text::printable;

use super::facts::{self, PERCENTILES, Table};
use super::{Latency, Micros, Report};

const BAR_COLUMNS: u64 = 48;
const EIGHTHS: [&str; 8] = ["", "▏", "▎", "▍", "▌", "▋", "▊", "▉"];

pub fn summary(report: &Report, is_for_terminal: bool) -> String {
    let mut lines = Vec::new();
    lines.extend(facts::facts(report).iter().map(|(label, fact)| format!("{label:<9} {fact}")));
    lines.push(String::new());
    lines.extend(latency_chart(&report.total.latency));
    lines.push(String::new());
    lines.extend(facts::tables(report).iter().flat_map(table));
    lines.extend(report.cautions().map(|caution| format!("Note: {caution}")));
    lines.extend(report.failures.iter().map(|failure| format!("Failure: {failure}")));
    let body: String = lines.iter().map(|line| printable(line.trim_end()) + "\n").collect();

    let verdict = facts::verdict(report);
    if !is_for_terminal || std::env::var_os("NO_COLOR").is_some_and(|it| !it.is_empty()) {
        return format!("{body}{verdict}\n");
    }
    let colour = match verdict {
        "Passed" => 32,
        "Failed" => 31,
        _ => 33,
    };
    format!("{body}\x1b[1;{colour}m{verdict}\x1b[0m\n")
}

/// One line on stderr. It may quote a file or a peer.
pub fn tell(text: impl Display) {
    let line = format!("foo-loadtest: {}\n", printable(&text.to_string()));
    let _ = io::stderr().write_all(line.as_bytes());
}

fn latency_chart(latency: &Latency) -> Vec<String> {
    let Some(longest) = latency.micros_at(1.0) else { return vec!["Latency   no data".into()] };
    let rows = PERCENTILES.iter().filter_map(|&(name, quantile)| {
        let micros = latency.micros_at(quantile)?;
        let eighths = (micros * BAR_COLUMNS * 8).div_ceil(longest.max(1)) as usize;
        let bar = "█".repeat(eighths / 8) + EIGHTHS[eighths % 8];
        Some(format!("  {name:<6} {:>8}  {bar}", Micros(micros)))
    });
    ["Latency".into()].into_iter().chain(rows).collect()
}

fn table(Table { title, rows }: &Table) -> Vec<String> {
    let rows = rows.iter().map(|[number, due, rate, p99, outcome]| {
        format!("  {number:<6} {due:>11} {rate:>11} {p99:>9}  {outcome}")
    });
    [title.to_string()].into_iter().chain(rows).chain([String::new()]).collect()
}
