use std::sync::Arc;
use std::time::{Duration, UNIX_EPOCH};

use super::*;
use crate::stats::latency::{Bucket, Latencies};
use crate::stats::window::WindowStep;
use crate::stats::{
    Aggregator, CloseReason, Count, ObservedWorker, Snapshot, Totals, WorkerCounters,
};
use crate::time::Moment;

/// Every later release must load this file. Never edit it.
const V1: &str = include_str!("../../../tests/fixtures/recovery-v1.json");

const GO: &str = r#"{"index":2,"time_stamp":1800000000,
    "requests_10s":[20,10,5000,0,0,0,0,0,0,300],"responses_10s":[2,1,500,0,0,0,0,0,0,30]}"#;

/// A start so many seconds after both files were saved.
fn after(seconds: i64) -> Now {
    let wall = UNIX_EPOCH + Duration::from_secs(1_800_000_000_u64.strict_add_signed(seconds));
    Now { moment: Moment::START, wall }
}

fn restart(file: impl AsRef<[u8]>, now: Now) -> Snapshot {
    let history = decode(file.as_ref(), now).unwrap();
    Aggregator::new("test", Vec::new(), history).snapshot(now.moment)
}

#[test]
fn version_1_loads_whole() {
    let stats = restart(V1, after(0));
    assert_eq!(
        [stats.msg_total, stats[Count::Requests], stats[Count::Acks], stats[Count::Naks]],
        [1770, 900, 800, 70]
    );
    assert_eq!([stats[Count::InvalidLines], stats[Count::UntimedRequests]], [6, 25]);
    assert_eq!([stats[Count::BytesFromClients], stats[Count::BytesFromServers]], [27_000, 33_000]);
    assert_eq!(
        [stats[Count::Connections], stats[Count::ZeroCopySends], stats[Count::AcceptFailures]],
        [12, 4, 1]
    );
    assert_eq!([stats.request_rate_1s, stats.request_rate_10s], [100.0, 30.0]);
    assert_eq!([stats.response_rate_1s, stats.response_rate_10s], [90.0, 28.0]);
    assert_eq!((stats.latency_1s.count, stats.latency_1s.max_us), (90, Some(80)));
    assert_eq!((stats.latency_10s.count, stats.latency_10s.p50_us), (280, Some(120)));
}

#[test]
fn what_is_written_is_version_1() {
    let history = decode(V1.as_bytes(), after(0)).unwrap();
    assert_eq!(String::from_utf8(encode(&history, after(0))).unwrap(), V1);
}

#[test]
fn every_total_is_kept_where_the_first_release_accepts_it() {
    let mut totals = Totals::default();
    totals
        .counts
        .values_mut()
        .chain(totals.closed.values_mut())
        .zip(1..)
        .for_each(|(it, n)| *it = n);
    let history = History { totals, steps: Vec::new() };
    let file = encode(&history, after(0));
    assert_eq!(decode(&file, after(0)).unwrap(), history);

    let reasons = |file: &[u8]| {
        let file: serde_json::Value = serde_json::from_slice(file).unwrap();
        Vec::from_iter(file["totals"]["connections_closed"].as_object().unwrap().keys().cloned())
    };
    assert_eq!(reasons(&file), reasons(V1.as_bytes()));
}

#[test]
fn a_later_releases_reasons_and_counts_are_passed_over() {
    let later = r#""more_counts":{"new":1},"more_connections_closed":{"newer":1},"msg_req""#;
    let file = V1.replace("\"msg_req\"", later).replace("\"server_error\"", "\"new\"");
    let stats = restart(file, after(0));
    assert_eq!((stats[Count::Requests], stats.connections_active), (900, 0));
    assert_eq!(stats.connections_closed[CloseReason::Crash], 3);
}

#[test]
fn connections_left_open_count_as_closed_by_the_crash() {
    let stats = restart(V1, after(0));
    assert_eq!(stats.connections_active, 0);
    assert_eq!(stats.connections_closed[CloseReason::Crash], 2);
    assert_eq!(stats.connections_closed[CloseReason::ClientClosed], 7);
}

#[test]
fn totals_that_do_not_add_up_hide_no_open_connection() {
    for total in [0, u64::MAX] {
        let file =
            V1.replace("\"connections_total\":12", &format!("\"connections_total\":{total}"));
        let worker = ObservedWorker { cpu: None, counters: Arc::default() };
        worker.counters.add(Count::Connections, 3);
        let history = decode(file.as_bytes(), after(0)).unwrap();
        let stats = Aggregator::new("test", vec![worker], history).snapshot(Moment::START);
        assert_eq!((stats[Count::Connections], stats.connections_active), (total.max(3), 3));
    }
}

