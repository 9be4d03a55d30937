//! Servers that take connections and then fail their clients, and the checks that find them out.

use std::thread;

use serde_json::json;

use crate::front_door::{Pki, tls_flags};
use crate::support::{Launch, Peer, Proxy, Server, wait_until};
use crate::upstreams::{asking_clients, before_all, wait_for_state};

/// A client whose request is not answered.
fn waiting_client(proxy: &Proxy) -> Peer {
    let mut client = proxy.connect();
    client.send("REQ 1 ping\n");
    client
}

#[test]
fn a_frozen_server_gets_no_new_clients_and_comes_back_when_it_answers() {
    for pool in ["", "--pool 1"] {
        let servers = [Server::scripted(), Server::answering()];
        let proxy = before_all(&servers).with("--stall-timeout 1s").with(pool).start();
        let mut first = waiting_client(&proxy);
        let mut frozen = servers[0].accept();
        let warning = proxy.wait_for_log("is stalled");
        assert!(warning.contains("WARN") && warning.contains(&servers[0].address.to_string()));
        let shown = proxy.stats()["servers"][0].take();
        assert_eq!([&shown["state"], &shown["cause"]], ["stalled", "stalled"]);
        assert!(
            shown["requests_in_flight"] == 1
                && shown["oldest_request_us"].as_u64() >= Some(900_000)
        );

        asking_clients(&proxy, 10);
        assert_eq!(proxy.counts(["servers/0/msg_req", "servers/1/latency_10s/count"]), [1, 10]);
        assert_eq!(proxy.process.stderr.lines_with("is stalled").len(), 1);
        frozen.expect("REQ 1 ping\n");
        frozen.send("ACK 1\n");
        first.expect("ACK 1\n");
        proxy.wait_for_log(&format!("the server {} is back", servers[0].address));
        let keys = ["requests_in_flight", "oldest_request_us", "latency_10s/max_us"];
        let [in_flight, oldest, slowest] =
            keys.map(|key| proxy.counts([&format!("servers/0/{key}")])[0]);
        assert!((in_flight, oldest) == (0, 0) && slowest >= 1_000_000, "{slowest}");
    }
}

#[test]
fn a_stalled_server_that_is_the_only_one_stays_in_use() {
    let server = Server::scripted();
    let proxy = Launch::before(&server).with("--stall-timeout 100ms").start();
    let _first = (waiting_client(&proxy), server.accept());
    wait_for_state(&proxy, 0, "stalled");
    assert_eq!(proxy.get("/ready").status, 200);
    let _second = waiting_client(&proxy);
    server.accept().expect("REQ 1 ping\n");
}

#[test]
fn clients_that_have_left_a_frozen_server_keep_nobody_out() {
    for pool in ["", "--pool 1"] {
        let servers = [Server::scripted(), Server::answering()];
        let launch = before_all(&servers).with("--stall-timeout 1s --max-connections 8");
        let proxy = launch.with(pool).start();
        wait_until("the frozen server's clients to hold every place", || {
            let client = waiting_client(&proxy);
            let _ = client.stream().shutdown(std::net::Shutdown::Write);
            proxy.counts(["servers/0/clients_active"]) == [8]
                || proxy.stats()["servers"][0]["state"] == "stalled"
        });
        wait_for_state(&proxy, 0, "stalled");
        // They stay, so they need the places of all workers' departed clients.
        let mut served = Vec::new();
        wait_until("eight new clients to be served", || {
            let mut client = proxy.connect();
            let _ = std::io::Write::write_all(&mut client.stream(), b"REQ 1 ping\n");
            served.extend(
                client.read_line().is_ok_and(|line| line == "ACK 1 ping\n").then_some(client),
            );
            served.len() == 8
        });
        proxy.wait_for_count("servers/0/clients_active", 0);
        assert_ne!(proxy.counts(["connections_closed/evicted"]), [0]);
    }
}

#[test]
fn a_server_that_accepts_and_closes_is_taken_out_after_a_few_clients() {
    let servers = [Server::scripted(), Server::answering()];
    let proxy = before_all(&servers).with("--balance least-connections").start();
    let mut clients = vec![];
    thread::scope(|scope| {
        scope.spawn(|| (0..3).for_each(|_| servers[0].accept().expect("REQ 1 ping\n")));
        while proxy.stats()["servers"][0]["state"] == "up" {
            let mut client = waiting_client(&proxy);
            if client.read_line().unwrap().is_empty() {
                drop(client);
                proxy.wait_for_count("servers/0/clients_active", 0);
            } else {
                clients.push(client);
            }
        }
    });
    assert_eq!(proxy.counts(["servers/0/connections_total"]), [3]);
    assert_eq!(proxy.stats()["servers"][0]["cause"], "hung_up");
    assert!(proxy.wait_for_log("is out").contains("closes connections without a reply"));
}

#[test]
fn a_health_request_needs_its_ack_and_stays_out_of_the_counts() {
    let server = Server::scripted();
    let flags = "--health-request ping --health-interval 10ms --connect-timeout 1m";
    let proxy = Launch::before(&server).with(flags).start();
    for (reply, state, words) in [
        ("NAK 1 busy\n", "down", json!("it answers the health request with a NAK")),
        ("ACK 1\n", "up", json!(null)),
        ("ACK 2\n", "down", json!("its answer to the health request is no reply to it")),
        ("ACK 1 pong\n", "up", json!(null)),
        ("", "down", json!("it does not answer the health request")),
    ] {
        let mut check = server.accept();
        check.expect("REQ 1 ping\n");
        check.send(reply);
        drop(check);
        wait_for_state(&proxy, 0, state);
        assert_eq!(proxy.stats()["servers"][0]["cause_text"], words);
    }
    let keys = [
        "msg_total",
        "servers/0/msg_req",
        "servers/0/connections_total",
        "servers/0/check_failures",
    ];
    assert_eq!(proxy.counts(keys), [0, 0, 0, 3]);
}

#[test]
fn a_health_request_that_is_never_answered_takes_the_server_out() {
    let server = Server::scripted();
    let launch = Launch::before(&server).with("--connect-timeout 1s");
    let proxy = launch.env("FOO_PROXY_HEALTH_REQUEST", "REQ 7 are you there").start();
    let mut check = server.accept();
    check.expect("REQ 7 are you there\n");
    assert!(proxy.wait_for_log("is out").contains("does not answer the health request"));
    assert_eq!(proxy.get("/ready").status, 503);
}

#[test]
fn a_health_request_goes_through_a_proxy_header_and_tls() {
    let (server, pki) = (Server::answering(), Pki::new("ca"));
    let back = Launch::before(&server).with(tls_flags(&pki.issue("server", &["localhost"])));
    let back = back.with("--accept-proxy 127.0.0.1 --match-timeout 1h").start();
    let front = |pki: &Pki| {
        let to =
            format!("tls://localhost:{} --forward-ca {}", back.address.port(), pki.ca.display());
        let checks =
            "--send-proxy v2 --health-request ping --health-interval 10ms --connect-timeout 1m";
        Launch::forwarding(to).with(checks).start()
    };
    let trusting = front(&pki);
    wait_until("some checks", || back.counts(["msg_ack"])[0] >= 3);
    assert_eq!(trusting.counts(["servers/0/check_failures"]), [0]);
    let doubtful = front(&Pki::new("other"));
    assert!(doubtful.wait_for_log("is out").contains("certificate is not trusted"));
}
