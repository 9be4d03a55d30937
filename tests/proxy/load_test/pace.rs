//! When requests are sent: `--count`, `--think`, `--connect-rate` and `--start-at`.

use std::time::{Duration, Instant, SystemTime};

use super::{Outcome, run, run_count, start_server};
use crate::support::Server;

#[test]
fn a_count_is_exact_for_any_clients_threads_and_pace() {
    let (_server, address) = start_server("");
    for (count, flags) in [
        (1, ""),
        (1001, "--threads 3 --pipeline 7"),
        (101, "--requests-per-connection 3"),
        (101, "--rate 1k --threads 3"),
        (101, "--rate 1k --threads 3 --any-free-client"),
    ] {
        let outcome =
            Outcome::of(run_count(count, format!("--connect {address} {flags}")).spawn(), 0);
        assert_eq!(outcome.counts(["ack", "warmup/sent"]), [count, 0], "{flags}");
        assert!(outcome.json["rate"].as_f64() > Some(0.0));
    }
}

#[test]
fn a_count_ends_and_fails_when_its_target_goes_away_or_stops_reading() {
    let server = Server::scripted();
    let flags = "--clients 1 --timeout 500ms --max-errors 100%";
    let process = run_count(100, format!("--connect {} {flags}", server.address)).spawn();
    let mut peer = server.accept();
    peer.read_line().unwrap();
    drop((server, peer));
    Outcome::of(process, 1).says("of 100 requests could be sent");

    let server = Server::scripted_with_tiny_buffers();
    let deaf = run_count(100, format!("--connect {} {flags} --data-bytes 16MB", server.address));
    Outcome::of(deaf.spawn(), 1).says("only 1 of 100 requests could be sent");
}

#[test]
fn with_a_rate_the_clients_take_turns() {
    let server = Server::scripted();
    let flags =
        format!("--connect {} --clients 3 --rate 100 --pipeline 9 --timeout 1s", server.address);
    let process = run_count(7, flags).spawn();
    let mut sent = [(); 3].map(|()| server.accept()).map(|mut it| it.read_to_end().lines().count());
    sent.sort();
    assert_eq!(sent, [2, 2, 3]);
    Outcome::of(process, 1);
}

#[test]
fn a_client_thinks_after_each_reply() {
    let (_server, address) = start_server("");
    for (flags, least_s) in [("--think 100ms", 0.5), ("--think 100ms-150ms --pipeline 2", 0.2)] {
        let outcome = Outcome::of(
            run_count(6, format!("--connect {address} --clients 1 {flags}")).spawn(),
            0,
        );
        assert!(outcome.json["duration_s"].as_f64() >= Some(least_s), "{outcome:?}");
    }
}

#[test]
fn a_connect_rate_holds_for_the_first_connections_and_for_later_ones() {
    let (_server, address) = start_server("");
    let paced = format!("--connect {address} --connect-rate 20 --threads 2");
    let started = Instant::now();
    let first = Outcome::of(run_count(11, &paced).with("--clients 11").spawn(), 0);
    assert!(started.elapsed() >= Duration::from_millis(480));
    assert!(!first.exit.stderr.contains("--connect-rate"));

    let churn =
        Outcome::of(run(&paced).with("--requests-per-connection 1 --duration 1s").spawn(), 0);
    assert!(churn.counts(["sent"]) <= [4 + 21], "{churn:?}");
    churn.says("--connect-rate kept clients waiting");
}

#[test]
fn runs_do_not_begin_before_their_start_time() {
    let (_server, address) = start_server("");
    let start = SystemTime::now() + Duration::from_secs(4);
    let start_ms = start.duration_since(SystemTime::UNIX_EPOCH).unwrap().as_millis() as u64;
    let spellings = [humantime::format_rfc3339_millis(start).to_string(), format!("{start_ms}e-3")];
    let runs = spellings.map(|time| run(format!("--connect {address} --start-at {time}")).spawn());
    for outcome in runs.map(|process| Outcome::of(process, 0)) {
        let [started_ms] = outcome.counts(["started_unix_ms"]);
        let is_on_time = (start_ms - 1..start_ms + 200).contains(&started_ms);
        assert!(is_on_time || outcome.exit.stderr.contains("after --start-at"), "{outcome:?}");
    }
}

/// So far off that the clients have to wait for it.
fn start_soon() -> (SystemTime, String) {
    let start = SystemTime::now() + Duration::from_secs(4);
    (start, format!("--start-at {}", humantime::format_rfc3339_millis(start)))
}

#[test]
fn a_proxy_header_does_not_wait_for_the_start() {
    let (server, (start, flag)) = (Server::scripted(), start_soon());
    let flags = format!("--connect {} --clients 1 --send-proxy v1 {flag}", server.address);
    let _process = run(flags).spawn();
    assert!(server.accept().read_line().unwrap().starts_with("PROXY TCP4 "));
    assert!(SystemTime::now() < start);
}

#[test]
fn a_connection_that_was_closed_before_the_start_loses_no_request() {
    let (server, (_, flag)) = (Server::scripted(), start_soon());
    let process = run_count(8, format!("--connect {} {flag}", server.address)).spawn();
    (0..4).for_each(|_| drop(server.accept()));
    server.start_answering();
    assert_eq!(Outcome::of(process, 0).counts(["ack", "connections_dropped"]), [8, 4]);
}
