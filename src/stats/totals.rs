//! What is counted.

use enum_map::{Enum, EnumMap};
use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Enum)]
pub enum Count {
    Requests,
    Acks,
    Naks,
    InvalidLines,
    /// Requests that will never give a latency sample.
    UntimedRequests,
    BytesFromClients,
    BytesFromServers,
    /// Every client that was accepted, refused ones too.
    Connections,
    ZeroCopySends,
    AcceptFailures,
    /// The proxy's own NAKs, of which the next three are a part. They are not counted as messages.
    ProxyNaks,
    TimedOutRequests,
    LostRequests,
    RequestsWithoutServer,
    /// Lines on a shared connection that answer no request.
    StrayReplies,
    /// They answer a request, but came too late or were too long.
    DiscardedReplies,
    OrderViolations,
}

/// Why a client's connection closed. The names are keys in `/stats` and in the recovery file.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Enum, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum CloseReason {
    /// Both sides ended their streams, the client first.
    ClientClosed,
    /// Both sides ended their streams, the server first.
    ServerClosed,
    /// The client's socket was reset or timed out.
    ClientError,
    /// The server's socket was reset or timed out.
    ServerError,
    ConnectFailed,
    ConnectTimeout,
    IdleTimeout,
    ConnectionLimit,
    /// The proxy was stopping, and owed the client nothing more.
    Drained,
    DrainTimeout,
    /// It was open when an earlier run last saved its stats.
    Crash,
    /// A pooled client's line was over the limit.
    LineTooLong,
    /// The replies that a pooled client had not read were over the limit.
    UnreadReplies,
    /// No destination was found for it.
    DetectionFailed,
    HandshakeFailed,
    ClosedByRoute,
}

/// A limit for which an HTTP client is cut off. The names are keys in `/stats`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Enum, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum HttpLimit {
    Connections,
    HeadSize,
    HeadTime,
}

/// Counts that only ever grow. Sums saturate, since a recovery file may hold any number.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Totals {
    pub counts: EnumMap<Count, u64>,
    pub closed: EnumMap<CloseReason, u64>,
}

impl Totals {
    pub fn responses(&self) -> u64 {
        self.counts[Count::Acks].saturating_add(self.counts[Count::Naks])
    }

    pub fn messages(&self) -> u64 {
        self.counts[Count::Requests].saturating_add(self.responses())
    }

    pub fn connections_active(&self) -> u64 {
        self.closed.values().copied().fold(self.counts[Count::Connections], u64::saturating_sub)
    }

    pub fn plus(self, other: &Self) -> Self {
        Self {
            counts: self.counts.map(|count, value| value.saturating_add(other.counts[count])),
            closed: self.closed.map(|reason, value| value.saturating_add(other.closed[reason])),
        }
    }
}
