//! What went wrong in a trial, in words. The warm-up counts too.

use std::io;
use std::time::Duration;

use anyhow::Result;
use foo_protocol_proxy::io::Errno;
use foo_protocol_proxy::wire::{Kind, Line};

use super::proxy_counts::ProxyCounts;
use crate::generator::{DialError, Outcome};
use crate::report::{Grouped, Report};

pub fn failures(report: &Report, outcome: &Outcome, timeout: Duration) -> Vec<String> {
    let (all, warmup) = (report.all_counts(), report.warmup);
    let or_sooner = if report.interrupted { " or a second past the interruption" } else { "" };
    let timeout = format!("{}{or_sooner}", humantime::format_duration(timeout));
    let first_wrong = outcome.tally.first_wrong.map(describe).unwrap_or_default();
    let first_error = outcome.dials.first_error.map(explain).unwrap_or_default();
    let kinds = [
        (all.wrong, warmup.wrong, "wrong replies", format!("; the first was {first_wrong}")),
        (all.lost, warmup.lost, "requests lost with their connections", String::new()),
        (all.timed_out, warmup.timed_out, "requests that timed out", format!(", after {timeout}")),
        (report.connect_errors, 0, "failed connects", format!("; the first: {first_error}")),
    ];
    let kinds = kinds.into_iter().filter(|&(count, ..)| count > 0);
    let sentences = kinds.map(|(count, early, what, detail)| {
        let early =
            if early > 0 { format!(" ({} in the warm-up)", Grouped(early)) } else { String::new() };
        format!("{what}: {}{early}{detail}", Grouped(count))
    });
    let is_empty = report.total.counts.sent == 0 && !report.interrupted;
    sentences.chain(is_empty.then(|| "no request was sent in the measured time".into())).collect()
}

/// `counted` is what the proxy's counts grew by.
pub fn compare_counts(report: &mut Report, counted: Result<ProxyCounts>) {
    let own = report.all_counts();
    report.proxy_counts_agree = counted.as_ref().ok().map(|counted| counted.agree_with(own));
    match counted {
        Ok(counted) if counted.agree_with(own) => {}
        Ok(counted) => {
            let own = ProxyCounts::from(own);
            report.failures.push(format!("the proxy counted {counted}, and the test {own}"));
        }
        Err(error) => report.failures.push(format!("{error:#}")),
    }
}

/// With the local limit behind it, if there is one.
pub fn explain(error: DialError) -> String {
    let error = match error {
        DialError::Connect(errno) => errno,
        DialError::Tls(failure) => return format!("TLS: {failure}"),
    };
    let cure = match error {
        Errno::MFILE | Errno::NFILE => "; raise `ulimit -n`",
        Errno::ADDRNOTAVAIL | Errno::ADDRINUSE => {
            "; the local ports have run out (net.ipv4.ip_local_port_range), or a --source is not \
             this host's"
        }
        _ => "",
    };
    format!("{}{cure}", io::Error::from(error))
}

fn describe(line: Line) -> String {
    match line {
        Line::Invalid => "a line that is no message".into(),
        Line::Message { kind: Kind::Req, .. } => "a REQ".into(),
        Line::Message { seq: None, .. } => "a reply with a Seq beyond 64 bits".into(),
        Line::Message { kind: Kind::Nak, seq: Some(0) } => {
            "NAK 0, which a server says to a request that it cannot decode".into()
        }
        Line::Message { seq: Some(seq), .. } => {
            format!("a reply to Seq {seq}, which was not awaited")
        }
    }
}
