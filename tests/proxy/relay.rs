//! Bytes pass unchanged and at once, and each direction ends by itself.

use std::io::{BufRead, BufReader, ErrorKind, Write};
use std::os::unix::net::{UnixListener, UnixStream};
use std::thread;
use std::time::Duration;

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use crate::support::{
    Launch, PATIENCE, Peer, Server, eventually, noise, skip, unix_server_with_one_place,
    wait_until, zero_copy_modes,
};

fn lines(kind: &str, count: u64) -> String {
    (1..=count).map(|seq| format!("{kind} {seq}\n")).collect()
}

#[test]
fn partial_lines_pass_at_once_and_the_server_may_speak_first() {
    let server = Server::scripted();
    let proxy = Launch::before(&server).start();
    let (mut client, mut server) = proxy.connect_to(&server);
    server.send("hello");
    client.expect("hello");
    for piece in ["R", "EQ 1", " two words\r", "\nREQ 2\nREQ 3\nRE"] {
        client.send(piece);
        server.expect(piece);
    }
    assert_eq!(proxy.counts(["msg_req", "msg_invalid"]), [3, 0]);
}

#[test]
fn an_urgent_byte_passes_as_an_ordinary_one() {
    let server = Server::scripted();
    let proxy = Launch::before(&server).start();
    let (client, server) = proxy.connect_to(&server);
    let mut peers = [client, server];
    for from in 0..2 {
        socket2::SockRef::from(peers[from].stream()).send_out_of_band(b"ab").unwrap();
        peers[from].send("c");
        peers[1 - from].expect("abc");
    }
}

#[test]
fn an_urgent_byte_passes_on_unix_sockets_too() {
    let launch = Launch::forwarding("unix:server").with("--listen unix:proxy");
    let server = UnixListener::bind(launch.path("server")).unwrap();
    let _proxy = launch.spawn();
    let client = eventually("the socket", || UnixStream::connect(launch.path("proxy")).ok());
    let peers = [client, server.accept().unwrap().0];
    for (from, start) in [(0, 1), (1, 1), (0, 10_000), (1, 10_000)] {
        let start = "a".repeat(start);
        (&peers[from]).write_all(start.as_bytes()).unwrap();
        if socket2::SockRef::from(&peers[from]).send_out_of_band(b"b").is_err() {
            skip("this kernel has no urgent bytes on Unix sockets");
        }
        (&peers[from]).write_all(b"c\n").unwrap();
        let mut arrived = String::new();
        peers[1 - from].set_read_timeout(Some(PATIENCE)).unwrap();
        BufReader::new(&peers[1 - from]).read_line(&mut arrived).unwrap();
        assert_eq!(arrived.strip_prefix(&start), Some("bc\n"));
    }
}

#[test]
fn a_signal_does_not_strand_the_bytes_from_an_urgent_one_on() {
    let server = Server::scripted();
    let proxy = Launch::before(&server).with("--workers 1").start();
    let worker = proxy.process.threads_named("worker").remove(0);
    let worker = Pid::from_raw(worker.file_name().unwrap().to_str().unwrap().parse().unwrap());
    let (mut client, mut server) = proxy.connect_to(&server);
    for _ in 0..200 {
        socket2::SockRef::from(client.stream()).send_out_of_band(b"ab").unwrap();
        client.send("c");
        kill(worker, Signal::SIGUSR2).unwrap();
        server.expect("abc");
    }
}

#[test]
fn binary_streams_cross_unchanged_in_both_directions_at_once() {
    const LENGTH: usize = 24 << 20;
    for mode in zero_copy_modes() {
        let server = Server::scripted();
        let proxy = Launch::before(&server).with(mode).start();
        let (client, server) = proxy.connect_to(&server);
        let streams = [noise(LENGTH, 1), noise(LENGTH, 2)];
        thread::scope(|scope| {
            for (side, mut peer) in [client, server].into_iter().enumerate() {
                let (outgoing, incoming) = (&streams[side], &streams[1 - side]);
                let mut writer = peer.stream().try_clone().unwrap();
                scope.spawn(move || writer.write_all(outgoing).unwrap());
                scope.spawn(move || incoming.chunks(7919).for_each(|piece| peer.expect(piece)));
            }
        });
        assert_eq!(proxy.counts(["bytes_from_clients", "bytes_from_servers"]), [LENGTH as u64; 2]);
    }
}

