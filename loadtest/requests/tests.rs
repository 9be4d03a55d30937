use std::collections::HashSet;
use std::fs;

use clap::{Args, Command, FromArgMatches};

use super::*;

/// Loads requests from `flags`, in which `DIR` stands for a folder with these files.
fn load(flags: &str, files: &[(&str, &[u8])], clients: usize) -> Result<Requests, String> {
    let folder = tempfile::tempdir().unwrap();
    files.iter().for_each(|(name, bytes)| fs::write(folder.path().join(name), bytes).unwrap());
    let path = folder.path().to_str().unwrap();
    let command = RequestFlags::augment_args(Command::new("test").no_binary_name(true));
    let matches = command.get_matches_from(flags.replace("DIR", path).split_whitespace());
    Requests::load(&RequestFlags::from_arg_matches(&matches).unwrap(), clients, None)
        .map_err(|error| format!("{error:#}").replace(&format!("{path}/"), ""))
}

fn scenario(text: &str) -> Result<Requests, String> {
    let files = [("s.toml", text.as_bytes()), ("users.txt", b"ann\r\n\r\nbob\r\n")];
    load("--scenario DIR/s.toml --seed 1", &files, 10)
}

/// The name of its kind, and its Data.
fn request(requests: &Requests, client: u32, number: u64) -> (&str, String) {
    let mut data = Vec::new();
    let (kind, tail) = requests.compose(RequestId { client, number, seq: 7 }, &mut data);
    data.extend_from_slice(tail);
    (&requests.kinds[kind].name, String::from_utf8(data).unwrap())
}

fn first_data(requests: &Requests, client: u32, count: u64) -> Vec<String> {
    (0..count).map(|number| request(requests, client, number).1).collect()
}

#[test]
fn filler_differs_for_every_client_and_request_and_has_only_letters() {
    for size in [3, 13, 24, 2000] {
        let requests = load(&format!("--data-bytes {size}"), &[], 100).unwrap();
        let all: HashSet<_> =
            (0..100).flat_map(|client| first_data(&requests, client, 100)).collect();
        assert_eq!(all.len(), 10_000);
        assert!(
            all.iter().all(|it| it.len() == size && it.bytes().all(|it| it.is_ascii_alphabetic()))
        );
        assert!(!requests.may_repeat_between_clients());
    }
    assert!(load("--data-bytes 1", &[], 100).unwrap().may_repeat_between_clients());
}

#[test]
fn a_range_of_sizes_is_used_from_end_to_end() {
    let requests = load("--data-bytes 0-20", &[], 1).unwrap();
    let sizes: HashSet<_> = first_data(&requests, 0, 2000).iter().map(String::len).collect();
    assert_eq!(sizes, (0..=20).collect());
}

#[test]
fn a_seed_repeats_a_run_and_no_seed_does_not() {
    let data = |flags| first_data(&load(flags, &[], 2).unwrap(), 1, 5);
    assert_eq!(data("--seed 1"), data("--seed 1"));
    assert_ne!(data("--seed 1"), data("--seed 2"));
    assert_ne!(data(""), data(""));
}

#[test]
fn a_file_of_requests_reads_alike_however_it_was_saved() {
    let text = "get é\n\nREQ 7 put  a b\nACK 7 stored\nNAK 8\n  \nREQ\t9\nREQUEST {x}";
    let windows = format!("\u{feff}{text}\n").replace('\n', "\r\n");
    let utf16 = |to_bytes: fn(u16) -> [u8; 2]| windows.encode_utf16().flat_map(to_bytes).collect();
    let forms: [Vec<u8>; _] = [
        text.into(),
        text.replace('\n', "\r").into(),
        windows.clone().into(),
        utf16(u16::to_le_bytes),
        utf16(u16::to_be_bytes),
    ];
    let loaded = forms.map(|bytes| load("--requests DIR/r", &[("r", &bytes)], 1).unwrap());
    for requests in &loaded {
        assert_eq!(first_data(requests, 0, 5), ["get é", "put  a b", "", "REQUEST {x}", "get é"]);
        assert_eq!(requests.description, loaded[0].description);
    }
}

