//! The limits that the user sets, and those that the host sets.

use std::fs;

use crate::support::{Launch, Server, skip, wait_until};

#[test]
fn past_max_connections_clients_are_refused_until_one_leaves() {
    let server = Server::answering();
    let proxy = Launch::before(&server).with("--max-connections 7").start();
    let mut clients: Vec<_> = (0..7).map(|_| proxy.connect()).collect();
    clients.iter_mut().for_each(|client| client.ask(1));
    assert!(proxy.connect().is_dropped());
    assert_eq!(proxy.counts(["connections_closed/connection_limit"]), [1]);
    proxy.wait_for_log("at the limit of 7 connections");

    clients.pop();
    proxy.wait_for_count("connections_active", 6);
    proxy.connect().ask(1);
}

#[test]
fn with_few_descriptors_it_serves_what_it_can_and_goes_on() {
    let server = Server::answering();
    let launch = Launch::before(&server).with("--max-connections 1000");
    let proxy = launch.in_shell(r#"ulimit -n 80; exec "$@""#).start();
    proxy.wait_for_log("80 descriptors allow only 22 connections");
    let mut early = proxy.connect();
    early.ask(1);
    let crowd: Vec<_> = (0..120).map(|_| proxy.connect()).collect();
    proxy.wait_for_count("connections_total", 121);
    early.ask(2);
    proxy.wait_for_count("connections_closed/connection_limit", 99);
    assert_eq!(proxy.counts(["connections_active", "connections_closed/connect_failed"]), [22, 0]);

    drop(crowd);
    proxy.wait_for_count("connections_active", 1);
    proxy.connect().ask(1);
}

#[test]
fn too_few_descriptors_for_one_client_is_an_error() {
    let line = Launch::before(&Server::down()).in_shell(r#"ulimit -n 24; exec "$@""#).fail(1);
    assert!(line.contains("raise `ulimit -n`"), "{line}");
}

#[test]
fn the_idle_timeout_closes_both_sides() {
    let server = Server::scripted();
    let proxy = Launch::before(&server).with("--idle-timeout 200ms").start();
    let (mut client, mut server) = proxy.connect_to(&server);
    assert_eq!([client.read_to_end(), server.read_to_end()], ["", ""]);
    proxy.wait_for_count("connections_closed/idle_timeout", 1);
}

#[test]
fn each_worker_is_pinned_to_one_of_the_allowed_cpus() {
    let allowed: Vec<_> = core_affinity::get_core_ids().unwrap().iter().map(|cpu| cpu.id).collect();
    let pins = |launch: Launch| {
        let proxy = launch.start();
        let pin_of = |thread: &std::path::PathBuf| {
            let status = fs::read_to_string(thread.join("status")).unwrap();
            let list = status.lines().find_map(|line| line.strip_prefix("Cpus_allowed_list:"));
            list.unwrap().trim().parse::<usize>().expect("exactly one CPU")
        };
        let mut pins: Vec<_> = proxy.process.threads_named("worker-").iter().map(pin_of).collect();
        pins.sort_unstable();
        pins
    };
    let launch = Launch::before(&Server::down()).env("FOO_PROXY_WORKERS", "");
    let usable = std::thread::available_parallelism().unwrap().get();
    assert_eq!(pins(launch.clone()), allowed[..usable]);

    if std::process::Command::new("taskset").arg("--version").output().is_err() {
        return skip("taskset is not installed");
    }
    let last = allowed[allowed.len() - 1];
    let confined = launch.in_shell(&format!(r#"exec taskset -c {last} "$@""#));
    assert_eq!(pins(confined.clone()), [last]);
    assert_eq!(pins(confined.with("--workers 3")), [last; 3]);
}

#[test]
fn traffic_flows_when_stdout_is_a_closed_pipe() {
    let server = Server::answering();
    // The reader leaves once the writer has opened the pipe.
    let shell = r#"mkfifo pipe; (: <pipe; touch closed) & exec "$@" >pipe"#;
    let launch = Launch::before(&server).in_shell(shell);
    let proxy = launch.start();
    wait_until("the reader to leave", || launch.path("closed").exists());
    proxy.process.signal(nix::sys::signal::Signal::SIGUSR2);
    proxy.connect().ask(1);
    proxy.stop();
}
