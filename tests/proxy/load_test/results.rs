//! Results as files: `--json`, `merge` and `--html`.

use std::fs;

use serde_json::{Value, json};

use super::{Outcome, load_test, run, start_server};
use crate::support::Launch;

const FIXTURE: &str = include_str!("../../fixtures/load-test-v1.json");

fn merge(files: &[&[u8]], flags: &str) -> Launch {
    let names: Vec<_> = (0..files.len()).map(|index| format!("{index}.json")).collect();
    let launch = load_test("merge", names.join(" ")).with(flags);
    names.iter().zip(files).for_each(|(name, bytes)| fs::write(launch.path(name), bytes).unwrap());
    launch
}

fn fixture_with(key: &str, value: Value) -> Vec<u8> {
    let mut result: Value = serde_json::from_str(FIXTURE).unwrap();
    *result.pointer_mut(key).unwrap() = value;
    serde_json::to_vec_pretty(&result).unwrap()
}

#[test]
fn percentiles_of_a_merge_come_from_all_samples_and_not_from_an_average() {
    let results = [("0s", 900), ("500ms", 100)].map(|(delay, rate)| {
        let (_server, address) = start_server(&format!("--delay {delay}"));
        Outcome::of(
            run(format!("--connect {address} --rate {rate} --duration 200ms --pipeline 9")).spawn(),
            0,
        )
    });
    let files = results.each_ref().map(|result| result.exit.stdout.as_bytes());
    let merged = Outcome::of(merge(&files, "--json").spawn(), 0);
    assert_eq!(merged.counts(["clients", "sent", "ack"]), [8, 200, 200]);
    // The slow host has the last 20 samples, so the last but two of all is also its own.
    let [fast, slow] = results.each_ref().map(|it| it.counts(["latency/max_us", "latency/p90_us"]));
    if fast[0] < 500_000 {
        assert_eq!(merged.counts(["latency/p90_us", "latency/p99_us"]), [fast[0], slow[1]]);
    }
    assert_eq!(merged.counts(["latency/max_us"]), [fast[0].max(slow[0])]);
    merged.says("the runs did not cover the same time");
    Outcome::of(merge(&files, "--json --max-p99 400ms").spawn(), 1).says("above --max-p99 400 ms");
}

#[test]
fn a_result_of_format_1_loads_whole_however_it_was_saved() {
    let expected: Value = serde_json::from_str(FIXTURE).unwrap();
    let windows = format!("\u{feff}{expected:#}\n").replace('\n', "\r\n");
    let utf16: Vec<_> = windows.encode_utf16().flat_map(u16::to_le_bytes).collect();
    for file in [FIXTURE.as_bytes(), windows.as_bytes(), &utf16] {
        let loaded = Outcome::of(merge(&[file], "--json").spawn(), 0).json;
        expected
            .as_object()
            .unwrap()
            .iter()
            .for_each(|(key, value)| assert_eq!(&loaded[key], value));
    }
}

#[test]
fn every_key_of_a_result_is_in_the_manual() {
    let manual = include_str!("../../../docs/load-test.md");
    let result = Outcome::of(merge(&[FIXTURE.as_bytes()], "--json").spawn(), 0).json;
    for key in result.as_object().unwrap().keys() {
        assert!(manual.contains(&format!("`{key}`")), "{key}");
    }
}

#[test]
fn a_file_that_cannot_be_merged_is_named_with_the_cause() {
    for (file, cause) in [
        (Vec::new(), "it is not a result"),
        (FIXTURE.as_bytes()[..200].to_vec(), "EOF while parsing"),
        (fixture_with("/version", json!(2)), "it has format 2"),
        (fixture_with("/ack", json!(1)), "its counts do not add up"),
        (fixture_with("/histogram", json!("AAAA")), "`histogram` is damaged"),
        (fixture_with("/timeline/interval_ms", json!(0)), "its timeline"),
        (FIXTURE.into(), "hold the same result"),
    ] {
        let line = merge(&[FIXTURE.as_bytes(), &file], "").fail(3);
        assert!(line.contains("1.json") && line.contains(cause), "{line}");
    }
}

#[test]
fn the_page_stands_alone_and_text_from_a_file_stays_text() {
    let file = fixture_with("/failures", json!(["<script>x</script>\u{1b}[2J\nPassed"]));
    let launch = merge(&[&file], "--html page.html");
    let exit = launch.spawn().wait();
    assert!(
        exit.code == Some(1)
            && !exit.stdout.contains('\u{1b}')
            && !exit.stdout.contains("\nPassed")
    );
    let page = fs::read_to_string(launch.path("page.html")).unwrap();
    assert!(page.contains("&lt;script&gt;x") && page.matches("<polyline").count() == 3);
    for outside in ["<script", "src=", "href=", "url(", "NaN"] {
        assert!(!page.contains(outside), "{outside}");
    }
}

#[test]
fn a_page_that_cannot_be_written_is_refused_before_the_run() {
    assert!(run("--duration 1h --html missing/page.html").fail(3).contains("missing/page.html"));
}

#[test]
fn flags_that_contradict_each_other_get_one_line() {
    for flags in ["--find-max-rate", "--connect :1 --delay 1ms", "--ramp-to 5", "--data-bytes 9-1"]
    {
        run(flags).fail(2);
    }
}
