//! The client's side of the opening handshake (section 4.1).

use base64::Engine;
use base64::engine::general_purpose::STANDARD as BASE64;

use super::handshake::accept_value;
use crate::wire::http1::{self, HEAD_BYTES_MAX, ResponseHead};
use crate::wire::parse::{Parsed, Stop};

const SWITCHING_PROTOCOLS: u16 = 101;

/// Writes a client's upgrade request, and checks the server's response to it.
#[derive(Clone, Debug)]
pub struct ClientHandshake {
    key: String,
}

/// Why a server's response does not open a WebSocket.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ResponseFault {
    /// The response is not HTTP/1.
    Malformed,
    TooLarge,
    /// The server refused with this status.
    Status(u16),
    /// The status is 101, but the version, `Upgrade` or `Connection` is wrong.
    NotAnUpgrade,
    WrongAccept,
    /// The server chose an extension or a subprotocol, though the request offers none.
    NotOffered,
}

impl ClientHandshake {
    pub fn new(nonce: [u8; 16]) -> Self {
        Self { key: BASE64.encode(nonce) }
    }

    /// Returns `None` if `host` or `path` cannot stand in a request. A space or a line break in
    /// either would change what the server reads.
    pub fn request(&self, host: &str, path: &str) -> Option<String> {
        let is_visible = |text: &str| text.bytes().all(|byte| byte > b' ' && byte != 0x7f);
        let is_sound =
            !host.is_empty() && path.starts_with('/') && is_visible(host) && is_visible(path);
        is_sound.then(|| {
            format!(
                "GET {path} HTTP/1.1\r\nHost: {host}\r\nUpgrade: websocket\r\n\
                 Connection: Upgrade\r\nSec-WebSocket-Key: {}\r\nSec-WebSocket-Version: 13\r\n\r\n",
                self.key
            )
        })
    }

    /// Skips interim responses such as 103, as RFC 9110 asks in section 15.2. They count towards
    /// the limit on the response's size.
    pub fn parse_response(&self, bytes: &[u8]) -> Parsed<(), ResponseFault> {
        Parsed::within(bytes, HEAD_BYTES_MAX, ResponseFault::TooLarge, |cursor| {
            loop {
                match http1::with_response_head(cursor, |head| self.check(head)) {
                    Ok(Err(ResponseFault::Status(100..200))) => {}
                    Ok(outcome) => return outcome.map_err(Stop::No),
                    Err(Stop::No(())) => return Err(Stop::No(ResponseFault::Malformed)),
                    Err(Stop::NeedMore) => return Err(Stop::NeedMore),
                }
            }
        })
    }

    fn check(&self, head: &ResponseHead) -> Result<(), ResponseFault> {
        if head.status != SWITCHING_PROTOCOLS {
            return Err(ResponseFault::Status(head.status));
        }
        let headers = &head.headers;
        let single = |name| headers.single(name).ok().flatten().unwrap_or_default();
        let is_upgrade = head.is_version_1_1
            && single("upgrade").eq_ignore_ascii_case(b"websocket")
            && headers.lists("connection", "upgrade");
        if !is_upgrade {
            return Err(ResponseFault::NotAnUpgrade);
        }
        if single("sec-websocket-accept") != accept_value(self.key.as_bytes()).as_bytes() {
            return Err(ResponseFault::WrongAccept);
        }
        let has_chosen = |name| headers.values(name).any(|value| !value.is_empty());
        if has_chosen("sec-websocket-extensions") || has_chosen("sec-websocket-protocol") {
            return Err(ResponseFault::NotOffered);
        }
        Ok(())
    }
}
