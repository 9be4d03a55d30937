//! `foo-loadtest server`.

use std::io::ErrorKind;
use std::time::{Duration, Instant};

use nix::sys::signal::Signal;

use super::start_server;
use crate::support::Peer;

/// The replies to requests 1 to 1,000, which were sent at once and followed by a FIN.
fn replies_with(flags: &str) -> Vec<(String, u32)> {
    let (_server, address) = start_server(flags);
    let mut peer = Peer::connect(address);
    peer.send((1..=1000).map(|seq| format!("REQ {seq}\n")).collect::<String>());
    peer.half_close();
    let replies = peer.read_to_end();
    replies.lines().map(|line| (line[..3].into(), line[4..].parse().unwrap())).collect()
}

#[test]
fn it_returns_the_data_refuses_other_lines_and_stops_on_a_signal() {
    let (server, address) = start_server("");
    let mut peer = Peer::connect(address);
    peer.send("REQ 7 two words\nhello\n");
    peer.expect("ACK 7 two words\nNAK 0 ERRDECODE\n");
    server.signal(Signal::SIGTERM);
    server.succeed();
}

#[test]
fn it_refuses_its_share() {
    let naks = replies_with("--nak-share 0.2").iter().filter(|(kind, _)| kind == "NAK").count();
    assert!((150..250).contains(&naks), "{naks}");
}

#[test]
fn delayed_replies_keep_their_order_unless_told_not_to() {
    let seqs = |flags| replies_with(flags).into_iter().map(|(_, seq)| seq).collect::<Vec<_>>();
    let (in_order, started) = (Vec::from_iter(1..=1000), Instant::now());
    assert_eq!(seqs("--delay 200ms-210ms"), in_order);
    assert!(started.elapsed() >= Duration::from_millis(200));
    let mut shuffled = seqs("--out-of-order");
    assert_ne!(shuffled, in_order);
    shuffled.sort();
    assert_eq!(shuffled, in_order);
}

#[test]
fn a_client_that_never_reads_is_paused() {
    let (_server, address) = start_server("");
    let flood = format!("REQ 1 {}\n", "x".repeat(1000)).repeat(100_000);
    assert!(Peer::connect(address).send_until_blocked(flood.as_bytes()) < flood.len());
}

#[test]
fn it_skips_and_repeats_its_share() {
    assert!((750..850).contains(&replies_with("--skip-share 20%").len()));
    let mut repeated = replies_with("--repeat-share 20% --delay 1ms");
    assert!((1150..1250).contains(&repeated.len()));
    repeated.dedup();
    assert_eq!(repeated.len(), 1000);
}

#[test]
fn a_crossed_reply_has_its_own_seq_and_another_clients_data() {
    let (_server, address) = start_server("--threads 1 --cross-share 100%");
    let [mut first, mut second] = [address; 2].map(Peer::connect);
    first.send("REQ 1 first\n");
    first.expect("ACK 1 first\n");
    second.send("REQ 2 second\n");
    second.expect("ACK 2 first\n");
}

#[test]
fn its_reset_is_a_real_one() {
    for flags in ["", "--delay 1ms"] {
        let (_server, address) = start_server(&format!("--reset-share 100% {flags}"));
        let mut peer = Peer::connect(address);
        peer.send("REQ 1\n");
        assert_eq!(peer.read_line().unwrap_err().kind(), ErrorKind::ConnectionReset);
    }
}

#[test]
fn a_line_over_its_limit_ends_the_connection() {
    let (_server, address) = start_server("");
    let mut peer = Peer::connect(address);
    peer.send_until_blocked(format!("REQ 1 {}\n", "x".repeat(17 << 20)).as_bytes());
    assert!(peer.is_dropped());
}
