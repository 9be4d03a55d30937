//! Lays a summary out for a terminal. A block is a list of lines.

use foo_protocol_proxy::text::printable;

use super::facts::PERCENTILES;
use super::{DisplayTable, Output, Verdict};
use crate::report::Latency;
use crate::units::Micros;

/// The lists of NAK reasons and of slow requests are cut to this. The page and the JSON have them all.
pub const ROWS_MAX: usize = 5;

const BAR_COLUMNS: u64 = 48;
const EIGHTHS: [&str; 8] = ["", "▏", "▎", "▍", "▌", "▋", "▊", "▉"];

/// The blocks, and then the notes, the failures and the verdict.
pub fn summary(output: &impl Output, blocks: Vec<Vec<String>>, is_for_terminal: bool) -> String {
    let lines = blocks.into_iter().flat_map(|block| block.into_iter().chain([String::new()]));
    let lines = lines.chain(output.notes().into_iter().map(|note| format!("Note: {note}")));
    let lines = lines.chain(output.failures().iter().map(|failure| format!("Failure: {failure}")));
    let body: String = lines.map(|line| printable(line.trim_end()) + "\n").collect();

    let verdict = output.verdict().words();
    if !is_for_terminal || std::env::var_os("NO_COLOR").is_some_and(|it| !it.is_empty()) {
        return format!("{body}{verdict}\n");
    }
    let colour = match output.verdict() {
        Verdict::Passed => 32,
        Verdict::Failed => 31,
        Verdict::Doubtful(_) | Verdict::Interrupted => 33,
    };
    format!("{body}\x1b[1;{colour}m{verdict}\x1b[0m\n")
}

pub fn facts(facts: &[(&str, String)]) -> Vec<String> {
    facts.iter().map(|(label, fact)| format!("{label:<9} {fact}")).collect()
}

pub fn latency(latency: &Latency) -> Vec<String> {
    let Some(longest) = latency.micros_at(1.0) else { return vec!["Latency   no data".into()] };
    let rows = PERCENTILES.iter().filter_map(|&(name, quantile)| {
        let micros = latency.micros_at(quantile)?;
        let eighths = (micros * BAR_COLUMNS * 8).div_ceil(longest.max(1)) as usize;
        let bar = "█".repeat(eighths / 8) + EIGHTHS[eighths % 8];
        Some(format!("  {name:<6} {:>8}  {bar}", Micros(micros)))
    });
    ["Latency".into()].into_iter().chain(rows).collect()
}

pub fn table(DisplayTable { title, rows, word_columns }: &DisplayTable) -> Vec<String> {
    /// A name from a file may be of any length. A longer one pushes the rest of its row aside.
    const WIDTH_MAX: usize = 100;

    let width_of = |column: usize| rows.iter().map(|row| row[column].chars().count()).max();
    let widths: Vec<_> =
        (0..rows[0].len()).map(|it| width_of(it).unwrap_or(0).min(WIDTH_MAX)).collect();
    let cell = |(column, (cell, &width)): (usize, (&String, &usize))| match word_columns
        .contains(&column)
    {
        true => format!("  {cell:<width$}"),
        false => format!("  {cell:>width$}"),
    };
    let lines = rows.iter().map(|row| row.iter().zip(&widths).enumerate().map(cell).collect());
    [title.to_string()].into_iter().chain(lines).collect()
}
