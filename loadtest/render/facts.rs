//! What the summary and the page both say of a result, as plain text.

use crate::report::{Counts, Ending, Report, SilentClients, Usage, Wait};
use crate::units::{Grouped, Micros, counted, or_no_data};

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

/// The figures at the top of the page, each with its label.
pub fn headlines(Report { total, connect_errors, .. }: &Report) -> Vec<(&'static str, String)> {
    vec![
        ("replies a second", Grouped(total.rate).to_string()),
        ("p50", or_no_data(total.latency.micros_at(0.5))),
        ("p99", or_no_data(total.latency.micros_at(0.99))),
        ("errors", Grouped(total.counts.errors().saturating_add(*connect_errors)).to_string()),
    ]
}

/// Each with its label.
pub fn facts(report: &Report) -> Vec<(&'static str, String)> {
    let proxy = report.proxy_counts_agree.map(|do_agree| {
        format!("its counts {} the test's", if do_agree { "agree with" } else { "differ from" })
    });
    let seed = report.seed.map(|seed| format!(", --seed {seed}")).unwrap_or_default();
    let facts = [
        ("Setup", Some(format!("{}{seed}", report.setup))),
        ("Clients", Some(clients(report))),
        ("No reply", silent_clients(&report.clients_without_reply)),
        ("Requests", Some(requests(report.total.counts))),
        ("Checked", report.checked.clone()),
        ("Rate", Some(rate(report))),
        ("Waits", report.longest_wait.as_ref().map(longest_wait)),
        ("Proxy", proxy),
        ("Cost", report.process.map(cost)),
    ];
    facts.into_iter().filter_map(|(label, fact)| Some((label, fact?))).collect()
}

pub fn cpu_time(nanos: f64) -> String {
    format!("{:.2} µs", nanos / 1e3)
}

pub fn mebibytes(bytes: f64) -> String {
    format!("{:.1} MiB", bytes / f64::from(1 << 20))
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
    format!("{} connected{}", Grouped(report.clients), unless_zero(&more))
}

fn silent_clients(SilentClients { count, first }: &SilentClients) -> Option<String> {
    let names = Vec::from_iter(first.iter().map(ToString::to_string)).join(", ");
    let more = if *count > first.len() as u64 { " and more" } else { "" };
    (*count > 0)
        .then(|| format!("{} got no reply at all: {names}{more}", counted(*count, "client")))
}

fn longest_wait(Wait { client, at_s, wait_us, ending }: &Wait) -> String {
    let due = if *at_s < 0.0 { "in the warm-up".into() } else { format!("at {at_s:.3} s") };
    let ending = match ending {
        Ending::Answered => "",
        Ending::TimedOut => ", which timed out",
        Ending::Lost => ", which was lost",
    };
    format!(
        "the longest wait was {}, by client {client}, for a request due {due}{ending}",
        Micros(*wait_us)
    )
}

fn requests(counts: Counts) -> String {
    let Counts { sent, ack, nak, timed_out, lost, wrong, late, unsent, proxy_nak, unexpected } =
        counts;
    let [sent, ack, nak, timed_out, lost] = [sent, ack, nak, timed_out, lost].map(Grouped);
    let more = unless_zero(&[
        (proxy_nak.unwrap_or(0), "of the NAKs from the proxy"),
        (wrong, "wrong replies"),
        (unexpected.unwrap_or(0), "unexpected replies"),
        (late, "late replies"),
        (unsent, "never sent"),
    ]);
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
    let cpu = cpu_ns_per_request.map(|it| format!("{} of CPU per request, ", cpu_time(it as f64)));
    format!("{}{} resident", cpu.unwrap_or_default(), mebibytes(resident_bytes as f64))
}

fn unless_zero(counts: &[(u64, &str)]) -> String {
    let counts = counts.iter().filter(|(count, _)| *count > 0);
    counts.map(|&(count, what)| format!("; {} {what}", Grouped(count))).collect()
}
