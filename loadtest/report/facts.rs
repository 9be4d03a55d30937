//! What the summary and the page both say, as plain text.

use super::units::{Grouped, or_no_data};
use super::{Counts, Report, Usage};

pub const PERCENTILES: [(&str, f64); 8] = [
    ("min", 0.0),
    ("p50", 0.5),
    ("p75", 0.75),
    ("p90", 0.9),
    ("p99", 0.99),
    ("p99.9", 0.999),
    ("p99.99", 0.9999),
    ("max", 1.0),
];

#[derive(Debug)]
pub struct Table {
    pub title: &'static str,
    /// The first is the head.
    pub rows: Vec<[String; 5]>,
}

pub fn verdict(report: &Report) -> &'static str {
    match report {
        Report { interrupted: true, .. } => "Interrupted",
        Report { failures, .. } if !failures.is_empty() => "Failed",
        Report { rate_missed: true, .. } => "Rate missed",
        _ => "Passed",
    }
}

/// Each with its label.
pub fn facts(report: &Report) -> Vec<(&'static str, String)> {
    let mut facts = vec![
        ("Setup", report.setup.clone()),
        ("Clients", clients(report)),
        ("Requests", requests(report.total.counts)),
        ("Rate", rate(report)),
    ];
    facts.extend(report.proxy_counts_agree.map(|do_agree| {
        let verb = if do_agree { "agree with" } else { "differ from" };
        ("Proxy", format!("its counts {verb} the test's"))
    }));
    facts.extend(report.process.map(|usage| ("Cost", cost(usage))));
    facts
}

pub fn tables(report: &Report) -> Vec<Table> {
    let held = |is_held| if is_held { "held" } else { "missed" }.to_owned();
    let table = |title, first: &str, rows: Vec<_>| Table {
        title,
        rows: [[first, "due/s", "replies/s", "p99", ""].map(String::from)]
            .into_iter()
            .chain(rows)
            .collect(),
    };
    let row = |number: usize, target: f64, rate: f64, p99, is_held| {
        let [target, rate] = [target, rate].map(|it| Grouped(it).to_string());
        [(number + 1).to_string(), target, rate, or_no_data(p99), held(is_held)]
    };
    let steps = report.steps.iter().enumerate().filter_map(|(index, step)| {
        let p99 = step.latency.micros_at(0.99);
        Some(row(index, step.target_rate?, step.rate, p99, !step.missed_its_rate()))
    });
    let search = report.search.iter().enumerate();
    let search = search.map(|(index, it)| row(index, it.target_rate, it.rate, it.p99_us, it.held));
    let ramp = Some(table("Ramp", "step", steps.collect())).filter(|it| it.rows.len() > 2);
    let search = Some(table("Search", "trial", search.collect())).filter(|it| it.rows.len() > 1);
    ramp.into_iter().chain(search).collect()
}

fn clients(report: &Report) -> String {
    let more = [
        (
            report.connections * u64::from(report.connections != report.clients),
            "connections in all",
        ),
        (report.connections_dropped, "ended by the peer"),
        (report.connect_errors, "failed connects"),
    ];
    format!("{} connected{}", Grouped(report.clients), unless_zero(more))
}

fn requests(counts: Counts) -> String {
    let Counts { sent, ack, nak, timed_out, lost, wrong, late, unsent } = counts;
    let [sent, ack, nak, timed_out, lost] = [sent, ack, nak, timed_out, lost].map(Grouped);
    let more =
        unless_zero([(wrong, "wrong replies"), (late, "late replies"), (unsent, "never sent")]);
    format!("{sent} sent = {ack} ACK + {nak} NAK + {timed_out} timed out + {lost} lost{more}")
}

fn rate(report: &Report) -> String {
    let (rate, seconds) = (Grouped(report.total.rate), Grouped(report.total.duration_s));
    let target = match report.total.target_rate.map(Grouped) {
        Some(target) if report.search.iter().any(|attempt| attempt.held) => {
            format!("at {target}, the highest rate that held")
        }
        Some(target) => format!("of {target} due"),
        None => "in a closed loop".into(),
    };
    format!("{rate} replies a second for {seconds} s, {target}")
}

fn cost(Usage { cpu_ns_per_request, resident_bytes }: Usage) -> String {
    let cpu = cpu_ns_per_request
        .map(|nanos| format!("{:.2} µs of CPU per request, ", nanos as f64 / 1e3));
    format!(
        "{}{:.1} MiB resident",
        cpu.unwrap_or_default(),
        resident_bytes as f64 / f64::from(1 << 20)
    )
}

fn unless_zero(counts: [(u64, &str); 3]) -> String {
    let counts = counts.into_iter().filter(|&(count, _)| count > 0);
    counts.map(|(count, what)| format!("; {} {what}", Grouped(count))).collect()
}