#[test]
fn the_window_ages_while_the_proxy_is_down_and_the_totals_stay() {
    for (seconds, rate, samples) in [(1, 30.0, 280), (5, 10.0, 90), (10, 0.0, 0), (-3600, 0.0, 0)] {
        let stats = restart(V1, after(seconds));
        assert_eq!(
            (stats.request_rate_10s, stats.latency_10s.count),
            (rate, samples),
            "{seconds} s"
        );
        assert_eq!((stats.request_rate_1s, stats[Count::Requests]), (0.0, 900), "{seconds} s");
    }
}

#[test]
fn a_live_window_survives_two_restarts() {
    let counters = Arc::<WorkerCounters>::default();
    let worker = ObservedWorker { cpu: None, counters: Arc::clone(&counters) };
    let mut aggregator = Aggregator::new("test", vec![worker], History::default());
    let mut moment = Moment::START;
    for _ in 0..400 {
        moment = moment + crate::stats::STEP;
        counters.add(Count::Requests, 5);
        counters.record_latency(Duration::from_micros(70));
        aggregator.collect(moment);
    }
    let first = encode(&aggregator.history(), Now { moment, ..after(0) });
    let second = encode(&decode(&first, after(2)).unwrap(), after(2));
    let stats = restart(second, after(4));
    assert_eq!((stats[Count::Requests], stats.request_rate_10s), (2000, 60.0));
    assert_eq!((stats.latency_10s.count, stats.latency_10s.p50_us), (119, Some(70)));
}

#[test]
fn the_go_proxys_ring_is_read_backwards_from_its_index() {
    let stats = restart(GO, after(0));
    assert_eq!([stats.request_rate_1s, stats.response_rate_1s], [10.0, 1.0]);
    assert_eq!([stats.request_rate_10s, stats.response_rate_10s], [533.0, 53.3]);
    assert_eq!(stats.msg_total, 0);
    for (seconds, rate) in [(1, 33.0), (8, 3.0), (9, 1.0), (10, 0.0)] {
        assert_eq!(restart(GO, after(seconds)).request_rate_10s, rate, "{seconds} s");
    }
}

#[test]
fn an_empty_file_is_a_fresh_start() {
    for file in ["", "\r\n", "\u{feff}"] {
        assert_eq!(decode(file.as_bytes(), after(0)).unwrap(), History::default());
    }
}

#[test]
fn a_file_saved_again_by_an_editor_reads_the_same() {
    for original in [V1, GO] {
        let expected = decode(original.as_bytes(), after(0)).unwrap();
        let sorted: serde_json::Value = serde_json::from_str(original).unwrap();
        let text = format!("\u{feff}{sorted:#}\n").replace('\n', "\r\n").replace("  ", "\t");
        let utf16 = |bytes_of: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(bytes_of).collect();
        for file in [text.clone().into_bytes(), utf16(u16::to_le_bytes), utf16(u16::to_be_bytes)] {
            assert_eq!(decode(&file, after(0)).unwrap(), expected);
        }
    }
}

#[test]
fn an_unusable_file_is_refused_with_the_cause() {
    let oversized = vec![b' '; FILE_BYTES_MAX as usize + 1];
    for (file, cause) in [
        (&V1.as_bytes()[..100], "EOF while parsing"),
        (br#"{"version":2,"anything":[]}"#, "format version 2"),
        (V1.replace("\"msg_ack\"", "\"other\"").as_bytes(), "missing field `msg_ack`"),
        (GO.replace("1800000000", "1800000060").as_bytes(), "is in the future"),
        (b"// mine\n{}", "not JSON of a known format: expected value at line 1"),
        (b"\x80\x81", "not UTF-8"),
        (&oversized, "larger than 8 MiB"),
    ] {
        let error = decode(file, after(0)).unwrap_err().to_string();
        assert!(error.contains(cause), "{error}");
    }
}

#[test]
fn the_largest_numbers_do_not_overflow() {
    let mut file: serde_json::Value = serde_json::from_str(V1).unwrap();
    for pointer in [
        "/totals/msg_req",
        "/totals/msg_ack",
        "/totals/connections_total",
        "/totals/connections_closed/crash",
        "/messages/0/age_ms/0",
        "/messages/1/requests",
        "/latencies/0/samples_us/0/1",
    ] {
        *file.pointer_mut(pointer).unwrap() = u64::MAX.into();
    }
    let file = file.to_string();
    assert_eq!(restart(file, after(0)).msg_total, u64::MAX);
}

#[test]
fn the_largest_window_fits_the_size_limit() {
    let latencies: Latencies = Bucket::all().map(|bucket| (bucket, u64::MAX)).collect();
    let steps = (0..11).map(|age| {
        let end = Moment::START - Duration::from_secs(age);
        WindowStep {
            start: end,
            end,
            requests: u64::MAX,
            responses: u64::MAX,
            latencies: latencies.clone(),
        }
    });
    let file = encode(&History { steps: steps.collect(), ..History::default() }, after(0));
    assert!((file.len() as u64) < FILE_BYTES_MAX / 10, "{} bytes", file.len());
}
