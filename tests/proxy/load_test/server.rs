//! `foo-loadtest server`.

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
