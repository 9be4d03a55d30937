//! Several servers, their health, and Unix sockets.

use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::Path;

use nix::sys::signal::Signal;
use serde_json::Value;
use socket2::{Domain, Socket, Type};

use crate::support::{
    Launch, PATIENCE, Peer, Proxy, Response, Server, eventually, reply_to, wait_until,
};

pub fn before_all(servers: &[Server]) -> Launch {
    let addresses: Vec<_> = servers.iter().map(|server| server.address.to_string()).collect();
    Launch::forwarding(addresses.join(" --forward "))
}

pub fn asking_clients(proxy: &Proxy, count: usize) -> Vec<Peer> {
    let ask = |mut client: Peer| {
        client.ask(1);
        client
    };
    (0..count).map(|_| ask(proxy.connect())).collect()
}

pub fn wait_for_state(proxy: &Proxy, server: usize, state: &str) {
    wait_until(state, || proxy.stats()["servers"][server]["state"] == state);
}

#[test]
fn the_workers_take_the_servers_in_one_common_turn() {
    for pool in ["", "--pool 1"] {
        let servers = [Server::answering(), Server::answering()];
        let proxy = before_all(&servers).with(pool).start();
        let _clients = asking_clients(&proxy, 10);
        let keys = ["servers/0/clients_active", "servers/0/msg_req", "servers/1/msg_ack"];
        assert_eq!(proxy.counts(keys), [5; 3]);
        proxy.wait_for_log(&format!("to {}, {}", servers[0].address, servers[1].address));
    }
}

#[test]
fn the_variable_takes_a_list_and_the_flag_replaces_it() {
    let launch = Launch::bare().with("--listen 127.0.0.1:0 --http 127.0.0.1:0");
    let launch = launch.env("FOO_PROXY_FORWARD", "127.0.0.1:1, unix:two");
    let names = |launch: Launch| {
        let stats = launch.start().stats();
        Vec::from_iter(stats["servers"].as_array().unwrap().iter().map(|it| it["address"].clone()))
    };
    assert_eq!(names(launch.clone()), ["127.0.0.1:1", "unix:two"]);
    assert_eq!(names(launch.with("--forward unix:three")), ["unix:three"]);
}

#[test]
fn a_source_hash_goes_by_the_clients_address_and_not_its_port() {
    let servers = [Server::answering(), Server::answering()];
    let proxy = before_all(&servers).with("--balance source-hash").start();
    let mut before = [0, 0];
    for host in 1..=40 {
        for _ in 0..3 {
            let socket = Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
            socket.bind(&std::net::SocketAddr::from(([127, 0, 0, host], 0)).into()).unwrap();
            socket.connect(&proxy.address.into()).unwrap();
            Peer::on(socket.into()).ask(1);
        }
        let after = proxy.counts(["servers/0/msg_req", "servers/1/msg_req"]);
        assert!(after[0] == before[0] || after[1] == before[1], "{before:?} to {after:?}");
        before = after;
    }
    assert!(before[0] > 0 && before[1] > 0);
}

#[test]
fn clients_do_not_notice_a_dead_server_and_find_it_once_it_is_back() {
    for pool in ["", "--pool 2"] {
        let servers = [Server::down(), Server::answering()];
        let proxy = before_all(&servers).with(pool).start();
        asking_clients(&proxy, 10);
        assert_eq!(proxy.counts(["servers/1/msg_req", "proxy_naks"]), [10, 0]);
        assert!(proxy.wait_for_log("is out").contains("Connection refused"));
        assert_eq!(proxy.get("/ready").status, 200);

        servers[0].start_answering();
        wait_until("a client to find it back", || {
            proxy.connect().ask(1);
            proxy.counts(["servers/0/msg_req"]) != [0]
        });
        proxy.wait_for_log("is back");
    }
}

#[test]
fn checks_take_a_server_out_and_bring_it_back_with_no_client() {
    let server = Server::down();
    let proxy = Launch::before(&server).with("--health-interval 20ms").start();
    wait_for_state(&proxy, 0, "down");
    assert_eq!([proxy.get("/ready").status, proxy.get("/health").status], [503, 200]);
    server.start_answering();
    wait_for_state(&proxy, 0, "up");
    assert_eq!(proxy.get("/ready").status, 200);
    assert_ne!(proxy.counts(["servers/0/check_failures"]), [0]);
}

