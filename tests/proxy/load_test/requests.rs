//! The user's own requests: `--requests`, `--scenario`, `--expect` and `--seed`.

use std::fs;

use serde_json::json;

use super::{Outcome, run_count};
use crate::support::{Launch, Server};

const SCENARIO: &str = include_str!("../../fixtures/scenario-v1.toml");

fn with_file(launch: Launch, name: &str, text: &str) -> Launch {
    fs::write(launch.path(name), text).unwrap();
    launch
}

fn with_fixture(launch: Launch) -> Launch {
    let launch = with_file(launch.with("--scenario s.toml"), "s.toml", SCENARIO);
    with_file(launch, "cities.txt", "Oslo\nLima\n")
}

/// Runs one client, and gives each request the reply that `answer` makes from its Seq and Data.
fn answered_by(launch: Launch, code: i32, mut answer: impl FnMut(&str, &str) -> String) -> Outcome {
    let server = Server::scripted();
    let process = launch.with(format!("--connect {} --clients 1", server.address)).spawn();
    let mut peer = server.accept();
    while let Some(request) = peer.read_line().unwrap_or_default().strip_prefix("REQ ") {
        let (seq, data) = request.trim_end().split_once(' ').unwrap_or((request.trim_end(), ""));
        peer.send(answer(seq, data) + "\n");
    }
    Outcome::of(process, code)
}

fn data_sent_by(launch: Launch) -> Vec<String> {
    let mut sent = Vec::new();
    answered_by(launch, 0, |seq, data| {
        sent.push(data.to_owned());
        format!("ACK {seq} {data}")
    });
    sent
}

#[test]
fn a_capture_is_sent_in_turn_under_the_clients_own_seqs() {
    let capture = "\u{feff}REQ 70 two words\r\nACK 70 x\r\n\r\nREQ 71\r\nplain";
    let launch = with_file(run_count(4, "--requests r.txt"), "r.txt", capture);
    assert_eq!(data_sent_by(launch), ["two words", "", "plain", "two words"]);
}

#[test]
fn with_a_count_of_its_length_each_line_of_a_file_is_sent_once() {
    let lines: String = (0..23).map(|line| format!("line-{line}\n")).collect();
    let server = Server::scripted();
    let flags = format!(
        "--connect {} --requests r.txt --clients 5 --threads 2 --pipeline 9",
        server.address
    );
    let process = with_file(run_count(23, flags).with("--timeout 1s"), "r.txt", &lines).spawn();
    let all: String = [(); 5].map(|()| server.accept()).map(|mut peer| peer.read_to_end()).concat();
    let mut sent: Vec<u32> =
        all.lines().map(|it| it.rsplit('-').next().unwrap().parse().unwrap()).collect();
    sent.sort();
    assert_eq!(sent, Vec::from_iter(0..23));
    Outcome::of(process, 1);
}

#[test]
fn a_scenario_of_version_1_runs_and_is_reported_by_request() {
    let outcome = Outcome::of(with_fixture(run_count(2500, "--pipeline 8 --threads 2")).spawn(), 0);
    assert_eq!(outcome.column("requests", "name"), ["get", "set", "find", "ping", "bad"]);
    let [get, find, bad] = outcome.counts(["requests/0/ack", "requests/2/ack", "requests/4/sent"]);
    assert!((1650..1950).contains(&get) && (50..160).contains(&find) && bad == 0, "{get}, {find}");
    assert!(outcome.summary().contains("By request\n  name "));
}

#[test]
fn a_seed_gives_the_same_requests_again() {
    let [first, again, other] =
        [1, 1, 2].map(|seed| data_sent_by(with_fixture(run_count(50, format!("--seed {seed}")))));
    assert!(first == again && first != other && first.len() == 50);
}

#[test]
fn each_kind_of_expect_fails_with_an_example() {
    for (expect, right, wrong, example) in [
        (
            "'ack'",
            "ACK",
            "NAK",
            "get expects an ACK, but client 1 sent `REQ 2 key` and got `NAK 2 `",
        ),
        ("'nak'", "NAK", "ACK", "get expects a NAK, but"),
        ("{ contains = 'v=' }", "ACK a v=1", "ACK v", "get expects Data with `v=`, but"),
        (
            "{ regex = '^\\d+$' }",
            "ACK 42",
            "ACK 42x",
            "get expects Data that matches `^\\d+$`, but",
        ),
    ] {
        let scenario = format!("[[request]]\nname = 'get'\ndata = 'key'\nexpect = {expect}");
        let launch = with_file(run_count(4, "--scenario s.toml"), "s.toml", &scenario);
        let answer = |seq: &str, _: &str| {
            let (kind, data) = if seq == "2" { wrong } else { right }.split_at(3);
            format!("{kind} {seq} {}", data.trim_start())
        };
        let outcome = answered_by(launch.clone(), 1, answer);
        assert_eq!(outcome.counts(["unexpected", "requests/0/unexpected", "wrong"]), [1, 1, 0]);
        outcome.says(example);
        answered_by(launch.with("--max-errors 25%"), 0, answer);
    }
}

#[test]
fn under_expect_echo_a_nak_may_give_a_reason_and_an_echoed_one_is_not_the_proxys() {
    let launch = with_file(run_count(4, "--requests r.txt --expect echo"), "r.txt", "  PROXY_X\n");
    let outcome = answered_by(launch, 0, |seq, data| match seq {
        "1" => format!("ACK 1\t{}\r", data.trim()),
        "2" => format!("NAK 2 {data}"),
        _ => format!("NAK {seq} BUSY"),
    });
    assert_eq!(outcome.column("nak_reasons", "reason"), ["BUSY", "(the request's own Data)"]);
}

#[test]
fn a_servers_reasons_are_limited_in_number_and_stay_text() {
    let launch = run_count(500, "--html page.html");
    let outcome = answered_by(launch.clone(), 0, |seq, _| match seq.len() {
        1 => format!("NAK {seq} <script>\u{1b}[2J\u{9b}\u{202e}{}", "x".repeat(5000)),
        _ => format!("NAK {seq} no user {seq}"),
    });
    assert_eq!(outcome.column("nak_reasons", "count").len(), 51);
    assert_eq!(outcome.json["nak_reasons"][0], json!({"reason": "(others)", "count": 442}));
    let page = fs::read_to_string(launch.path("page.html")).unwrap();
    assert!(page.contains("&lt;script&gt;") && !page.contains("<script"));
    for text in [page, outcome.summary(), outcome.exit.stdout] {
        assert!(text.contains("[2J") && !text.contains(['\u{1b}', '\u{9b}', '\u{202e}']));
    }
}

#[test]
fn a_bad_file_is_refused_before_any_connection_is_made() {
    let launch =
        with_file(run_count(1, "--scenario s.toml"), "s.toml", "[[request]]\ndata = '{x}'");
    assert!(launch.fail(3).contains("s.toml:2: invalid value"));
    assert!(run_count(1, "--requests gone.txt").fail(3).contains("cannot read \"gone.txt\""));
}
