//! Shared server connections.

use std::thread;

use nix::sys::signal::Signal;

use crate::support::{Launch, Peer, Proxy, Server, reply_to, wait_until};

const MODES: [&str; 2] = ["--pool 1", "--pool 1 --pool-in-order"];

/// With one worker, so that all clients share the same connections.
fn pooled(server: &Server, flags: &str) -> Proxy {
    Launch::before(server).with("--workers 1").with(flags).start()
}

fn requests(tag: usize, count: usize, data: &str) -> String {
    (1..=count).map(|seq| format!("REQ {seq} {tag}{data}\n")).collect()
}

fn replies(requests: &str) -> String {
    requests.split_inclusive('\n').map(reply_to).collect()
}

#[test]
fn many_clients_with_the_same_seqs_share_a_few_connections() {
    for mode in ["--pool 2", "--pool 2 --pool-in-order"] {
        let server = Server::answering();
        let proxy = Launch::before(&server).with(mode).start();
        let mut clients: Vec<_> = (0..50).map(|_| proxy.connect()).collect();
        for (tag, client) in clients.iter_mut().enumerate() {
            client.send(requests(tag, 40, ""));
            client.half_close();
        }
        for (tag, client) in clients.iter_mut().enumerate() {
            assert_eq!(client.read_to_end(), replies(&requests(tag, 40, "")));
        }
        let keys = ["msg_req", "msg_nak", "latency_10s/count", "proxy_naks", "replies_stray"];
        assert_eq!(proxy.counts(keys), [2000, 400, 2000, 0, 0]);
        proxy.wait_for_count("connections_closed/client_closed", 50);
        let [open, ever] =
            proxy.counts(["servers/0/connections_active", "servers/0/connections_total"]);
        assert!(open == ever && ever <= 4, "{open} of {ever}");
    }
}

#[test]
fn replies_that_are_out_of_order_repeated_or_unknown_reach_no_other_client() {
    let server = Server::scripted();
    let proxy = pooled(&server, "--pool 1");
    let mut clients: Vec<_> = (0..10).map(|_| proxy.connect()).collect();
    clients.iter_mut().enumerate().for_each(|(tag, client)| client.send(requests(tag, 2, "")));
    let mut shared = server.accept();
    for _ in 0..clients.len() {
        let [first, second] = [(); 2].map(|()| reply_to(&shared.read_line().unwrap()));
        shared.send(format!("{second}ACK 77\n{first}{second}{first}"));
    }
    for (tag, client) in clients.iter_mut().enumerate() {
        client.half_close();
        assert_eq!(client.read_to_end(), format!("ACK 2 {tag}\nACK 1 {tag}\n"));
    }
    assert_eq!(proxy.counts(["replies_stray"]), [30]);
}

#[test]
fn a_crowd_behind_one_seq_is_warned_of() {
    let server = Server::scripted();
    let proxy = pooled(&server, "--pool 1");
    let mut clients: Vec<_> = (0..20).map(|_| proxy.connect()).collect();
    clients.iter_mut().for_each(|client| client.send("REQ 1\n"));
    proxy.wait_for_count("msg_req", 20);
    let mut shared = server.accept();
    shared.expect("REQ 1\n");
    shared.send("ACK 1\n");
    proxy.wait_for_log("clients queue behind one Seq");
}

#[test]
fn renumbered_requests_wait_for_no_seq_and_a_repeat_reaches_nobody() {
    let server = Server::scripted();
    let proxy = pooled(&server, "--pool 1 --pool-renumber");
    let [mut first, mut second] = [(); 2].map(|()| proxy.connect());
    first.send("REQ +007 first\n");
    let mut shared = server.accept();
    shared.expect("REQ 1 first\n");
    second.send("REQ 7 second\n");
    shared.expect("REQ 2 second\n");
    shared.send("NAK 2 second\n");
    second.expect("NAK 7 second\n");
    shared.send("NAK 2 second\nACK 1 first\n");
    first.expect("ACK +007 first\n");
    assert_eq!(proxy.counts(["replies_stray", "latency_10s/count"]), [1, 2]);
}

#[test]
fn renumbering_keeps_room_in_the_longest_line_for_its_seq() {
    let server = Server::answering();
    let proxy = pooled(&server, "--pool 1 --pool-renumber");
    let mut client = proxy.connect();
    let longest = format!("REQ 1 {}\n", "x".repeat(65_536 - 18 - 7));
    client.send(format!("{longest}{}", longest.replace("1 ", "2 x")));
    assert!(client.read_to_end() == reply_to(&longest) + "NAK 2 PROXY_LINE_TOO_LONG\n");
}

#[test]
fn a_client_that_leaves_costs_the_connection_nothing() {
    for mode in MODES {
        let server = Server::scripted();
        let proxy = pooled(&server, mode);
        let [mut cut, mut owed, mut steady] = [(); 3].map(|()| proxy.connect());
        cut.send("REQ 1 half a li");
        drop(cut);
        owed.send("REQ 1 owed\n");
        let mut shared = server.accept();
        shared.expect("REQ 1 owed\n");
        owed.reset();
        proxy.wait_for_count("connections_active", 1);
        steady.send("REQ 1 steady\n");
        shared.send("ACK 1 owed\n");
        shared.expect("REQ 1 steady\n");
        shared.send("ACK 1 steady\n");
        steady.expect("ACK 1 steady\n");
        assert_eq!(proxy.counts(["replies_discarded", "msg_invalid"]), [1, 1]);
    }
}

