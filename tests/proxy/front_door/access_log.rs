//! `--access-log`.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::process::Command;

use nix::sys::signal::Signal;
use serde_json::{Value, json};
use tungstenite::ClientRequestBuilder;

use super::peers::{is_served, tcp, tls_over};
use super::{Site, TERMINATE};
use crate::support::{Launch, Server, eventually, wait_until};

const AS_JSON: &str = "--access-log access.log --log-format json";

/// Waits until the file has so many lines, and returns the last.
#[track_caller]
fn line(path: &Path, number: usize) -> String {
    eventually("a line in the access log", || {
        let text = fs::read_to_string(path).ok().filter(|text| text.ends_with('\n'))?;
        text.lines().nth(number - 1).map(String::from)
    })
}

/// Null stands for a field that has to be absent.
#[track_caller]
fn assert_has(line: &str, expected: Value) {
    let object: Value = serde_json::from_str(line).unwrap();
    for (name, value) in expected.as_object().unwrap() {
        assert_eq!(&object[name], value, "{name} in {line}");
    }
}

fn with_fifo(server: &Server) -> Launch {
    let launch = Launch::before(server).with("--access-log fifo --workers 1");
    assert!(Command::new("mkfifo").arg(launch.path("fifo")).status().unwrap().success());
    launch
}

