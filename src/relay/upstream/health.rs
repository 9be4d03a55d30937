//! Whether a server is in use, or down after a failure.
//!
//! ```text
//!       failure          back-off is over
//! Up ──────────► Down ◄───────────────────► Retrying
//!  ▲              │      a client is sent       │
//!  └──────────────┴───── success ───────────────┘
//! ```

use std::io;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicI32, AtomicI64, AtomicU64};
use std::time::Duration;

use enum_map::Enum;

use crate::io::Errno;
use crate::stats::{HandshakeFailure, ServerState};
use crate::time::Moment;

const BACKOFF_MIN: Duration = Duration::from_secs(1);
const BACKOFF_MAX: Duration = Duration::from_secs(30);

const NEVER: i64 = i64::MAX;
const AT_ONCE: i64 = i64::MIN;

const HUNG_UP: i32 = i32::MIN;

/// One server's health. Any thread may write it. If a success and a failure race, the next of either
/// puts it right.
#[derive(Debug)]
pub struct Health {
    down_since_nanos: AtomicI64,
    retry_at_nanos: AtomicI64,
    /// An errno, or below zero what failed after the connect: [`HUNG_UP`], or the number
    /// of a handshake's failure, inverted.
    cause: AtomicI32,
    failed_checks: AtomicU64,
}

impl Default for Health {
    fn default() -> Self {
        Self {
            down_since_nanos: NEVER.into(),
            retry_at_nanos: AT_ONCE.into(),
            cause: 0.into(),
            failed_checks: 0.into(),
        }
    }
}

impl Health {
    #[inline]
    pub fn is_up(&self) -> bool {
        self.down_since_nanos.load(Relaxed) == NEVER
    }

    pub fn is_usable(&self, now: Moment) -> bool {
        self.state(now) != ServerState::Down
    }

    pub fn state(&self, now: Moment) -> ServerState {
        if self.is_up() {
            ServerState::Up
        } else if now.as_nanos() < self.retry_at_nanos.load(Relaxed) {
            ServerState::Down
        } else {
            ServerState::Retrying
        }
    }

    pub fn last_error(&self) -> io::Error {
        match self.cause.load(Relaxed) {
            errno @ 0.. => io::Error::from_raw_os_error(errno),
            HUNG_UP => io::Error::other("it closes connections without a reply"),
            failure => io::Error::other(format!(
                "TLS: {}",
                HandshakeFailure::from_usize(!failure as usize)
            )),
        }
    }

    pub fn failed_checks(&self) -> u64 {
        self.failed_checks.load(Relaxed)
    }

    pub fn record_success(&self) {
        if !self.is_up() {
            self.retry_at_nanos.store(AT_ONCE, Relaxed);
            self.down_since_nanos.store(NEVER, Relaxed);
        }
    }

    /// Notes that a pool has connected. That does not bring back a server that hangs up, since such
    /// a server takes connections all along.
    pub fn record_shared_connect(&self) {
        if self.cause.load(Relaxed) != HUNG_UP {
            self.record_success();
        }
    }

    /// Notes a passed health check. A check only connects, so after any other fault a client has
    /// to find out whether the server is back.
    pub fn record_passed_check(&self) {
        if self.cause.load(Relaxed) >= 0 {
            self.record_success();
        } else {
            self.expect_no_check();
        }
    }

    /// Notes a reply on a shared connection. That does not undo a failed health check, since a
    /// server that is shutting down may still reply.
    #[inline]
    pub fn record_reply(&self) {
        if !self.is_up() && self.retry_at_nanos.load(Relaxed) != NEVER {
            self.record_success();
        }
    }

    pub fn record_failure(&self, now: Moment, errno: Errno) {
        if !is_local_shortage(errno) {
            self.go_down(now, errno.raw_os_error());
        }
    }

    pub fn record_failed_handshake(&self, now: Moment, failure: HandshakeFailure) {
        self.go_down(now, !(failure.into_usize() as i32));
    }

    pub fn record_hang_up(&self, now: Moment) {
        self.go_down(now, HUNG_UP);
    }

    /// Marks the server as down until a check passes, so that no client has to try it.
    pub fn record_failed_check(&self, now: Moment, errno: Errno) {
        if !is_local_shortage(errno) {
            self.record_failure(now, errno);
            self.retry_at_nanos.store(NEVER, Relaxed);
            self.failed_checks.fetch_add(1, Relaxed);
        }
    }

    pub fn expect_no_check(&self) {
        let _ = self.retry_at_nanos.compare_exchange(NEVER, AT_ONCE, Relaxed, Relaxed);
    }

    fn go_down(&self, now: Moment, cause: i32) {
        self.cause.store(cause, Relaxed);
        self.down_since_nanos.fetch_min(now.as_nanos(), Relaxed);
        self.back_off(now);
    }

    /// Keeps the server down for as long again as it has been down. So the back-off doubles with each
    /// retry, however many clients fail at once.
    pub(super) fn back_off(&self, now: Moment) {
        let down_since = Moment::from_nanos(self.down_since_nanos.load(Relaxed));
        let backoff = now.since(down_since).clamp(BACKOFF_MIN, BACKOFF_MAX);
        self.retry_at_nanos.fetch_max((now + backoff).as_nanos(), Relaxed);
    }
}

/// Whether this host ran out of descriptors, memory or ports, which says nothing about the server.
pub fn is_local_shortage(errno: Errno) -> bool {
    [Errno::MFILE, Errno::NFILE, Errno::NOBUFS, Errno::NOMEM, Errno::ADDRNOTAVAIL].contains(&errno)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(seconds: u64) -> Moment {
        Moment::START + Duration::from_secs(seconds)
    }

    #[test]
    fn the_back_off_doubles_up_to_its_limit_and_a_success_resets_it() {
        let health = Health::default();
        let fail_if_usable = |&second: &u64| {
            let is_usable = health.is_usable(at(second));
            if is_usable {
                (0..50).for_each(|_| health.record_failure(at(second), Errno::CONNREFUSED));
            }
            is_usable
        };
        let tries: Vec<_> = (0..100).filter(fail_if_usable).collect();
        assert_eq!(tries, [0, 1, 2, 4, 8, 16, 32, 62, 92]);
        health.record_success();
        assert_eq!((100..105).filter(fail_if_usable).collect::<Vec<_>>(), [100, 101, 102, 104]);
    }

    #[test]
    fn after_a_failed_check_only_a_connect_brings_it_back() {
        let health = Health::default();
        health.record_failed_check(at(0), Errno::TIMEDOUT);
        health.record_reply();
        assert_eq!(health.state(at(1000)), ServerState::Down);
        health.record_success();
        assert_eq!(health.state(at(1000)), ServerState::Up);
    }

    #[test]
    fn a_check_brings_back_only_a_server_whose_connect_failed() {
        let [refused, insecure, rude] = [(); 3].map(|()| Health::default());
        refused.record_failure(at(0), Errno::CONNREFUSED);
        insecure.record_failed_handshake(at(0), HandshakeFailure::from_usize(0));
        rude.record_hang_up(at(0));
        let states = [refused, insecure, rude].map(|health| {
            health.record_passed_check();
            [health.state(at(0)), health.state(at(1))]
        });
        let out = [ServerState::Down, ServerState::Retrying];
        assert_eq!(states, [[ServerState::Up; 2], out, out]);
    }

    #[test]
    fn a_shortage_on_this_host_is_not_held_against_the_server() {
        let health = Health::default();
        health.record_failure(at(0), Errno::ADDRNOTAVAIL);
        health.record_failed_check(at(0), Errno::MFILE);
        assert!(health.is_up());
    }
}