#[test]
fn without_checks_the_proxy_is_ready_again_when_the_back_off_is_over() {
    let proxy = Launch::before(&Server::down()).start();
    wait_until("it to be unready", || {
        proxy.connect().is_dropped() && proxy.get("/ready").status == 503
    });
    wait_for_state(&proxy, 0, "retrying");
    assert_eq!(proxy.get("/ready").status, 200);
}

#[test]
fn a_proxy_that_drains_is_healthy_and_not_ready() {
    let server = Server::scripted();
    let proxy = Launch::before(&server).with("--drain-timeout 60s").start();
    let (mut client, mut server) = proxy.connect_to(&server);
    client.send("REQ 1\n");
    server.expect("REQ 1\n");
    proxy.process.signal(Signal::SIGTERM);
    proxy.wait_for_log("stopping");
    assert_eq!([proxy.get("/ready").status, proxy.get("/health").status], [503, 200]);
}

fn answer_on(path: &Path) {
    let listener = UnixListener::bind(path).unwrap();
    std::thread::spawn(move || {
        for stream in listener.incoming().flatten() {
            std::thread::spawn(move || {
                for request in BufReader::new(&stream).lines().map_while(Result::ok) {
                    let _ = (&stream).write_all(reply_to(&(request + "\n")).as_bytes());
                }
            });
        }
    });
}

fn ask_on(path: &Path) {
    let mut client = eventually("the socket", || UnixStream::connect(path).ok());
    client.set_read_timeout(Some(PATIENCE)).unwrap();
    client.write_all(b"REQ 1 ping\n").unwrap();
    client.shutdown(std::net::Shutdown::Write).unwrap();
    assert_eq!(std::io::read_to_string(client).unwrap(), "ACK 1 ping\n");
}

#[test]
fn unix_sockets_work_on_both_sides_and_the_file_goes_with_the_proxy() {
    for more in ["--zero-copy always --health-interval 1s", "--pool 1 --balance source-hash"] {
        let launch = Launch::forwarding("unix:absent,unix:server").with("--listen unix:proxy");
        answer_on(&launch.path("server"));
        let process = launch.clone().with(more).spawn();
        (0..10).for_each(|_| ask_on(&launch.path("proxy")));
        process.signal(Signal::SIGTERM);
        let log = process.succeed().stderr;
        assert!(log.contains("listening on unix:proxy") && !log.contains("accept"), "{log}");
        assert!(!launch.path("proxy").exists());
    }
}

#[test]
fn every_worker_gets_clients_from_a_unix_socket() {
    let server = Server::answering();
    let launch = Launch::before(&server).with("--listen unix:proxy");
    let process = launch.spawn();
    let line = eventually("the start", || process.stderr.line_with("serving HTTP on"));
    let http = line.rsplit(' ').next().unwrap().parse().unwrap();
    wait_until("both workers to have had clients", || {
        ask_on(&launch.path("proxy"));
        let stats: Value = serde_json::from_str(&Response::to("GET", "/stats", http).body).unwrap();
        [0, 1].iter().all(|&it| stats["workers"][it]["connections_total"].as_u64() >= Some(10))
    });
}

#[test]
fn a_socket_file_is_replaced_only_if_its_process_is_gone() {
    let server = Server::answering();
    let launch = Launch::before(&server).with("--listen unix:proxy --no-recovery");
    let first = launch.spawn();
    ask_on(&launch.path("proxy"));
    assert!(launch.fail(1).contains("cannot listen on unix:proxy"));
    ask_on(&launch.path("proxy"));
    drop(first);
    let second = launch.spawn();
    eventually("the second proxy", || second.stderr.line_with("listening on"));
    ask_on(&launch.path("proxy"));

    fs::write(launch.path("notes"), "keep").unwrap();
    assert!(launch.clone().with("--listen unix:notes").fail(1).contains("unix:notes"));
    assert_eq!(fs::read_to_string(launch.path("notes")).unwrap(), "keep");
    let own = launch.with("--listen unix:own --forward unix:./own").fail(1);
    assert!(own.contains("own listening address"));
}