#[test]
fn the_clients_start_at_places_spread_over_the_file() {
    let starts = |clients| {
        let requests = load("--requests DIR/r", &[("r", b"a\nb\nc\nd\ne\nf\n")], clients).unwrap();
        (0..clients as u32).map(|client| request(&requests, client, 0).1).collect::<String>()
    };
    assert_eq!([2, 4, 8].map(starts), ["ad", "acef", "abcdefab"]);
}

#[test]
fn a_file_that_gives_no_requests_is_refused_with_the_cause() {
    for (bytes, cause) in [
        (&b"\n\nACK 1\n"[..], "it holds no request"),
        (b"caf\xe9\n", "it is not UTF-8 or UTF-16 text"),
        (b"g\0e\0t\0", "UTF-16 with no byte-order mark"),
    ] {
        let error = load("--requests DIR/r", &[("r", bytes)], 1).unwrap_err();
        assert!(error.starts_with("cannot read \"r\"") && error.ends_with(cause), "{error}");
    }
}

#[test]
fn a_scenario_follows_its_weights_and_fills_in_every_placeholder() {
    let requests = scenario(
        r#"
        [[request]]
        name = "never"
        weight = 0
        data = ""
        [[request]]
        name = "get"
        weight = 9
        data = "get:{random 1-3}:{list x, y}:{file users.txt}"
        [[request]]
        data = '{{"client":{client},"seq":{ seq }}}'
        "#,
    )
    .unwrap();
    let all = (0..10).flat_map(|client| (0..1000).map(move |number| (client, number)));
    let (gets, others): (Vec<_>, Vec<_>) = all
        .map(|(client, number)| request(&requests, client, number))
        .partition(|it| it.0 == "get");
    assert!((8800..9200).contains(&gets.len()), "{}", gets.len());
    let different: HashSet<_> = gets.iter().map(|(_, data)| data.as_str()).collect();
    assert_eq!(different.len(), 3 * 2 * 2);
    assert!(different.contains("get:1:x:ann") && different.contains("get:3:y:bob"));
    assert_eq!(others[0], ("request-3", r#"{"client":1,"seq":7}"#.into()));
    assert!(others.iter().all(|(name, _)| *name == "request-3"));
}

#[test]
fn a_mistake_in_a_scenario_is_named_with_its_line() {
    for (keys, line, cause) in [
        ("data = ", 2, "string values must be quoted"),
        ("name = 'a'", 1, "a request needs `data`"),
        ("data = ''\nwieght = 1", 3, "unknown key `wieght`; the keys here are name, weight, data"),
        ("data = ''\nweight = -1", 3, "it needs a number from 0"),
        ("data = ''\nweight = 0", 1, "every request has weight 0"),
        ("data = 5", 2, "it needs a string in quotes"),
        ("data = \"a\\nb\"", 2, "cannot hold a line break"),
        ("data = '{user}'", 2, "{user} is not understood; the placeholders are"),
        ("data = '{\"a\": 1}'", 2, "a brace is written as {{ or }}"),
        ("data = 'a}'", 2, "a brace has no partner"),
        ("data = '{random 5}'", 2, "needs a range of whole numbers"),
        ("data = '{random 9-1}'", 2, "the smaller end comes first"),
        ("data = '{file gone.txt}'", 2, "cannot read \"gone.txt\": No such file"),
        ("data = ''\nexpect = 'ok'", 3, "it is \"ack\", \"nak\", \"echo\", { contains"),
        ("data = ''\nexpect = { regex = '(' }", 3, "for `regex`: unclosed group"),
        ("data = ''\nexpect = { equals = 'a' }", 3, "unknown key `equals`"),
        ("name = 'a'\ndata = ''\n[[request]]\nname = 'a'", 5, "is named \"a\" too"),
    ] {
        let error = scenario(&format!("[[request]]\n{keys}")).unwrap_err();
        assert!(error.starts_with(&format!("s.toml:{line}: ")) && error.contains(cause), "{error}");
    }
    assert!(scenario("").unwrap_err().ends_with("the file has no [[request]]"));
    assert!(
        scenario("version = 2\nnew = 1").unwrap_err().ends_with("this program reads version 1")
    );
    let too_many = "[[request]]\ndata = ''\n".repeat(101);
    assert_eq!(scenario(&too_many).unwrap_err(), "s.toml:201: there may be 100 requests");
}
