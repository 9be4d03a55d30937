//! What TLS and WebSocket hold counts against the memory budget.

use std::io::Write;

use super::peers::{is_served, tcp, tls_over};
use super::{Site, TERMINATE};
use crate::support::Server;

#[test]
fn a_websocket_client_is_closed_for_a_line_that_does_not_fit_the_budget() {
    let server = Server::scripted();
    let mut site = Site::new().upstream("foo", server.address, "");
    site.launch = site.launch.with("--max-buffered 1MiB");
    let proxy =
        site.start(&["accept_websocket = { path = '/', max_message = '8MiB' }, forward = 'foo'"]);
    let _client = tungstenite::client("ws://localhost/", tcp(proxy.address)).unwrap();
    server.accept().send_until_blocked(&vec![b'x'; 4 << 20]);
    proxy.wait_for_count("connections_closed/buffer_limit", 1);
    proxy.wait_for_count("buffered_bytes", 0);
}

#[test]
fn an_unfinished_tls_record_is_counted_and_an_idle_session_is_not() {
    let server = Server::answering();
    let site = Site::new().upstream("foo", server.address, "");
    let proxy = site.start(&[&format!("{TERMINATE}, forward = 'foo'")]);
    let mut client = tls_over(tcp(proxy.address), &site.pki.ca, "localhost");
    assert!(is_served(&mut client));
    let mut record = Vec::new();
    client.conn.writer().write_all(&[b'x'; 10_000]).unwrap();
    client.conn.write_tls(&mut record).unwrap();
    client.sock.write_all(&record[..9000]).unwrap();
    proxy.wait_for_count("buffered_bytes", 9000);
    client.sock.write_all(&record[9000..]).unwrap();
    proxy.wait_for_count("buffered_bytes", 0);
}
