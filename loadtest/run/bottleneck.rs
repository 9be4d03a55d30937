//! Says when the load test itself may have been the limit, and which flag lifts that limit. Ports
//! and descriptors are known before the run, and are in `limits.rs`.

use std::time::Duration;

use crate::generator::{Outcome, Strain, Workload};
use crate::report::Report;
use crate::units::{Grouped, Micros, Percent, counted};

/// A thread that has work for more of its time than this is not keeping up with ease.
const BUSY_SHARE: f64 = 0.9;

/// A busy thread that waits for a CPU for this share of its time needs a CPU, not a second thread.
const WAITING_SHARE: f64 = 0.2;

/// A thread that wakes this late has been stopped or throttled.
const PAUSE_MIN: Duration = Duration::from_millis(100);

/// So many requests that waited for room begin to show in p99.
const HELD_BACK_SHARE: f64 = 0.01;

pub fn generator_limits(report: &Report, outcome: &Outcome, workload: &Workload) -> Vec<String> {
    let paced = outcome.dials.was_paced.then(|| {
        "--connect-rate kept clients waiting for a new connection, so it limited the load"
            .to_owned()
    });
    let limits =
        [in_flight(report, outcome, workload), cpu(outcome.strain), pause(outcome.strain), paced];
    limits.into_iter().flatten().collect()
}

/// Every place in the clients' pipelines is taken both when there are too few places and when the
/// target is overloaded. The difference is in the latency: an overloaded target answers far more
/// slowly than it does under a light load. So the places are the limit if the rate that was reached
/// would fill half of them even at the latency of a light load.
fn in_flight(report: &Report, outcome: &Outcome, workload: &Workload) -> Option<String> {
    let (tally, total) = (&outcome.tally, &report.total);
    let had_room = total.target_rate.is_some()
        && tally.held_back as f64 <= HELD_BACK_SHARE * total.counts.sent as f64;
    // In an outage it is the target that keeps the places from being used.
    if had_room || report.had_outage() {
        return None;
    }
    let places = report.clients * workload.pipeline as u64;
    let rate = report.steps.iter().map(|step| step.rate).fold(0.0, f64::max);
    let most_at = |micros: u64| places as f64 * 1e6 / micros as f64;
    // A light load that was far slower than the full one has met a cold start. A run with no warm-up
    // may have had no light load at all.
    let light_micros =
        tally.under_light_load.micros_at(0.5).filter(|&it| rate <= 2.0 * most_at(it));
    let light_micros = light_micros.or(tally.fastest_micros())?;
    let most = most_at(light_micros);
    (rate >= most / 2.0).then(|| {
        format!(
            "the limit was the load test's own: with {} in flight and replies that take {} without \
             any queueing, it cannot pass about {} a second; raise --clients or --pipeline",
            counted(places, "request"),
            Micros(light_micros),
            Grouped(most.max(rate).round()),
        )
    })
}

fn cpu(strain: Strain) -> Option<String> {
    if strain.busy_share() <= BUSY_SHARE {
        return None;
    }
    let cure = if strain.waiting_share < WAITING_SHARE {
        "try more --threads".into()
    } else {
        let waiting = Percent((strain.waiting_share * 100.0).round() / 100.0);
        format!(
            "it waited for a CPU {waiting} of the time, so each of its --threads needs one to itself"
        )
    };
    Some(format!(
        "a thread of the load test was busy all the time, and may be what limits the rate; {cure}"
    ))
}

fn pause(strain: Strain) -> Option<String> {
    (strain.longest_pause >= PAUSE_MIN).then(|| {
        format!(
            "the load test itself was held up for {}, which counts as latency; use more --threads, \
             or give it CPUs of its own with no quota",
            Micros(strain.longest_pause.as_micros() as u64),
        )
    })
}
