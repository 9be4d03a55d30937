//! Past each limit of the HTTP endpoint comes a counted refusal.

use crate::support::{Launch, Peer, Proxy, Response, Server};

fn cut_off(proxy: &Proxy) -> [u64; 3] {
    proxy.counts(["http_cut_off/connections", "http_cut_off/head_size", "http_cut_off/head_time"])
}

fn send(proxy: &Proxy, text: &str) -> Peer {
    let mut client = Peer::connect(proxy.http);
    client.send(text);
    client
}

#[test]
fn the_oldest_connection_makes_way() {
    let proxy = Launch::before(&Server::down()).start();
    let mut clients: Vec<_> = (0..64).map(|_| send(&proxy, "")).collect();
    // The scrape is the 65th. On a slow host the others may have run out of time before it.
    let [for_room, for_size, for_time] = cut_off(&proxy);
    assert!(for_size == 0 && (for_room == 1 || for_time > 0), "{for_room} made way");
    assert!(clients[0].is_dropped());
}

#[test]
fn a_head_may_have_16_kib_and_100_headers() {
    let proxy = Launch::before(&Server::down()).start();
    let head = |headers: &str| format!("GET /health HTTP/1.0\r\n{headers}\r\n");
    let of_length =
        |bytes: usize| head(&format!("X: {}\r\n", "x".repeat(bytes - head("X: \r\n").len())));
    for (text, status) in [
        (of_length(16 << 10), 200),
        (of_length((16 << 10) + 1), 431),
        (head(&"X: x\r\n".repeat(100)), 200),
        (head(&"X: x\r\n".repeat(101)), 431),
        ("not HTTP\r\n\r\n".into(), 400),
    ] {
        let status_line = send(&proxy, &text).read_line().unwrap();
        assert_eq!(Response::parse(&(status_line + "\r\n")).status, status, "{} bytes", text.len());
    }
    proxy.wait_for_count("http_cut_off/head_size", 2);
    assert_eq!(cut_off(&proxy), [0, 2, 0]);
}

#[test]
fn a_late_head_is_counted_and_an_idle_keep_alive_is_not() {
    let proxy = Launch::before(&Server::down()).start();
    let (whole, begun) = ("GET /health HTTP/1.1\r\n\r\n", "GET /health HTTP/1.1\r\n");
    let clients = [whole, "", begun, &[whole, begun].concat()].map(|text| send(&proxy, text));
    let answers = clients.map(|mut client| client.read_to_end().matches("200 OK").count());
    assert_eq!(answers, [1, 0, 0, 1]);
    assert_eq!(cut_off(&proxy), [0, 0, 3]);
}
