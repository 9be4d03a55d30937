//! `foo-loadtest compare`.

use std::fs;

use serde_json::{Value, json};

use super::load_test;
use super::results::{FIXTURE, WITH_BREAKDOWNS, fixture_with};
use crate::support::{Exit, Launch};

/// Each side is a folder.
fn compare(before: &[Vec<u8>], after: &[Vec<u8>]) -> Launch {
    let launch = load_test("compare", "before after");
    for (side, files) in [("before", before), ("after", after)] {
        fs::create_dir(launch.path(side)).unwrap();
        for (index, bytes) in files.iter().enumerate() {
            fs::write(launch.path(&format!("{side}/{index}.json")), bytes).unwrap();
        }
    }
    launch
}

fn with_rates(rates: &[f64]) -> Vec<Vec<u8>> {
    rates.iter().map(|rate| fixture_with("/rate", json!(rate))).collect()
}

#[track_caller]
fn check(exit: Exit, code: i32, text: &str) {
    assert!(exit.code == Some(code) && exit.stdout.contains(text), "{text:?}: {exit:?}");
}

#[test]
fn a_lower_rate_fails_only_beyond_the_limit() {
    let slower = compare(&with_rates(&[1000.0]), &with_rates(&[880.0]));
    check(slower.spawn().wait(), 0, "-12.0%  worse");
    check(slower.clone().with("--max-regression 15%").spawn().wait(), 0, "\nPassed\n");
    check(slower.with("--max-regression 10%").spawn().wait(), 1, "rate is worse by 12%, above");
    let faster = compare(&with_rates(&[880.0]), &with_rates(&[1000.0]));
    check(faster.with("--max-regression 0").spawn().wait(), 0, "better");
}

#[test]
fn with_several_results_only_a_change_beyond_their_spread_counts() {
    let before = with_rates(&[1000.0, 1150.0, 900.0]);
    let gate = |after: &[f64]| compare(&before, &with_rates(after)).with("--max-regression 10%");
    let noisy = gate(&[800.0, 850.0]);
    check(noisy.spawn().wait(), 0, "1,000/s (900/s to 1,150/s)");
    check(noisy.spawn().wait(), 0, "-17.5%  within the spread");
    check(noisy.spawn().wait(), 0, "the results scatter by more than that");
    check(gate(&[700.0, 650.0]).spawn().wait(), 1, "rate is worse by 32.5%");

    let listed = noisy.in_shell(r#"exec "$1" compare before/0.json,before/1.json after/1.json"#);
    check(listed.spawn().wait(), 0, "1,075/s (1,000/s to 1,150/s)");
}

#[test]
fn longer_latencies_fail_and_different_workloads_get_a_warning() {
    let launch = compare(&[FIXTURE.into()], &[WITH_BREAKDOWNS.into()]).with("--max-regression 50%");
    for text in [
        "p50 is worse by",
        "p99 is worse by",
        "the workloads differ: before/0.json has 10 clients, and after/0.json has 20 clients",
        "has \"1 in flight per client, 24 B of Data\", and",
    ] {
        check(launch.spawn().wait(), 1, text);
    }
    let elsewhere = fixture_with("/setup", json!("other:1, 1 in flight per client, 24 B of Data"));
    assert!(!compare(&[FIXTURE.into()], &[elsewhere]).spawn().succeed().stdout.contains("differ"));
}

#[test]
fn a_comparison_of_version_1_keeps_its_keys_and_values() {
    let expected: Value =
        serde_json::from_str(include_str!("../../fixtures/comparison-v1.json")).unwrap();
    let launch = compare(&with_rates(&[3000.0, 2900.0]), &[WITH_BREAKDOWNS.into()]);
    let exit = launch.with("--json --max-regression 10%").spawn().wait();
    let printed: Value = serde_json::from_str(&exit.stdout).unwrap();
    for key in ["version", "before", "after", "figures", "max_regression"] {
        assert_eq!(printed[key], expected[key]);
    }
    assert!(printed["failures"][0].is_string() && printed["warnings"][0].is_string());
}

#[test]
fn a_failed_result_gets_a_warning_and_its_text_stays_text() {
    let failed = fixture_with("/failures", json!(["<script>\u{1b}[2J"]));
    let launch = compare(&[FIXTURE.into()], &[failed]).with("--html page.html --max-regression 1%");
    check(
        launch.spawn().wait(),
        0,
        "after/0.json failed its own checks: <script>\u{fffd}[2J\nPassed, with warnings",
    );
    let page = fs::read_to_string(launch.path("page.html")).unwrap();
    assert!(page.contains("&lt;script&gt;") && page.contains(">p99<") && !page.contains("<script"));
}

#[test]
fn a_side_with_no_result_is_named() {
    assert!(compare(&[FIXTURE.into()], &[]).fail(3).contains("\"after\" holds no .json file"));
    assert!(
        compare(&[Vec::new()], &[FIXTURE.into()]).fail(3).contains("0.json\": it is not a result")
    );
}
