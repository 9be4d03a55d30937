//! Results as files: `--json`, `merge` and `--html`.

use std::fs;

use serde_json::{Value, json};

use super::{Outcome, load_test, run, run_count, start_server};
use crate::support::Launch;

/// Both have format 1. Release 0.2.0 wrote the first, which lacks the keys that were added since.
pub const FIXTURE: &str = include_str!("../../fixtures/load-test-v1.json");
pub const WITH_BREAKDOWNS: &str = include_str!("../../fixtures/load-test-v1-breakdowns.json");

fn merge(files: &[&[u8]], flags: &str) -> Launch {
    let names: Vec<_> = (0..files.len()).map(|index| format!("{index}.json")).collect();
    let launch = load_test("merge", names.join(" ")).with(flags);
    names.iter().zip(files).for_each(|(name, bytes)| fs::write(launch.path(name), bytes).unwrap());
    launch
}

pub fn fixture_with(key: &str, value: Value) -> Vec<u8> {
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
    let manual = include_str!("../../../docs/load-test-reference.md");
    let result = Outcome::of(merge(&[WITH_BREAKDOWNS.as_bytes()], "--json").spawn(), 0).json;
    let inner = ["/timeline", "/slowest/0", "/longest_wait", "/nak_reasons/0", "/targets/0"];
    for object in [""].into_iter().chain(inner).map(|path| result.pointer(path).unwrap()) {
        for key in object.as_object().unwrap().keys() {
            assert!(manual.contains(&format!("`{key}`")), "{key}");
        }
    }
}

#[test]
fn a_result_with_breakdowns_loads_whole_and_merges_with_one_that_has_none() {
    let expected: Value = serde_json::from_str(WITH_BREAKDOWNS).unwrap();
    let loaded = Outcome::of(merge(&[WITH_BREAKDOWNS.as_bytes()], "--json").spawn(), 0).json;
    expected.as_object().unwrap().iter().for_each(|(key, value)| assert_eq!(&loaded[key], value));

    let exit = merge(&[FIXTURE.as_bytes(), WITH_BREAKDOWNS.as_bytes()], "--json").spawn().succeed();
    let merged: Value = serde_json::from_str(&exit.stdout).unwrap();
    assert_eq!(merged["sent"], 6000 + expected["sent"].as_u64().unwrap());
    assert_eq!(
        (&merged["requests"], &merged["timeline"]["p99_us"]),
        (&expected["requests"], &Value::Null)
    );
    assert!(exit.stderr.contains("0.json: it is from release 0.2.0"), "{exit:?}");
}

#[test]
fn a_merge_adds_up_the_breakdowns_and_says_whose_client_was_slow() {
    let one: Value = serde_json::from_str(WITH_BREAKDOWNS).unwrap();
    let mut other = one.clone();
    other["seed"] = json!(99);
    // Runs that append to one file give a result on each line.
    let both = format!("{one}\n{other}\n");
    let merged = Outcome::of(merge(&[both.as_bytes()], "--json").spawn(), 0);
    for key in ["requests/1/ack", "targets/1/clients", "nak_reasons/0/count", "timeline/replies/2"]
    {
        assert_eq!(
            merged.counts([key]),
            [2 * one.pointer(&format!("/{key}")).unwrap().as_u64().unwrap()]
        );
    }
    assert_eq!(merged.json["timeline"]["p99_us"], one["timeline"]["p99_us"]);
    assert_eq!(merged.column("slowest", "file")[..2], ["0.json #1", "0.json #2"]);
    assert!(!merged.exit.stderr.contains("did not cover the same time"), "{merged:?}");
}

#[test]
fn a_merge_holds_errors_only_against_a_limit_that_it_is_given() {
    let file = [WITH_BREAKDOWNS.as_bytes()];
    assert!(Outcome::of(merge(&file, "--json").spawn(), 0).counts(["unexpected"]) > [0]);
    Outcome::of(merge(&file, "--json --max-errors 1%").spawn(), 1).says("above --max-errors 1%");
    Outcome::of(merge(&file, "--json --max-naks 1%").spawn(), 1).says("above --max-naks 1%");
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
        (fixture_with("/steps", json!(vec![0; 101])), "more steps, requests or targets"),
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
    assert!(page.contains("&lt;script&gt;x") && page.matches("<polyline").count() == 5);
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
    for flags in [
        "--find-max-rate",
        "--connect :1 --delay 1ms",
        "--connect :1 --skip-share 1%",
        "--ramp-to 5",
        "--data-bytes 9-1",
        "--count 5",
        "--rate 5 --think 1s",
        "--any-free-client",
        "--freeze-share 50%",
        "--requests a --scenario b",
        "--start-at 1000",
    ] {
        run(flags).fail(2);
    }
    assert!(run_count(5, "--warmup 1s").fail(2).contains("cannot have a --warmup"));
}

#[test]
fn flags_are_understood_as_people_write_them() {
    let flags =
        "-c 1k -c3 -d 200ms -t1 --rate 0.05k --data-bytes 64KiB -- --pool 1 --max-line 1MiB";
    let outcome = Outcome::of(run(flags).spawn(), 0);
    assert_eq!(outcome.counts(["clients", "ack"]), [3, 10]);
    assert!(outcome.json["setup"].as_str().unwrap().contains("65,536 B of Data"));
}
