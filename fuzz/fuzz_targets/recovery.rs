//! No recovery file makes the reader panic, or spoils the stats of the run that loads it.
#![no_main]

use std::sync::Arc;
use std::time::{Duration, UNIX_EPOCH};

use foo_protocol_proxy::stats::recovery::{History, Now, decode, encode};
use foo_protocol_proxy::stats::{Aggregator, Count, ObservedWorker, STEP, WorkerCounters};
use foo_protocol_proxy::time::Moment;

/// When the seed files were saved.
const SAVED_AT: Duration = Duration::from_secs(1_800_000_000);

libfuzzer_sys::fuzz_target!(|file: &[u8]| {
    match decode(file, after(Duration::ZERO)) {
        Ok(history) => {
            an_editor_changes_nothing(file, &history);
            a_run_goes_on_from(history);
        }
        Err(error) => assert!(!error.to_string().is_empty()),
    }
});

fn after(uptime: Duration) -> Now {
    Now { moment: Moment::START + uptime, wall: UNIX_EPOCH + SAVED_AT + uptime }
}

fn an_editor_changes_nothing(file: &[u8], history: &History) {
    if let Ok(sorted) = serde_json::from_slice::<serde_json::Value>(file) {
        let saved_again = format!("\u{feff}{sorted:#}\n").replace('\n', "\r\n");
        assert_eq!(&decode(saved_again.as_bytes(), after(Duration::ZERO)).unwrap(), history);
    }
}

fn a_run_goes_on_from(history: History) {
    let counters = Arc::<WorkerCounters>::default();
    let worker = ObservedWorker { cpu: None, counters: Arc::clone(&counters) };
    let mut aggregator = Aggregator::new("fuzz", vec![worker], history);
    counters.add(Count::Connections, 1);
    counters.add(Count::Requests, 10);

    let now = after(STEP);
    let stats = aggregator.snapshot(now.moment);
    assert_eq!(stats.connections_active, 1);
    assert!(stats[Count::Requests] >= 10 && stats.msg_total >= stats[Count::Requests]);
    assert!((1.0..f64::INFINITY).contains(&stats.request_rate_10s));
    assert!((0.0..f64::INFINITY).contains(&stats.response_rate_1s));
    for latency in [&stats.latency_1s, &stats.latency_10s] {
        let ranks = [latency.p50_us, latency.p90_us, latency.p99_us, latency.max_us];
        assert!(ranks.is_sorted() && ranks[0].is_some() == (latency.count > 0), "{latency:?}");
    }
    assert!(stats.latency_1s.count <= stats.latency_10s.count);
    stats.to_json_line();

    let saved = decode(&encode(&aggregator.history(), now), now).expect("our own file loads");
    let next_run = Aggregator::new("fuzz", Vec::new(), saved).totals();
    assert_eq!(next_run.counts, aggregator.totals().counts);

    let later = aggregator.snapshot(now.moment + Duration::from_secs(10));
    assert_eq!((later.request_rate_10s, later.response_rate_10s), (0.0, 0.0));
    assert_eq!(later.latency_10s.count, 0);
}
