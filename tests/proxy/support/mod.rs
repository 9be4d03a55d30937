//! A proxy process, and peers to put on both sides of it.

pub mod host;
mod http;
mod peers;
mod proxy;

use std::sync::LazyLock;
use std::thread;
use std::time::{Duration, Instant};

use foo_protocol_proxy::io::{Engine, EngineChoice};

pub use self::http::Response;
pub use self::peers::{Peer, Server, noise, reply_to};
pub use self::proxy::{Exit, Launch, Process, Proxy, status_field};

/// How long anything may take before a test fails. No test passes by waiting this out.
pub const PATIENCE: Duration = Duration::from_secs(60);

/// The engine that this suite gives every proxy.
pub fn engine() -> Engine {
    static ENGINE: LazyLock<Engine> = LazyLock::new(|| {
        if env!("CARGO_CRATE_NAME").ends_with("_on_epoll") {
            return Engine::Epoll;
        }
        // When the kernel frees the trial ring, it interrupts whatever that thread is waiting for.
        let trial = thread::spawn(|| EngineChoice::Auto.settle(1).unwrap());
        let (engine, fallback) = trial.join().unwrap();
        fallback.inspect(|cause| skip(&format!("io_uring, as do all other tests; {cause}")));
        engine
    });
    *ENGINE
}

/// The flags for each way in which the engine can send.
pub fn zero_copy_modes() -> &'static [&'static str] {
    match engine() {
        Engine::IoUring => &["--zero-copy never", "--zero-copy always"],
        Engine::Epoll => &["--zero-copy never"],
    }
}

/// For a test that is about io_uring alone. If it is true, the test has said that it skipped.
pub fn lacks_io_uring() -> bool {
    let is_lacking = engine() != Engine::IoUring;
    if is_lacking {
        skip("it is about io_uring");
    }
    is_lacking
}

/// Polls until `attempt` has a result.
#[track_caller]
pub fn eventually<T>(what: &str, mut attempt: impl FnMut() -> Option<T>) -> T {
    let started = Instant::now();
    loop {
        if let Some(result) = attempt() {
            return result;
        }
        assert!(started.elapsed() < PATIENCE, "gave up waiting for {what}");
        thread::sleep(Duration::from_millis(5));
    }
}

#[track_caller]
pub fn wait_until(what: &str, mut condition: impl FnMut() -> bool) {
    eventually(what, || condition().then_some(()));
}

/// Written past the test harness, which would hide it.
pub fn skip(reason: &str) {
    use std::io::Write;
    let test = thread::current().name().unwrap_or_default().to_owned();
    let _ = writeln!(std::io::stderr(), "{test} skipped: {reason}");
}
