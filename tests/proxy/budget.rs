//! The memory budget, with clients that do not read.

use std::io::Write;
use std::thread;

use crate::support::{Launch, Peer, Proxy, Server, wait_until};

const MIB: u64 = 1 << 20;

/// More than the kernel's buffers take for a client that does not read.
const LARGE_BYTES: usize = 6 << 20;

fn large_reply(seq: usize, bytes: usize) -> String {
    format!("ACK {seq} {}\n", "x".repeat(bytes))
}

fn buffered(proxy: &Proxy) -> u64 {
    proxy.counts(["buffered_bytes"])[0]
}

#[test]
fn the_budget_is_shown_and_an_absurd_one_is_refused() {
    let launch = Launch::before(&Server::down()).with("--no-recovery");
    let proxy = launch.clone().env("FOO_PROXY_MAX_BUFFERED", "2GiB").start();
    assert_eq!(proxy.counts(["buffered_bytes", "buffered_bytes_max"]), [0, 2048 * MIB]);
    let metrics = proxy.get("/metrics?format=prometheus").body;
    assert!(metrics.contains("foo_proxy_buffered_max_bytes 2147483648\n"), "{metrics}");
    assert!((MIB..=256 * MIB).contains(&launch.start().counts(["buffered_bytes_max"])[0]));
    assert!(launch.with("--max-buffered 256").fail(2).contains("at least 1MiB"));
}

#[test]
fn stalled_dedicated_clients_are_paused_within_the_budget_and_lose_nothing() {
    let server = Server::scripted();
    // Without a budget they would take over 128 KiB each.
    let proxy = Launch::before(&server).with("--max-buffered 2MiB").start();
    let connect = |_| (Peer::connect_with_tiny_buffer(proxy.address), server.accept());
    let mut pairs: Vec<_> = (0..24).map(connect).collect();
    let reply = large_reply(1, 3 * LARGE_BYTES);
    let sent: Vec<_> = thread::scope(|scope| {
        let flood = |(_, served): &mut (Peer, Peer)| served.send_until_blocked(reply.as_bytes());
        let floods: Vec<_> = pairs.iter_mut().map(|it| scope.spawn(move || flood(it))).collect();
        floods.into_iter().map(|flood| flood.join().unwrap()).collect()
    });
    wait_until("memory to be short", || buffered(&proxy) > MIB / 2);

    let (mut reader, served) = proxy.connect_to(&server);
    let large = large_reply(2, MIB as usize);
    thread::scope(|scope| {
        scope.spawn(|| served.stream().write_all(large.as_bytes()).unwrap());
        reader.expect(&large);
    });
    assert!(buffered(&proxy) <= 2 * MIB);
    pairs[0].0.expect(&reply[..sent[0]]);
    assert_eq!(proxy.counts(["connections_active", "connections_closed/buffer_limit"]), [25, 0]);
    pairs.into_iter().for_each(|(client, _)| client.reset());
    proxy.wait_for_count("buffered_bytes", 0);
}

#[test]
fn pooled_clients_that_hold_most_are_closed_and_one_that_reads_is_served() {
    let server = Server::scripted();
    let flags = "--workers 1 --pool 1 --max-reply 8MiB --max-buffered 24MiB";
    let proxy = Launch::before(&server).with(flags).start();
    let mut reader = proxy.connect();
    reader.send("REQ 0\n");
    let mut shared = server.accept();
    shared.expect("REQ 0\n");
    let mut stalled = Vec::new();
    for seq in 1..=12 {
        let mut client = Peer::connect_with_tiny_buffer(proxy.address);
        client.send(format!("REQ {seq}\n"));
        shared.expect(format!("REQ {seq}\n"));
        shared.send(large_reply(seq, LARGE_BYTES));
        stalled.push(client);
    }
    shared.send("ACK 0\n");
    reader.expect("ACK 0\n");
    proxy.wait_for_log("at the limit of 25165824 buffered bytes");
    let [closed, active] = proxy.counts(["connections_closed/buffer_limit", "connections_active"]);
    assert!((1..12).contains(&closed) && closed + active == 13, "{closed} closed, {active} open");
    assert!(buffered(&proxy) <= 24 * MIB);
    stalled.into_iter().for_each(Peer::reset);
    proxy.wait_for_count("buffered_bytes", 0);
}

#[test]
fn unfinished_lines_on_all_workers_share_the_budget() {
    let server = Server::answering();
    let proxy = Launch::before(&server).with("--pool 1 --max-buffered 1MiB").start();
    let (mut reader, start) = (proxy.connect(), "x".repeat(60_000));
    let crowd: Vec<_> = (0..60).map(|_| proxy.connect()).collect();
    for client in &crowd {
        // It may be closed before it has sent all.
        let _ = client.stream().write_all(start.as_bytes());
        reader.ask(1);
    }
    wait_until("no more lines than fit", || {
        let [active, buffered] = proxy.counts(["connections_active", "buffered_bytes"]);
        active <= 1 + MIB / 60_000 && buffered <= MIB
    });
    reader.ask(2);
    drop(crowd);
    proxy.wait_for_count("buffered_bytes", 0);
}