#[test]
fn each_client_has_one_line_by_the_end_of_an_orderly_stop() {
    let server = Server::answering();
    for flags in ["", "--pool 1"] {
        let launch = Launch::before(&server).with(AS_JSON).with("--max-connections 20").with(flags);
        let proxy = launch.start();
        let mut clients = Vec::from_iter((0..20).map(|_| proxy.connect()));
        for (index, client) in clients.iter_mut().enumerate() {
            (0..index % 3 + 1).for_each(|_| client.ask(1));
        }
        let mut refused = proxy.connect();
        assert!(refused.is_dropped());
        proxy.stop();

        let log = fs::read_to_string(launch.path("access.log")).unwrap();
        assert_eq!(log.lines().count(), 21);
        let line_of = |client: &crate::support::Peer| {
            let field = format!(r#""client":"{}""#, client.stream().local_addr().unwrap());
            log.lines().find(|line| line.contains(&field)).unwrap()
        };
        assert_has(line_of(&refused), json!({ "reason": "connection_limit", "server": null }));
        for (index, client) in clients.iter().enumerate() {
            let count = index % 3 + 1;
            let expected = json!({
                "peer": null, "upstream": "default", "server": server.address, "reason": "drained",
                "messages_in": count, "messages_out": count,
                "bytes_in": 11 * count, "bytes_out": 11 * count,
            });
            assert_has(line_of(client), expected);
        }
    }
}

#[test]
fn a_line_tells_what_the_layers_told_and_which_of_them_failed() {
    let server = Server::answering();
    let mut site = Site::new().upstream("a", server.address, "");
    site.launch = site.launch.with(AS_JSON);
    let proxy = site.start(&[
        "name = 'header', accept_proxy = { from = '127.0.0.0/8', optional = true }",
        &format!("name = 'tls', match = {{ protocol = 'tls' }}, {TERMINATE}"),
        "name = 'ws', match = { prefix = 'GET' }, forward = 'a', \
         accept_websocket = { path = '/foo', forwarded_for_from = '127.0.0.0/8', max_message = 100 }",
        "name = 'foo', match = { protocol = 'foo' }, forward = 'a'",
    ]);
    let log = site.launch.path("access.log");

    let mut stream = tcp(proxy.address);
    let peer = stream.local_addr().unwrap();
    let header = b"\r\n\r\n\0\r\nQUIT\n\x21\x11\0\x11\x01\x02\x03\x04\x05\x06\x07\x08\0\x0b\0\x16\xea\0\x02a\n";
    stream.write_all(header).unwrap();
    assert!(is_served(&mut tls_over(stream, &site.pki.ca, "inner")));
    let expected = json!({
        "client": "1.2.3.4:11", "peer": peer, "route": "foo", "sni": "inner", "tlvs": "ea:610a",
        "bytes_in": 11, "bytes_out": 11, "messages_in": 1, "messages_out": 1,
    });
    assert_has(&line(&log, 1), expected);

    let request =
        |path| ClientRequestBuilder::new(format!("ws://localhost{path}").parse().unwrap());
    let forwarded = request("/foo").with_header("X-Forwarded-For", "9.8.7.6");
    let (mut socket, _) = tungstenite::client(forwarded, tcp(proxy.address)).unwrap();
    socket.send("x".repeat(101).into()).unwrap();
    assert_has(
        &line(&log, 2),
        json!({ "client": "9.8.7.6:0", "route": "ws", "failure": "too_large" }),
    );

    assert!(tungstenite::client(request("/other"), tcp(proxy.address)).is_err());
    assert_has(&line(&log, 3), json!({ "reason": "handshake_failed", "failure": "wrong_path" }));

    proxy.connect().send("nonsense\n");
    assert_has(
        &line(&log, 4),
        json!({ "route": "header", "reason": "detection_failed", "failure": "no_route" }),
    );
}

#[test]
fn sighup_reopens_the_file_even_if_the_reload_is_refused() {
    let mut site = Site::new();
    site.upstreams = "access_log = 'access.log'\n".into();
    let server = Server::answering();
    let site = site.upstream("a", server.address, "");
    let proxy = site.start(&["name = 'all', forward = 'a'"]);
    let (log, rotated) = (site.launch.path("access.log"), site.launch.path("access.log.1"));
    proxy.connect().ask(1);
    let first = line(&log, 1);
    assert!(
        first.contains(&format!(" route=all upstream=a server={} bytes_in=11 ", server.address)),
        "{first}"
    );

    fs::rename(&log, &rotated).unwrap();
    site.write_listeners("broken");
    proxy.process.signal(Signal::SIGHUP);
    proxy.wait_for_log("the old settings stay");
    wait_until("a new file", || log.exists());
    proxy.connect().ask(10);
    assert!(line(&log, 1).contains(" bytes_in=12 "));
    assert_eq!(fs::read_to_string(&rotated).unwrap(), first + "\n");

    fs::rename(&log, &rotated).unwrap();
    fs::create_dir(&log).unwrap();
    proxy.process.signal(Signal::SIGHUP);
    proxy.wait_for_log("the old file stays in use");
    proxy.connect().ask(100);
    assert!(line(&rotated, 2).contains(" bytes_in=13 "));
}

#[test]
fn a_path_that_cannot_be_opened_stops_the_start() {
    let launch = with_fifo(&Server::down());
    assert!(launch.fail(1).contains("fifo (--access-log): it is a FIFO that has no reader"));
    let error = launch.with("--access-log absent/log").fail(1);
    assert!(error.contains("absent/log (--access-log): No such file"), "{error}");
}

#[test]
fn a_full_disk_costs_lines_and_one_warning() {
    let server = Server::answering();
    let proxy = Launch::before(&server).with("--access-log /dev/full").start();
    (0..3).for_each(|seq| proxy.connect().ask(seq));
    proxy.wait_for_count("log_lines_dropped", 3);
    assert_eq!(proxy.stop().stderr.matches("No space left").count(), 1);
}

#[test]
fn a_blocked_fifo_holds_up_neither_clients_nor_the_exit() {
    let server = Server::answering();
    let launch = with_fifo(&server).with("--max-connections 1");
    let mut options = File::options();
    let mut fifo = options
        .read(true)
        .write(true)
        .custom_flags(libc::O_NONBLOCK)
        .open(launch.path("fifo"))
        .unwrap();
    let full = io::copy(&mut io::repeat(b'\n'), &mut fifo).unwrap_err();
    assert_eq!(full.kind(), io::ErrorKind::WouldBlock);
    let proxy = launch.start();
    let mut client = proxy.connect();
    client.ask(1);
    (0..4200).for_each(|_| assert!(proxy.connect().is_dropped()));
    client.ask(2);
    // The queue holds 4,096, and the log's thread may have taken one.
    assert!(matches!(proxy.counts(["log_lines_dropped"]), [103 | 104]));
    assert!(proxy.stop().stderr.contains("the access log is blocked"));
}
