//! The NAKs that the proxy itself gives.

use std::io::{Cursor, Write};

use crate::io::Driver;
use crate::relay::peer_socket::PeerSocket;
use crate::stats::{Count, WorkerCounters};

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
    #[cold]
    pub fn send(
        self,
        driver: &mut impl Driver,
        counters: &WorkerCounters,
        client: &mut PeerSocket,
        seq: i64,
    ) {
        counters.add(Count::ProxyNaks, 1);
        match self {
            Self::Timeout => counters.add(Count::TimedOutRequests, 1),
            Self::ConnectionLost => counters.add(Count::LostRequests, 1),
            Self::NoServer => counters.add(Count::RequestsWithoutServer, 1),
            Self::BadRequest | Self::LineTooLong | Self::ReplyTooLong => {}
        }
        let mut line = Cursor::new([0; 64]);
        writeln!(line, "NAK {seq} {}", self.reason()).expect("the longest takes 47 bytes");
        client.backlog = driver.write(client.socket, &line.get_ref()[..line.position() as usize]);
    }

    /// One word, since some peers cannot decode Data that has a space.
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
