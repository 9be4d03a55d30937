//! Shows a result or a comparison to people: as text for a terminal, and as a page.
//!
//! `facts`, `tables` and `comparison` say what is shown, in plain text. `text` and `html` lay that
//! out, and each makes sure that what came from a peer or a file stays text.

mod chart;
mod charts;
mod comparison;
mod facts;
mod html;
mod tables;
mod text;

use serde::Serialize;

use crate::compare::Comparison;
use crate::report::Report;

/// What a command prints.
pub trait Output: Serialize {
    fn verdict(&self) -> Verdict;
    fn failures(&self) -> &[String];
    /// What a reader should know besides the figures.
    fn notes(&self) -> Vec<String>;
    fn summary(&self, is_for_terminal: bool) -> String;
    fn page(&self) -> String;
}

/// The last line of a summary.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    Passed,
    /// No check failed, but this is not what a passed test looks like.
    Doubtful(&'static str),
    Failed,
    Interrupted,
}

/// A table's first row is its head.
#[derive(Debug)]
struct DisplayTable {
    title: &'static str,
    rows: Vec<Vec<String>>,
    /// The columns that hold words, which go to the left. Numbers go to the right.
    word_columns: &'static [usize],
}

impl Verdict {
    fn words(self) -> &'static str {
        match self {
            Self::Passed => "Passed",
            Self::Doubtful(words) => words,
            Self::Failed => "Failed",
            Self::Interrupted => "Interrupted",
        }
    }
}

impl Output for Report {
    fn verdict(&self) -> Verdict {
        match self {
            Self { interrupted: true, .. } => Verdict::Interrupted,
            _ if !self.failures.is_empty() => Verdict::Failed,
            _ if self.has_no_ack() => Verdict::Doubtful("No ACK at all"),
            Self { rate_missed: true, .. } => Verdict::Doubtful("Rate missed"),
            _ => Verdict::Passed,
        }
    }

    fn failures(&self) -> &[String] {
        &self.failures
    }

    fn notes(&self) -> Vec<String> {
        self.cautions().collect()
    }

    fn summary(&self, is_for_terminal: bool) -> String {
        let mut blocks = vec![text::facts(&facts::facts(self)), text::latency(&self.total.latency)];
        blocks.extend(tables::tables(self, text::ROWS_MAX).iter().map(text::table));
        text::summary(self, blocks, is_for_terminal)
    }

    fn page(&self) -> String {
        let tables: String = tables::tables(self, usize::MAX).iter().map(html::table).collect();
        let top = html::tiles(facts::headlines(self)) + &html::facts(&facts::facts(self));
        html::page("Foo load test", self, &(top + &charts::of_report(self) + &tables))
    }
}

impl Output for Comparison {
    fn verdict(&self) -> Verdict {
        match self.max_regression {
            _ if !self.failures.is_empty() => Verdict::Failed,
            None => Verdict::Doubtful("Compared"),
            Some(_) if self.warnings.is_empty() => Verdict::Passed,
            Some(_) => Verdict::Doubtful("Passed, with warnings"),
        }
    }

    fn failures(&self) -> &[String] {
        &self.failures
    }

    fn notes(&self) -> Vec<String> {
        self.warnings.clone()
    }

    fn summary(&self, is_for_terminal: bool) -> String {
        let blocks =
            vec![text::facts(&comparison::facts(self)), text::table(&comparison::table(self))];
        text::summary(self, blocks, is_for_terminal)
    }

    fn page(&self) -> String {
        let body = html::tiles(comparison::headlines(self))
            + &html::facts(&comparison::facts(self))
            + &html::table(&comparison::table(self));
        html::page("Foo load test comparison", self, &body)
    }
}
