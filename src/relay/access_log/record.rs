//! What is told of a connection once it has closed. It holds values, and no formatted text.

use std::net::SocketAddr;
use std::sync::Arc;

use crate::io::Addresses;
use crate::relay::Upstream;
use crate::relay::routing::RouteCounter;
use crate::stats::{CloseReason, DetectionFailure, HandshakeFailure};
use crate::time::Moment;

/// Each TLV takes two bytes more than its value.
const TLV_BYTES_MAX: usize = 256;

/// The TLV that only pads a header.
const NOOP: u8 = 0x04;

#[derive(Debug)]
pub struct ClosedConnection {
    pub visit: ConnectionRecord,
    pub closed_at: Moment,
    pub reason: CloseReason,
}

/// What is learnt while a connection is open.
#[derive(Debug)]
pub struct ConnectionRecord {
    pub opened_at: Moment,
    /// The socket's.
    pub peer: Origin,
    /// The peer, unless that was trusted to name another.
    pub client: Origin,
    pub route: Option<Arc<RouteCounter>>,
    pub upstream: Option<Arc<Upstream>>,
    /// The last of the upstream's that was chosen.
    pub server: Option<usize>,
    pub from_client: Traffic,
    pub to_client: Traffic,
    pub failure: Option<Failure>,
    pub sni: Option<Box<str>>,
    pub tlvs: Tlvs,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Origin {
    Tcp(SocketAddr),
    Unix,
    /// It reset the connection before its address could be asked for.
    Unknown,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Traffic {
    pub bytes: u64,
    pub messages: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Failure {
    Detection(DetectionFailure),
    Handshake(HandshakeFailure),
}

/// Those of a PROXY header's TLVs that fit. None is cut short.
#[derive(Debug, Default)]
pub struct Tlvs {
    /// A type, a length of one byte, and a value, over and over.
    packed: Box<[u8]>,
    pub omitted: u32,
}

impl ConnectionRecord {
    pub fn new(opened_at: Moment, peer: Origin) -> Self {
        Self {
            opened_at,
            peer,
            client: peer,
            route: None,
            upstream: None,
            server: None,
            from_client: Traffic::default(),
            to_client: Traffic::default(),
            failure: None,
            sni: None,
            tlvs: Tlvs::default(),
        }
    }

    pub fn server_name(&self) -> Option<&str> {
        Some(&self.upstream.as_ref()?.servers[self.server?].name)
    }
}

impl From<Addresses> for Origin {
    fn from(addresses: Addresses) -> Self {
        match addresses {
            Addresses::Tcp { peer, .. } => Self::Tcp(peer),
            Addresses::Unix => Self::Unix,
            Addresses::Gone => Self::Unknown,
        }
    }
}

impl Tlvs {
    /// Padding is left out, be it a TLV for that purpose or plain zeros.
    pub fn keep<'a>(all: impl IntoIterator<Item = (u8, &'a [u8])>) -> Self {
        let (mut packed, mut omitted) = (Vec::new(), 0);
        for (kind, value) in all {
            match (kind, value) {
                (NOOP, _) | (0, []) => {}
                _ if packed.len() + 2 + value.len() > TLV_BYTES_MAX => omitted += 1,
                _ => packed.extend([kind, value.len() as u8].iter().chain(value)),
            }
        }
        Self { packed: packed.into(), omitted }
    }

    pub fn iter(&self) -> impl Iterator<Item = (u8, &[u8])> {
        let mut rest = &*self.packed;
        std::iter::from_fn(move || {
            let (&[kind, length], after) = rest.split_first_chunk()?;
            let value;
            (value, rest) = after.split_at(length.into());
            Some((kind, value))
        })
    }
}
