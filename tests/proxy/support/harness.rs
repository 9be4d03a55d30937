//! Runs the tests of a suite. It takes the flags of Rust's built-in harness, and differs from it
//! in two ways: a test can skip while it runs, and more tests run at once.

use std::cell::RefCell;
use std::path::PathBuf;
use std::process::ExitCode;
use std::{env, panic, thread};

use libtest_mimic::{Arguments, Completion, Trial};

/// These tests spend most of their time waiting for timeouts and for other processes.
const TESTS_PER_CPU: usize = 4;

/// A function with `#[test]`.
pub struct Test {
    pub path: &'static str,
    pub is_ignored: bool,
    pub run: fn(),
}

inventory::collect!(Test);

thread_local! {
    /// Why this thread's test is skipping, once it is.
    static SKIP_REASON: RefCell<Option<String>> = const { RefCell::new(None) };
}

pub fn main() -> ExitCode {
    let mut arguments = Arguments::from_args();
    arguments.test_threads = arguments.test_threads.or_else(|| {
        let asked_for = env::var("RUST_TEST_THREADS").ok().and_then(|count| count.parse().ok());
        asked_for.or(thread::available_parallelism().ok().map(|cpus| cpus.get() * TESTS_PER_CPU))
    });
    let mut trials: Vec<_> = inventory::iter::<Test>().map(trial).collect();
    assert!(!trials.is_empty(), "no test has registered");
    trials.sort_by(|a, b| a.name().cmp(b.name()));
    libtest_mimic::run(&arguments, trials).exit_code()
}

/// Each test gets a new thread, which names it in a panic's message.
fn trial(test: &'static Test) -> Trial {
    let (_suite, name) = test.path.split_once("::").unwrap();
    let run = || match (panic::catch_unwind(test.run), SKIP_REASON.take()) {
        (Ok(()), _) => Completion::Completed,
        (Err(_), Some(reason)) => Completion::ignored_with(reason),
        (Err(failure), None) => panic::resume_unwind(failure),
    };
    Trial::ignorable_test(name, move || {
        let outcome = thread::Builder::new().name(name.into()).spawn(run)?.join();
        Ok(outcome.unwrap_or_else(|failure| panic::resume_unwind(failure)))
    })
    .with_ignored_flag(test.is_ignored)
}

/// Ends the test, which this host cannot run. The harness counts it as ignored, and shows the
/// reason. On any thread but the test's own, this is a failure.
pub fn skip(reason: impl Into<String>) -> ! {
    SKIP_REASON.set(Some(reason.into()));
    panic::resume_unwind(Box::new("a test can skip only on its own thread"))
}

/// Whether this thread is unwinding from a failure, and not from a skip.
pub fn is_failing() -> bool {
    thread::panicking() && SKIP_REASON.with_borrow(Option::is_none)
}

/// Ends a test for want of something that `.ci/run` installs. Under `.ci/run` that is a failure.
#[track_caller]
pub fn skip_for_missing_tool(name: &str) -> ! {
    let reason = format!("{name} is not installed");
    assert!(env::var_os("FOO_TEST_REQUIRE_TOOLS").is_none(), "{reason}");
    skip(reason)
}

/// Finds another project's program, or ends the test.
#[track_caller]
pub fn need_tool(name: &str) -> PathBuf {
    let folders = env::var_os("PATH").unwrap_or_default();
    let folders = env::split_paths(&folders).chain(["/usr/sbin".into()]);
    match folders.map(|folder| folder.join(name)).find(|path| path.is_file()) {
        Some(path) => path,
        None => skip_for_missing_tool(name),
    }
}
