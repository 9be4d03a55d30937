//! The tables of a result, as plain text.

use super::DisplayTable;
use crate::report::{Breakdown, Counts, Report};
use crate::units::{Grouped, Micros, Percent, or_no_data};

/// Those that have something to say. The lists of reasons and of requests are cut to `rows_max`.
pub fn tables(report: &Report, rows_max: usize) -> Vec<DisplayTable> {
    let tables = [
        breakdown("By request", &report.requests),
        breakdown("By target", &report.targets),
        nak_reasons(report, rows_max),
        slowest(report, rows_max),
        ramp(report),
        search(report),
    ];
    tables.into_iter().filter(|table| table.rows.len() > 1).collect()
}

fn breakdown(title: &'static str, parts: &[Breakdown]) -> DisplayTable {
    let row = |Breakdown { name, counts, latency, .. }: &Breakdown| {
        let Counts { sent, ack, nak, .. } = *counts;
        let [sent, ack, nak, errors] =
            [sent, ack, nak, counts.errors()].map(|it| Grouped(it).to_string());
        let [p50, p99, max] =
            [0.5, 0.99, 1.0].map(|quantile| or_no_data(latency.micros_at(quantile)));
        [name.clone(), sent, ack, nak, errors, p50, p99, max]
    };
    let rows = parts.iter().filter(|_| parts.len() > 1).map(row);
    table(title, ["name", "sent", "ACK", "NAK", "errors", "p50", "p99", "max"], &[0], rows)
}

fn nak_reasons(report: &Report, rows_max: usize) -> DisplayTable {
    let reasons = report.nak_reasons.most_frequent_first();
    let (shown, rest) = reasons.split_at(reasons.len().min(rows_max));
    let rest_count = rest.iter().map(|it| it.count).reduce(u64::saturating_add);
    let rest =
        rest_count.map(|count| (count, format!("({} more, in --json and --html)", rest.len())));
    let rows =
        shown.iter().map(|it| (it.count, it.reason.clone())).chain(rest).map(|(count, reason)| {
            let share = Percent(count as f64 / report.total.counts.sent.max(1) as f64);
            [Grouped(count).to_string(), share.to_string(), reason]
        });
    table("NAKs by reason", ["count", "of sent", "reason"], &[2], rows)
}

fn slowest(report: &Report, rows_max: usize) -> DisplayTable {
    let rows = report.slowest.iter().take(rows_max).map(|it| {
        [
            Micros(it.latency_us).to_string(),
            it.client.to_string(),
            format!("{:.3} s", it.at_s),
            it.request.clone(),
        ]
    });
    table("Slowest requests", ["latency", "client", "due at", "request"], &[3], rows)
}

fn ramp(report: &Report) -> DisplayTable {
    let steps = (1..).zip(&report.steps).filter(|_| report.steps.len() > 1);
    let rows = steps.filter_map(|(number, step)| {
        let outcome = match step.missed_its_rate() {
            _ if report.failed_steps.contains(&number) => "failed",
            true => "missed",
            false => "held",
        };
        let [due, rate] = [step.target_rate?, step.rate].map(|it| Grouped(it).to_string());
        let [p50, p99] = [0.5, 0.99].map(|quantile| or_no_data(step.latency.micros_at(quantile)));
        let errors = Grouped(step.counts.errors()).to_string();
        Some([number.to_string(), due, rate, errors, p50, p99, outcome.into()])
    });
    table("Ramp", ["step", "due/s", "replies/s", "errors", "p50", "p99", ""], &[6], rows)
}

fn search(report: &Report) -> DisplayTable {
    let rows = (1..).zip(&report.search).map(|(number, attempt): (u32, _)| {
        let [due, rate] = [attempt.target_rate, attempt.rate].map(|it| Grouped(it).to_string());
        let outcome = if attempt.held { "held" } else { "missed" };
        [number.to_string(), due, rate, or_no_data(attempt.p99_us), outcome.into()]
    });
    table("Search", ["trial", "due/s", "replies/s", "p99", ""], &[4], rows)
}

pub fn table<const N: usize>(
    title: &'static str,
    head: [&str; N],
    word_columns: &'static [usize],
    rows: impl Iterator<Item = [String; N]>,
) -> DisplayTable {
    let rows = [head.map(String::from)].into_iter().chain(rows).map(Vec::from).collect();
    DisplayTable { title, rows, word_columns }
}