#[test]
fn a_client_is_served_beside_a_dead_request_a_deaf_client_and_a_burst() {
    let server = Server::scripted();
    let proxy = pooled(&server, "--pool 1 --request-timeout 10m");
    let [mut ignored, mut deaf, mut bursting, mut fourth] = [(); 4].map(|()| proxy.connect());
    ignored.send("REQ 0 never\n");
    let mut shared = server.accept();
    shared.expect("REQ 0 never\n");
    thread::spawn(move || {
        while let Ok(request) = shared.read_line()
            && !request.is_empty()
        {
            shared.send(reply_to(&request));
        }
    });
    let flood = requests(1, 8000, &"x".repeat(8000));
    assert!(deaf.send_until_blocked(flood.as_bytes()) < flood.len());
    let burst = requests(2, 5000, "");
    bursting.send(&burst);
    (1..=100).for_each(|seq| fourth.ask(seq));
    bursting.expect(replies(&burst));
    assert_eq!(proxy.stats()["servers"][0]["state"], "up");
    assert_eq!(proxy.counts(["connections_active", "proxy_naks"]), [4, 0]);
    deaf.expect(replies(&requests(1, 100, &"x".repeat(8000))));
}

#[test]
fn nak_0_among_several_requests_is_a_stray_and_its_request_times_out() {
    let server = Server::scripted();
    let proxy = pooled(&server, "--pool 1 --request-timeout 1s");
    let mut client = proxy.connect();
    client.send("REQ 1 a b\nREQ 2 a b\n");
    let mut shared = server.accept();
    shared.expect("REQ 1 a b\nREQ 2 a b\n");
    shared.send("NAK 0 ERRDECODE\n");
    client.expect("NAK 1 PROXY_TIMEOUT\nNAK 2 PROXY_TIMEOUT\n");
    proxy.wait_for_count("replies_stray", 1);
}

#[test]
fn requests_in_flight_when_the_server_closes_get_a_nak_and_are_not_sent_twice() {
    for mode in MODES {
        let server = Server::scripted();
        let proxy = pooled(&server, mode);
        let mut client = proxy.connect();
        client.send("REQ 1\nREQ 2\n");
        server.accept().expect("REQ 1\nREQ 2\n");
        client.expect("NAK 1 PROXY_CONNECTION_LOST\nNAK 2 PROXY_CONNECTION_LOST\n");
        client.send("REQ 3\n");
        server.accept().expect("REQ 3\n");
        client.expect("NAK 3 PROXY_CONNECTION_LOST\n");
        assert_eq!(proxy.counts(["requests_lost", "proxy_naks", "msg_nak"]), [3, 3, 0]);
    }
}

#[test]
fn the_longest_line_passes_and_a_longer_one_ends_its_client() {
    let server = Server::answering();
    let proxy = pooled(&server, "--pool 1");
    let mut client = proxy.connect();
    let longest = format!("REQ 1 {}\n", "x".repeat(65_536 - 7));
    client.send(format!("{longest}{}", longest.replace("1 ", "2 x")));
    assert!(client.read_to_end() == reply_to(&longest) + "NAK 2 PROXY_LINE_TOO_LONG\n");
    proxy.connect().ask(1);
    assert_eq!(proxy.counts(["servers/0/connections_total"]), [1]);
}

#[test]
fn a_drain_waits_for_the_replies_and_the_new_totals_survive_the_restart() {
    let server = Server::scripted();
    let launch = Launch::before(&server).with("--pool 1 --max-line 8 --drain-timeout 60s");
    let proxy = launch.start();
    let [mut rude, mut client] = [(); 2].map(|()| proxy.connect());
    rude.send("far too long\n");
    assert_eq!(rude.read_to_end(), "NAK 0 PROXY_LINE_TOO_LONG\n");
    client.send("REQ 1\nREQ 1\n");
    let mut shared = server.accept();
    proxy.process.signal(Signal::SIGTERM);
    proxy.wait_for_log("stopping");
    for _ in 0..2 {
        shared.expect("REQ 1\n");
        shared.send("ACK 1\n");
    }
    assert_eq!(client.read_to_end(), "ACK 1\nACK 1\n");
    proxy.process.succeed();
    let keys = ["proxy_naks", "connections_closed/line_too_long", "connections_closed/drained"];
    assert_eq!(launch.start().counts(keys), [1; 3]);
}

#[test]
fn the_connection_limit_counts_clients_and_not_shared_connections() {
    let server = Server::answering();
    let proxy = pooled(&server, "--pool 2 --max-connections 2");
    let mut clients = [proxy.connect(), proxy.connect()];
    clients.iter_mut().for_each(|client| client.ask(1));
    assert!(proxy.connect().is_dropped());
    clients.into_iter().for_each(Peer::reset);
    wait_until("both to leave", || proxy.counts(["connections_active"]) == [0]);
    proxy.connect().ask(2);
}
