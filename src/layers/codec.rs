//! One layer of a socket, and the way of bytes through several.

use super::Failure;
use super::buffers::SpareBuffers;
use super::websocket::{Flush, WebSocket};
use crate::tls;

#[derive(Debug)]
pub enum Codec {
    Tls(Box<tls::Session>),
    WebSocket(Box<WebSocket>),
}

impl Codec {
    pub fn is_handshaking(&self) -> bool {
        match self {
            Self::Tls(session) => session.is_handshaking(),
            Self::WebSocket(websocket) => websocket.is_handshaking(),
        }
    }

    pub fn has_peer_closed(&self) -> bool {
        match self {
            Self::Tls(session) => session.has_peer_closed(),
            Self::WebSocket(websocket) => websocket.has_peer_closed(),
        }
    }

    /// Whether it has something of its own to send.
    pub fn has_output(&self) -> bool {
        match self {
            Self::Tls(session) => session.has_output(),
            Self::WebSocket(websocket) => websocket.has_output(),
        }
    }

    /// How much memory it takes for bytes that it cannot pass on yet.
    pub fn buffered(&self) -> usize {
        match self {
            Self::Tls(session) => session.buffered(),
            Self::WebSocket(websocket) => websocket.buffered(),
        }
    }

    fn decode(&mut self, wire: &[u8], plain: &mut Vec<u8>) -> Result<(), Failure> {
        match self {
            Self::Tls(session) => session.decrypt(wire, plain),
            Self::WebSocket(websocket) => websocket.decode(wire, plain),
        }
    }

    fn encode(&mut self, plain: &[u8], flush: Flush, wire: &mut Vec<u8>) -> Result<(), Failure> {
        match self {
            Self::Tls(session) => session.encrypt(plain, flush.is_last, wire),
            Self::WebSocket(websocket) => websocket.encode(plain, flush, wire)?,
        }
        Ok(())
    }
}

/// Appends to `plain`. The first of the `codecs` is nearest the wire. What came before a failure
/// still goes all the way.
pub fn decode(
    codecs: &mut [Codec],
    wire: &[u8],
    plain: &mut Vec<u8>,
    spares: &mut SpareBuffers,
) -> Result<(), Failure> {
    match codecs {
        [] => {
            plain.extend_from_slice(wire);
            Ok(())
        }
        [only] => only.decode(wire, plain),
        [outer, inner @ ..] => {
            let mut between = spares.take();
            let outer_result = outer.decode(wire, &mut between);
            let inner_result = decode(inner, &between, plain, spares);
            spares.keep(between);
            inner_result.and(outer_result)
        }
    }
}

/// Appends to `wire`. The alert or Close frame of a layer that fails still passes the outer ones.
pub fn encode(
    codecs: &mut [Codec],
    plain: &[u8],
    flush: Flush,
    wire: &mut Vec<u8>,
    spares: &mut SpareBuffers,
) -> Result<(), Failure> {
    match codecs {
        [] => {
            wire.extend_from_slice(plain);
            Ok(())
        }
        [only] => only.encode(plain, flush, wire),
        [outer @ .., inner] => {
            let mut between = spares.take();
            let inner_result = inner.encode(plain, flush, &mut between);
            let outer_result = encode(outer, &between, flush, wire, spares);
            spares.keep(between);
            inner_result.and(outer_result)
        }
    }
}
