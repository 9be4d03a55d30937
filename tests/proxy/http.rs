//! The HTTP endpoint.

use std::io::Write;

use crate::support::host::Frozen;
use crate::support::{Launch, Peer, Response, Server, wait_until};

const HEALTH_PATHS: [&str; 3] = ["/health", "/status", "/heartbeat"];

#[test]
fn the_five_routes_answer_as_the_go_proxys_do() {
    let proxy = Launch::before(&Server::down()).start();
    for path in ["/stats", "/metrics", "/stats?now=1"].into_iter().chain(HEALTH_PATHS) {
        let response = proxy.get(path);
        assert_eq!(response.status, 200, "{path}");
        assert_eq!(response.header("Content-Type"), Some("application/json"));
        assert_eq!(response.header("Access-Control-Allow-Origin"), Some("*"));
        assert_eq!(response.body == r#"{"status":"OK!"}"#, HEALTH_PATHS.contains(&path));
    }
}

#[test]
fn head_gets_the_headers_alone_and_the_rest_is_refused() {
    let proxy = Launch::before(&Server::down()).start();
    let head = Response::to("HEAD", "/health", proxy.http);
    assert_eq!((head.status, head.header("Content-Length"), &*head.body), (200, Some("16"), ""));
    for method in ["POST", "PUT", "DELETE"] {
        let response = Response::to(method, "/stats", proxy.http);
        assert_eq!((response.status, response.header("Allow")), (405, Some("GET, HEAD")));
    }
    for path in ["/index", "/stats/", "/echo-me"] {
        let response = proxy.get(path);
        assert!(response.status == 404 && !response.body.contains("echo-me"), "{response:?}");
    }
}

#[test]
fn a_client_may_half_close_after_its_request() {
    let proxy = Launch::before(&Server::down()).start();
    let mut client = Peer::connect(proxy.http);
    client.send("GET /health HTTP/1.0\r\n\r\n");
    client.half_close();
    assert_eq!(Response::parse(&client.read_to_end()).status, 200);
}

#[test]
fn no_payload_and_no_clients_address_is_shown() {
    let server = Server::answering();
    let proxy = Launch::before(&server).start();
    let mut client = proxy.connect();
    client.ask(1);
    let body = proxy.get("/stats").body.replace(&server.address.to_string(), "");
    assert!(!body.contains("ping") && !body.contains("127.0.0.1"), "{body}");
}

#[test]
fn stalled_and_endless_requests_are_cut_off_and_block_no_scrape() {
    let proxy = Launch::before(&Server::down()).start();
    let begun = || {
        let mut client = Peer::connect(proxy.http);
        client.send("GET /stats HTTP/1.1\r\n");
        client
    };
    let stalled: Vec<_> = (0..100).map(|_| begun()).collect();
    assert_eq!(proxy.get("/health").status, 200);

    let one_header = "X-Filler: ".to_owned() + &"x".repeat(1 << 20);
    for filler in [one_header, "X-Filler: x\r\n".repeat(1 << 16)] {
        let endless = begun();
        assert!((0..64).any(|_| endless.stream().write_all(filler.as_bytes()).is_err()));
        assert_eq!(proxy.get("/stats").status, 200);
    }
    assert!(stalled.into_iter().all(|mut client| client.is_dropped()));
}

#[test]
fn health_is_503_while_a_worker_makes_no_progress() {
    let proxy = Launch::before(&Server::down()).start();
    let frozen = Frozen::worker(&proxy, 0);

    wait_until("the stall to show", || proxy.get("/health").status == 503);
    assert!(HEALTH_PATHS.iter().all(|path| proxy.get(path).status == 503));
    let stats = proxy.stats();
    assert_ne!(stats["workers"][0]["stalled"], stats["workers"][1]["stalled"], "one is only idle");
    proxy.wait_for_log("a worker has stopped making progress");

    drop(frozen);
    wait_until("the worker to recover", || proxy.get("/health").status == 200);
}
