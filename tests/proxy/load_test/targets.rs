//! Where the clients connect: several targets, a name's addresses, and every kind of socket.

use std::io::{BufRead, BufReader, Write};
use std::time::Duration;
use std::{fs, thread};

use super::{Outcome, run_count, start_server};
use crate::front_door::Pki;
use crate::support::host::need_to_run;
use crate::support::{Launch, Server, need_tool, reply_to, unix_server_with_one_place};

#[test]
fn several_targets_share_the_clients_and_are_reported_apart() {
    let [(_fast, fast), (_slow, slow)] = ["", "--delay 100ms --nak-share 100%"].map(start_server);
    let outcome = Outcome::of(
        run_count(15, format!("--connect {fast},{slow} --clients 5 --threads 2")).spawn(),
        0,
    );
    assert_eq!(outcome.column("targets", "name"), [fast.to_string(), slow.to_string()]);
    assert_eq!(outcome.counts(["targets/0/clients", "targets/0/ack", "targets/1/nak"]), [3, 9, 6]);
    assert!(outcome.counts(["targets/1/latency/p50_us"]) >= [100_000]);
    assert!(outcome.summary().contains("By target\n"));
}

#[test]
fn one_target_that_is_down_fails_the_run_whatever_errors_are_allowed() {
    let (up, down) = (Server::answering(), Server::down());
    let flags = format!("--connect {} --connect {} --max-errors 100%", up.address, down.address);
    let outcome = Outcome::of(run_count(8, flags).spawn(), 1);
    outcome.says("failed: only 2 of 4 clients could connect");
    outcome.says(&format!("the first to {}: Connection refused", down.address));
}

#[test]
fn clients_are_spread_over_all_of_a_names_addresses_that_answer() {
    need_tool("unshare");
    need_to_run("unshare -rm true", "it needs a mount namespace of its own");
    let first = Server::answering();
    let port = first.address.port();
    let others = [2, 3].map(|host| Server::down_on(&format!("127.0.0.{host}:{port}")).unwrap());
    others.iter().for_each(Server::start_answering);
    let own_hosts =
        r#"exec unshare -rm sh -c 'mount --bind hosts /etc/hosts && exec "$@"' sh "$@""#;
    let launch =
        run_count(60, format!("--connect foo.test:{port} --clients 6")).in_shell(own_hosts);
    let hosts: String = (1..=4).map(|host| format!("127.0.0.{host} foo.test\n")).collect();
    fs::write(launch.path("hosts"), hosts).unwrap();
    let outcome = Outcome::of(launch.spawn(), 0);
    assert_eq!(outcome.column("targets", "clients"), [2, 2, 2]);
    outcome
        .says(&format!("foo.test:{port} got no clients at 127.0.0.4:{port}: Connection refused"));
}

#[test]
fn a_proxy_header_names_the_clients_own_address() {
    let server = Server::scripted();
    let process =
        run_count(1, format!("--connect {} --clients 1 --send-proxy v1", server.address)).spawn();
    let mut peer = server.accept();
    let ports = (peer.stream().peer_addr().unwrap().port(), server.address.port());
    peer.expect(format!("PROXY TCP4 127.0.0.1 127.0.0.1 {} {}\r\nREQ 1 ", ports.0, ports.1));
    peer.send("ACK 1\n");
    Outcome::of(process, 0);
}

#[test]
fn it_speaks_unix_tls_and_websocket_behind_a_proxy_header() {
    let ((_server, address), pki) = (start_server(""), Pki::new("ca"));
    let identity = pki.issue("server", &["127.0.0.1"]);
    let config = format!(
        r#"
        [upstreams.foo]
        servers = "{address}"

        [[listeners]]
        listen = "127.0.0.1:0"
        routes = [
            {{ accept_proxy.from = "127.0.0.0/8" }},
            {{ match.protocol = "tls", terminate_tls = {{ cert = {cert:?}, key = {key:?} }} }},
            {{ match.protocol = "websocket", accept_websocket.path = "/foo" }},
            {{ forward = "foo" }},
        ]

        [[listeners]]
        listen = "unix:foo.sock"
        routes = [{{ accept_proxy.from = "unix", forward = "foo" }}]
        "#,
        cert = identity.cert,
        key = identity.key,
    );
    let launch = Launch::bare().with("--config proxy.toml --http 127.0.0.1:0");
    fs::write(launch.path("proxy.toml"), config).unwrap();
    let proxy = launch.start();
    let (at, socket) = (proxy.address, launch.path("foo.sock"));
    let all = format!("unix:{},{at},tls://{at},ws://{at}/foo?a=b,wss://{at}/foo", socket.display());
    let checks = format!("--ca {} --stats-url {} --expect echo", pki.ca.display(), proxy.http);
    let load = "--clients 10 --pipeline 4 --data-bytes 0-100kB --requests-per-connection 7";
    let outcome = Outcome::of(
        run_count(200, format!("--connect {all} --send-proxy v2 {checks} {load}")).spawn(),
        0,
    );
    assert_eq!(outcome.column("targets", "ack"), [40; 5]);
    assert_eq!(outcome.json["proxy_counts_agree"], true);

    let line = run_count(1, format!("--connect ws://{at}/bar --send-proxy v2")).fail(3);
    assert!(line.contains("WebSocket: the WebSocket request is for another path"), "{line}");
}

#[test]
fn clients_wait_for_room_in_a_unix_sockets_queue() {
    let launch = run_count(5, "--connect unix:server --clients 5");
    let server = unix_server_with_one_place(&launch.path("server"));
    let process = launch.spawn();
    let slowly = |_| {
        thread::sleep(Duration::from_millis(100));
        server.accept().unwrap().0
    };
    let peers: Vec<_> = (0..5).map(slowly).collect();
    for mut peer in &peers {
        let request = BufReader::new(peer).lines().next().unwrap().unwrap() + "\n";
        peer.write_all(reply_to(&request).as_bytes()).unwrap();
    }
    assert_eq!(Outcome::of(process, 0).counts(["connections", "connect_errors"]), [5, 0]);
}
