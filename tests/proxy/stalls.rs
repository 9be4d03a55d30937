//! A proxy that is stopped past a deadline, while its peers keep it.

use std::time::Duration;
use std::{fs, thread};

use nix::sys::signal::Signal;

use crate::support::{Launch, Proxy, Server, wait_until};

const TIMEOUT: Duration = Duration::from_secs(4);

fn start(server: &Server, timeout_flag: &str) -> Proxy {
    Launch::before(server).with(format!("--workers 1 {timeout_flag} {TIMEOUT:?}")).start()
}

fn stop_for_the_timeout(proxy: &Proxy, meanwhile: impl FnOnce()) {
    let status = proxy.process.threads_named("worker-")[0].join("status");
    proxy.process.signal(Signal::SIGSTOP);
    wait_until("the worker to stop", || fs::read_to_string(&status).unwrap().contains("(stopped)"));
    meanwhile();
    thread::sleep(TIMEOUT);
    proxy.process.signal(Signal::SIGCONT);
}

/// It makes a stream of the socket that it comes in on.
fn long_line(start: &str) -> String {
    format!("{start} {:x<9000}\n", "")
}

#[test]
fn clients_that_spoke_during_a_stop_are_not_idle() {
    let server = Server::scripted();
    let proxy = start(&server, "--idle-timeout");
    let mut pairs: Vec<_> = (0..60).map(|_| proxy.connect_to(&server)).collect();
    let (client, served) = &mut pairs[0];
    client.send(long_line("REQ 1"));
    served.expect(long_line("REQ 1"));

    stop_for_the_timeout(&proxy, || pairs.iter_mut().for_each(|(it, _)| it.send("REQ 2\n")));
    pairs.iter_mut().for_each(|(_, served)| served.expect("REQ 2\n"));
    proxy.wait_for_count("connections_closed/idle_timeout", 60);
}

#[test]
fn a_pooled_reply_that_came_during_a_stop_is_delivered_and_a_missing_one_times_out() {
    let server = Server::scripted();
    let proxy = start(&server, "--pool 1 --request-timeout");
    let mut client = proxy.connect();
    client.send("REQ 1\nREQ 2\nREQ 3\n");
    let mut shared = server.accept();
    shared.expect("REQ 1\nREQ 2\nREQ 3\n");
    shared.send(long_line("ACK 1"));
    client.expect(long_line("ACK 1"));

    stop_for_the_timeout(&proxy, || shared.send("ACK 2\n"));
    client.expect("ACK 2\nNAK 3 PROXY_TIMEOUT\n");
}
