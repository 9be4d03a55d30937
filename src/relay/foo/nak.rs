//! The NAKs that the proxy itself gives.

use std::io::{Cursor, Write};

use super::tap::Tap;
use crate::io::{Driver, SocketId};
use crate::relay::access_log::Traffic;
use crate::stats::Count;

/// Why the proxy answers a line in place of a server.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ProxyNak {
    BadRequest,
    LineTooLong,
    NoServer,
    Timeout,
    ConnectionLost,
    ReplyTooLong,
}

impl ProxyNak {
    /// Queues the NAK for the `client` of the connection with this `key`. Returns the backlog.
    #[cold]
    pub fn send(
        self,
        driver: &mut impl Driver,
        tap: &mut Tap,
        key: usize,
        client: SocketId,
        seq: i64,
    ) -> usize {
        let counters = &tap.counters;
        counters.add(Count::ProxyNaks, 1);
        match self {
            Self::Timeout => counters.add(Count::TimedOutRequests, 1),
            Self::ConnectionLost => counters.add(Count::LostRequests, 1),
            Self::NoServer => counters.add(Count::RequestsWithoutServer, 1),
            Self::BadRequest | Self::LineTooLong | Self::ReplyTooLong => {}
        }
        let mut line = Cursor::new([0; 64]);
        writeln!(line, "NAK {seq} {}", self.reason()).expect("the longest takes 47 bytes");
        let length = line.position();
        tap.see_sent(key, Traffic { bytes: length, messages: 1 });
        driver.write(client, &line.get_ref()[..length as usize])
    }

    /// The NAK's Data. It is one word, since some peers cannot decode Data that has a space.
    fn reason(self) -> &'static str {
        match self {
            Self::BadRequest => "PROXY_BAD_REQUEST",
            Self::LineTooLong => "PROXY_LINE_TOO_LONG",
            Self::NoServer => "PROXY_NO_SERVER",
            Self::Timeout => "PROXY_TIMEOUT",
            Self::ConnectionLost => "PROXY_CONNECTION_LOST",
            Self::ReplyTooLong => "PROXY_REPLY_TOO_LONG",
        }
    }
}
