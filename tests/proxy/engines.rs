//! `--engine`, under seccomp filters that really deny io_uring.

use libc::{ENOSYS, EPERM, SYS_io_uring_enter, SYS_io_uring_register, SYS_io_uring_setup};
use seccompiler::SeccompAction;

use crate::support::host::with_calls_denied;
use crate::support::{Launch, Server, need_io_uring};

fn by_default(server: &Server) -> Launch {
    Launch::before(server).env("FOO_PROXY_ENGINE", "")
}

/// Checks that it relays on epoll, saves and loads. Returns the warnings of one run.
fn warnings_on_epoll(launch: &Launch) -> Vec<String> {
    let proxy = launch.start();
    proxy.connect().ask(1);
    assert_eq!(proxy.stats()["engine"], "epoll");
    let log = proxy.stop().stderr;
    assert_eq!(launch.start().counts(["msg_ack"]), [1]);
    log.lines().filter(|line| line.contains("WARN")).map(String::from).collect()
}

#[test]
fn where_io_uring_is_denied_auto_falls_back_and_io_uring_exits_with_the_same_advice() {
    let server = Server::answering();
    for (errno, cause) in [(EPERM, "not permitted"), (ENOSYS, "not implemented")] {
        with_calls_denied(&[SYS_io_uring_setup], SeccompAction::Errno(errno as u32), || {
            let line = by_default(&server).with("--engine io-uring").fail(1);
            let advice = line.strip_prefix("foo-proxy: ").unwrap().trim_end();
            assert!(advice.contains(cause) && advice.contains("--engine epoll"), "{advice}");
            assert!(advice.contains("seccomp") || advice.contains("io_uring_disabled"), "{advice}");

            let [warning] = &warnings_on_epoll(&by_default(&server))[..] else { panic!("not one") };
            assert!(warning.ends_with(&format!("falling back to epoll: {advice}")), "{warning}");
        });
    }
}

#[test]
fn auto_falls_back_where_a_ring_can_be_made_but_not_used() {
    let server = Server::answering();
    for call in [SYS_io_uring_enter, SYS_io_uring_register] {
        with_calls_denied(&[call], SeccompAction::Errno(EPERM as u32), || {
            assert_eq!(warnings_on_epoll(&by_default(&server)).len(), 1);
        });
    }
}

#[test]
fn epoll_makes_no_io_uring_call_and_gives_no_warning() {
    let server = Server::answering();
    // Made out here, since a launch may try io_uring out.
    let launch = by_default(&server).with("--engine epoll");
    let calls = [SYS_io_uring_setup, SYS_io_uring_enter, SYS_io_uring_register];
    with_calls_denied(&calls, SeccompAction::KillProcess, || {
        assert_eq!(warnings_on_epoll(&launch), [""; 0]);
    });
}

#[test]
fn auto_takes_io_uring_where_it_works() {
    need_io_uring();
    let proxy = by_default(&Server::down()).start();
    assert_eq!(proxy.stats()["engine"], "io-uring");
    assert!(!proxy.stop().stderr.contains("falling back"));
}

#[test]
fn epoll_says_that_it_has_no_zero_copy() {
    let launch = by_default(&Server::down()).with("--engine epoll --zero-copy always");
    launch.start().wait_for_log("--zero-copy always has no effect");
}
