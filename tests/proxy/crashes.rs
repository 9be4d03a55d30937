//! `kill -9`, over and over.

use std::io::{self, BufRead, BufReader, Write};
use std::net::{SocketAddr, TcpStream};
use std::sync::{Arc, Weak};
use std::thread;
use std::time::Duration;

use nix::sys::signal::Signal;

use crate::support::{Launch, Server, wait_until};

/// Keeps requests in flight, whichever proxy is there, until the test has ended.
fn keep_busy(address: SocketAddr, test: &Weak<()>) {
    let converse = || -> io::Result<()> {
        let mut stream = BufReader::new(TcpStream::connect(address)?);
        loop {
            stream.get_ref().write_all("REQ 1 load\n".repeat(8).as_bytes())?;
            for _ in 0..8 {
                if stream.read_line(&mut String::new())? == 0 {
                    return Ok(());
                }
            }
        }
    };
    while test.strong_count() > 0 {
        let _ = converse();
        thread::sleep(Duration::from_millis(1));
    }
}

#[test]
fn a_hundred_kills_under_load_never_fail_a_start_or_spoil_the_file() {
    let server = Server::answering();
    // On an address of its own, so that no other test takes a port between two proxies.
    let launch = Launch::before(&server).with("--listen 127.0.5.1:0 --http 127.0.5.1:0");
    let mut proxy = launch.start();
    let launch = launch.with(format!("--listen {} --http {}", proxy.address, proxy.http));
    let test = Arc::new(());
    for _ in 0..4 {
        let (address, test) = (proxy.address, Arc::downgrade(&test));
        thread::spawn(move || keep_busy(address, &test));
    }

    let saved = || launch.saved_requests(".data/recovery.json").unwrap_or(0);
    let mut saved_before = 0;
    for round in 0..100 {
        // Most kills come around the save that follows a start. Some wait for a later one.
        wait_until("traffic", || {
            proxy.counts(["workers/0/msg_total", "workers/1/msg_total"]) != [0; 2]
        });
        if round % 25 == 0 {
            wait_until("a save with more requests", || saved() > saved_before);
        }
        assert!(saved() >= saved_before, "round {round} lost the totals");
        saved_before = saved();

        // The next one starts while this one is still dying.
        proxy.process.signal(Signal::SIGKILL);
        let dead = std::mem::replace(&mut proxy, launch.start());
        assert_eq!(dead.process.stderr.line_with("recovery file"), None);
        assert!(proxy.counts(["msg_req"]) >= [saved_before], "round {round} did not load");
    }
    assert_eq!(proxy.process.stderr.line_with("recovery file"), None);
}
