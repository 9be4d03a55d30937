//! How many requests ended in each way.

use std::iter::Sum;
use std::ops::AddAssign;

use serde::{Deserialize, Serialize};

use super::Latency;

/// Sums saturate, since a file may hold any number. A count is `None` in a result of release 0.2.0,
/// which did not look for that.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Counts {
    /// The sum of the next four.
    pub sent: u64,
    pub ack: u64,
    pub nak: u64,
    pub timed_out: u64,
    /// Their connection ended first.
    pub lost: u64,
    /// Lines that answer no request, and replies that should have been an echo.
    pub wrong: u64,
    /// Replies to requests that had timed out.
    pub late: u64,
    /// Requests that their client could not send within the timeout.
    pub unsent: u64,
    /// The part of `nak` that came from a proxy, and not from the server.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub proxy_nak: Option<u64>,
    /// The replies that failed their `expect`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub unexpected: Option<u64>,
}

impl Counts {
    pub fn replies(self) -> u64 {
        self.ack.saturating_add(self.nak)
    }

    pub fn server_naks(self) -> u64 {
        self.nak.saturating_sub(self.proxy_nak.unwrap_or(0))
    }

    pub fn errors(self) -> u64 {
        let bad_replies = [self.proxy_nak, self.unexpected].into_iter().flatten();
        bad_replies.chain([self.timed_out, self.lost, self.wrong]).fold(0, u64::saturating_add)
    }

    /// Whether every request ended in one way, and every reply has its sample.
    pub fn add_up_with(self, latency: &Latency) -> bool {
        let ended =
            [self.nak, self.timed_out, self.lost].into_iter().try_fold(self.ack, u64::checked_add);
        ended == Some(self.sent) && self.replies() == latency.summary().count
    }
}

impl Default for Counts {
    fn default() -> Self {
        let [sent, ack, nak, timed_out, lost, wrong, late, unsent] = [0; _];
        let [proxy_nak, unexpected] = [Some(0); _];
        Self { sent, ack, nak, timed_out, lost, wrong, late, unsent, proxy_nak, unexpected }
    }
}

impl AddAssign for Counts {
    fn add_assign(&mut self, other: Self) {
        let Self { sent, ack, nak, timed_out, lost, wrong, late, unsent, proxy_nak, unexpected } =
            self;
        for (count, more) in [
            (sent, other.sent),
            (ack, other.ack),
            (nak, other.nak),
            (timed_out, other.timed_out),
            (lost, other.lost),
            (wrong, other.wrong),
            (late, other.late),
            (unsent, other.unsent),
        ] {
            *count = count.saturating_add(more);
        }
        for (count, more) in [(proxy_nak, other.proxy_nak), (unexpected, other.unexpected)] {
            *count = count.iter().copied().chain(more).reduce(u64::saturating_add);
        }
    }
}

impl Sum for Counts {
    fn sum<I: Iterator<Item = Self>>(parts: I) -> Self {
        let add = |mut sum, part| {
            sum += part;
            sum
        };
        parts.reduce(add).unwrap_or_default()
    }
}