#[test]
fn only_always_sends_without_a_copy_on_loopback() {
    let has_zero_copy = crate::support::engine() == foo_protocol_proxy::io::Engine::IoUring;
    for (mode, is_used) in [("always", has_zero_copy), ("auto", false), ("never", false)] {
        let server = Server::scripted();
        let proxy = Launch::before(&server).with(format!("--zero-copy {mode}")).start();
        let (mut client, mut server) = proxy.connect_to(&server);
        let message = noise(50_000, 3);
        for _ in 0..50 {
            client.send(&message);
            server.expect(&message);
        }
        if proxy.process.stderr.line_with("have 0% of their buffers").is_some() {
            skip("this user may lock no more memory");
        }
        assert_eq!(proxy.counts(["zero_copy_sends"]) > [0], is_used, "{mode}");
    }
}

#[test]
fn replies_still_come_after_the_clients_half_close() {
    let server = Server::scripted();
    let proxy = Launch::before(&server).start();
    let (mut client, mut server) = proxy.connect_to(&server);
    let lines = |kind| lines(kind, 100);
    client.send(lines("REQ"));
    client.half_close();
    assert_eq!(server.read_to_end(), lines("REQ"));
    thread::sleep(Duration::from_secs(1));
    server.send(lines("ACK"));
    drop(server);
    assert_eq!(client.read_to_end(), lines("ACK"));
    proxy.wait_for_count("connections_closed/client_closed", 1);
}

#[test]
fn requests_still_pass_after_the_servers_half_close() {
    let server = Server::scripted();
    let proxy = Launch::before(&server).start();
    let (mut client, mut server) = proxy.connect_to(&server);
    server.half_close();
    assert_eq!(client.read_to_end(), "");
    client.send("REQ 1\n");
    drop(client);
    assert_eq!(server.read_to_end(), "REQ 1\n");
    proxy.wait_for_count("connections_closed/server_closed", 1);
}

#[test]
fn what_the_server_sent_before_a_reset_is_delivered() {
    let server = Server::scripted();
    let proxy = Launch::before(&server).start();
    let (mut client, mut server) = proxy.connect_to(&server);
    client.send(lines("REQ", 6));
    server.expect(lines("REQ", 6));
    let replies = lines("ACK", 5) + "ACK 6 and a hal";
    server.send(&replies);
    server.reset();
    assert_eq!(client.read_to_end(), replies);
    proxy.wait_for_count("connections_closed/server_error", 1);
    assert_eq!(proxy.counts(["msg_ack", "msg_invalid"]), [5, 1]);
}

#[test]
fn a_tcp_stream_that_is_reset_arrives_in_full_and_then_is_reset() {
    let stream = noise(40_000, 5);
    for mode in zero_copy_modes() {
        for (is_server_reset, has_half_closed) in
            [(true, false), (true, true), (false, false), (false, true)]
        {
            let server = Server::scripted_with_tiny_buffers();
            let proxy = Launch::before(&server).with(mode).with("--forward-protocol tcp").start();
            let (client, server) = (Peer::connect_with_tiny_buffer(proxy.address), server.accept());
            let (mut source, mut survivor, key) = match is_server_reset {
                true => (server, client, "bytes_from_servers"),
                false => (client, server, "bytes_from_clients"),
            };
            if has_half_closed {
                survivor.half_close();
                assert_eq!(source.read_to_end(), "");
            }
            source.send(&stream);
            proxy.wait_for_count(key, stream.len() as u64);
            source.reset();
            proxy.wait_for_count("servers/0/connections_active", 0);
            survivor.expect(&stream);
            assert_eq!(survivor.read_line().unwrap_err().kind(), ErrorKind::ConnectionReset);
        }
    }
}

