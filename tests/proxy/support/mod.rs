//! A proxy process, and peers to put on both sides of it.

pub mod harness;
pub mod host;
mod http;
mod peers;
mod proxy;

use std::sync::LazyLock;
use std::thread;
use std::time::{Duration, Instant};

use foo_protocol_proxy::io::{Engine, EngineChoice};

pub use self::harness::{need_tool, skip};
pub use self::http::Response;
pub use self::peers::{Peer, Server, noise, reply_to, unix_server_with_one_place};
pub use self::proxy::{Exit, Launch, Process, Proxy, status_field};

/// How long anything may take before a test fails. No test passes by waiting this out.
pub const PATIENCE: Duration = Duration::from_secs(60);

/// The engine that this suite gives every proxy. Where io_uring is denied, the tests of the
/// io_uring suite skip here, and the operations suite runs on epoll.
pub fn engine() -> Engine {
    static DENIAL: LazyLock<Option<String>> = LazyLock::new(|| {
        // When the kernel frees the trial ring, it interrupts whatever that thread is waiting for.
        let trial = thread::spawn(|| EngineChoice::Auto.resolve(1).unwrap());
        let (_, fallback) = trial.join().unwrap();
        fallback.map(|cause| cause.to_string())
    });
    match (env!("CARGO_CRATE_NAME"), &*DENIAL) {
        ("proxy", Some(cause)) => skip(cause),
        ("proxy_on_epoll", _) | (_, Some(_)) => Engine::Epoll,
        (_, None) => Engine::IoUring,
    }
}

/// The flags for each way in which the engine can send.
pub fn zero_copy_modes() -> &'static [&'static str] {
    match engine() {
        Engine::IoUring => &["--zero-copy never", "--zero-copy always"],
        Engine::Epoll => &["--zero-copy never"],
    }
}

/// Skips a test that is about io_uring alone, unless this suite runs on it.
pub fn need_io_uring() {
    if engine() != Engine::IoUring {
        skip("it is about io_uring");
    }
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