#[test]
fn clients_that_wait_for_a_unix_servers_queue_take_no_threads_and_are_served() {
    const CLIENTS: usize = 50;
    let launch = Launch::forwarding("unix:server").with("--connect-timeout 1h --no-recovery");
    let server = unix_server_with_one_place(&launch.path("server"));
    let proxy = launch.start();
    let mut clients: Vec<_> = (0..CLIENTS).map(|_| proxy.connect()).collect();
    proxy.wait_for_count("connections_active", CLIENTS as u64);
    for _ in 0..CLIENTS {
        let threads = proxy.process.threads_named("iou-wrk").len();
        assert!(threads < 5, "{threads} kernel threads");
        server.accept().unwrap().0.write_all(b"hello").unwrap();
    }
    clients.iter_mut().for_each(|client| client.expect("hello"));
}

#[test]
fn peers_that_stop_reading_pause_their_sources_and_nobody_else() {
    let flood = noise(64 << 20, 4);
    for mode in zero_copy_modes() {
        let server = Server::scripted();
        let proxy = Launch::before(&server).with(mode).with("--workers 1").start();
        let stalled: Vec<_> = (0..3)
            .map(|_| {
                let (mut client, server) = proxy.connect_to(&server);
                let sent = client.send_until_blocked(&flood);
                assert!(sent < flood.len(), "the proxy swallowed all {sent} bytes");
                (client, server, sent)
            })
            .collect();

        let (mut client, mut server) = proxy.connect_to(&server);
        for piece in flood.chunks(30_000).take(100) {
            client.send(piece);
            server.expect(piece);
        }
        for (mut client, mut server, sent) in stalled {
            server.send("the other direction is open");
            client.expect("the other direction is open");
            client.half_close();
            server.expect(&flood[..sent]);
            assert_eq!(server.read_to_end(), "");
        }
    }
}

#[test]
fn an_unreachable_server_costs_only_those_clients_their_connections() {
    let server = Server::down();
    // So the clients cannot have been closed by the timeout.
    let proxy = Launch::before(&server).with("--connect-timeout 1h").start();
    for _ in 0..20 {
        assert!(proxy.connect().is_dropped());
    }
    proxy.wait_for_count("connections_closed/connect_failed", 20);
    assert!(proxy.wait_for_log("cannot connect to the server").contains("Connection refused"));
    assert_eq!(proxy.get("/health").status, 200);

    server.start_answering();
    proxy.connect().ask(1);
    let log = proxy.stop().stderr;
    let told = log.lines().filter_map(|line| line.split_once("clients_closed="));
    let told: Vec<u64> = told.map(|(_, count)| count.parse().unwrap()).collect();
    assert!(told.len() < 5 && told.iter().sum::<u64>() == 20, "{log}");
}

#[test]
fn a_silent_server_is_given_up_on() {
    // With its one place taken, a listener ignores whoever else dials it.
    let server = Server::down();
    server.listen(0);
    let _first = Peer::connect(server.address);
    let proxy = Launch::before(&server).with("--connect-timeout 100ms --no-recovery").start();
    let descriptors = proxy.process.descriptor_count();
    assert!(proxy.connect().is_dropped());
    proxy.wait_for_count("connections_closed/connect_timeout", 1);
    wait_until("the attempt to be closed", || proxy.process.descriptor_count() <= descriptors);
}

#[test]
fn localhost_reaches_a_server_on_either_loopback_address() {
    for address in ["127.0.0.1:0", "[::1]:0"] {
        let Ok(server) = Server::down_on(address) else { skip("this host has no IPv6") };
        let port = server.address.port();
        // Held, so that no other test's server can be at the address that ought to refuse.
        let _other = Server::down_on(&format!("127.0.0.1:{port}"));
        server.start_answering();
        for host in ["localhost", ""] {
            let proxy = Launch::forwarding(format!("{host}:{port}")).start();
            (1..=10).for_each(|seq| proxy.connect().ask(seq));
        }
    }
}
