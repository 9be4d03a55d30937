//! A peer's side of PROXY headers, TLS and WebSocket. It keeps the stream at each depth, since the
//! proxy may take off only some of the layers.

use std::io::{Read as _, Write as _};
use std::net::Ipv4Addr;
use std::sync::{Arc, LazyLock};

use fastrand::Rng;
use rustls::client::Resumption;
use rustls::{ClientConfig, Connection};
use tungstenite::protocol::frame::coding::{Control, Data, OpCode};
use tungstenite::protocol::frame::{Frame, FrameHeader};

use crate::testing::Pki;
use crate::testing::network::{Endpoint, ReadResult};
use crate::tls::Acceptor;
use crate::wire::{Endpoints, Parsed, ProxyHeader, ProxyVersion};

const UPGRADE: &[u8] = b"GET /foo HTTP/1.1\r\nHost: a\r\nUpgrade: websocket\r\n\
    Connection: Upgrade\r\nSec-WebSocket-Version: 13\r\n\
    Sec-WebSocket-Key: AAAAAAAAAAAAAAAAAAAAAA==\r\n\r\n";

/// No session is resumed, or a run would depend on those before it.
pub static KEYS: LazyLock<Keys> = LazyLock::new(|| {
    let (pki, acceptor) = Pki::with_fixed_lengths();
    let mut client = pki.client_config(&rustls::version::TLS13, None);
    client.resumption = Resumption::disabled();
    Keys { ca: std::fs::read(&pki.ca).unwrap(), acceptor, client: Arc::new(client) }
});

pub struct Keys {
    pub ca: Vec<u8>,
    pub acceptor: Acceptor,
    client: Arc<ClientConfig>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Wrapper {
    /// It names this client.
    Header(ProxyVersion, Ipv4Addr),
    Tls,
    /// An eager client sends frames before it has the response.
    WebSocket {
        is_eager: bool,
    },
    ServersHeader,
    ServersTls,
}

#[derive(Debug)]
pub struct Wrapping {
    /// The first is nearest the wire.
    pub layers: Vec<PeerLayer>,
    /// After each write, how many bytes there had been on the wire and inside all layers.
    pub marks: Vec<(usize, usize)>,
    /// It has read something that its layers cannot take.
    pub has_given_up: bool,
    outgoing: Vec<u8>,
    /// So many of the innermost layers have ended their streams. One more is the FIN.
    ended: usize,
    rng: Rng,
}

#[derive(Debug)]
pub struct PeerLayer {
    /// On its outer side, as is the next.
    pub sent: Vec<u8>,
    pub got: Vec<u8>,
    /// By a close_notify or a Close frame.
    pub has_peer_closed: bool,
    pub header: Option<ProxyHeader>,
    wrapper: Wrapper,
    tls: Option<Connection>,
    /// How much of `got` is decoded.
    used: usize,
    has_ended: bool,
}

impl Wrapping {
    pub fn new(wrappers: &[Wrapper], rng: Rng) -> Self {
        let layers = wrappers.iter().copied().map(PeerLayer::new).collect();
        let (marks, outgoing) = (Vec::new(), Vec::new());
        let mut wrapping = Self { layers, marks, has_given_up: false, outgoing, ended: 0, rng };
        wrapping.encode(&[]);
        wrapping
    }

    /// As [`Endpoint::write`].
    pub fn write(&mut self, endpoint: &mut Endpoint, bytes: &[u8]) -> Option<usize> {
        if self.layers.is_empty() {
            return endpoint.write(bytes);
        }
        if !self.flush(endpoint)? || !self.is_ready() {
            return Some(0);
        }
        self.encode(bytes);
        let before = self.marks.last().map_or(0, |&(_, inside)| inside);
        self.marks.push((self.layers[0].sent.len(), before + bytes.len()));
        self.flush(endpoint).map(|_| bytes.len())
    }

    /// Returns whether all has left, or `None` if it never will.
    pub fn flush(&mut self, endpoint: &mut Endpoint) -> Option<bool> {
        if self.has_given_up {
            return None;
        }
        if !self.outgoing.is_empty() {
            self.outgoing.drain(..endpoint.write(&self.outgoing)?);
        }
        if self.outgoing.is_empty() && self.ended > self.layers.len() {
            endpoint.shut_down();
        }
        Some(self.outgoing.is_empty())
    }

    /// Ends the stream of the innermost layer that is still open, and after the last sends a FIN.
    /// Returns false if it has to wait for a handshake.
    pub fn end_one(&mut self, endpoint: &mut Endpoint) -> bool {
        let is_ready = self.is_ready();
        if is_ready {
            self.ended += 1;
            self.encode(&[]);
        }
        self.flush(endpoint).is_none() || is_ready
    }

    /// Returns whether nothing is left to send.
    pub fn end_all(&mut self, endpoint: &mut Endpoint) -> bool {
        while self.ended < self.layers.len() && self.is_ready() {
            self.end_one(endpoint);
        }
        self.flush(endpoint) != Some(false)
    }

    pub fn read(&mut self, endpoint: &mut Endpoint, length_max: usize) -> ReadResult {
        match endpoint.read(length_max) {
            ReadResult::Bytes(wire) if !self.layers.is_empty() => {
                let inside = self.layers.iter_mut().try_fold(wire, |it, layer| layer.decode(&it));
                self.has_given_up = inside.is_none();
                self.encode(&[]);
                inside.map_or(ReadResult::Failed, ReadResult::Bytes)
            }
            ReadResult::Bytes(bytes) => ReadResult::Bytes(bytes),
            ReadResult::WouldBlock => ReadResult::WouldBlock,
            end => {
                self.has_given_up = !self.is_ready();
                end
            }
        }
    }

    /// Whether its handshakes let it send.
    pub fn is_ready(&self) -> bool {
        self.layers.iter().all(|layer| match layer.wrapper {
            Wrapper::WebSocket { is_eager } => is_eager || layer.used > 0,
            _ => !layer.tls.as_ref().is_some_and(|tls| tls.is_handshaking()),
        })
    }

    fn encode(&mut self, inside: &[u8]) {
        let mut bytes = inside.to_vec();
        for (index, layer) in self.layers.iter_mut().rev().enumerate() {
            bytes = layer.encode(&bytes, index < self.ended, &mut self.rng);
        }
        self.outgoing.append(&mut bytes);
    }
}

impl PeerLayer {
    fn new(wrapper: Wrapper) -> Self {
        let mut tls = match wrapper {
            Wrapper::Tls => Some(Connection::from(Pki::dial(&KEYS.client, "localhost"))),
            Wrapper::ServersTls => Some(Pki::server(&KEYS.acceptor).into()),
            _ => None,
        };
        tls.iter_mut().for_each(|tls| tls.set_buffer_limit(None));
        let (sent, got, header) = (Vec::new(), Vec::new(), None);
        Self { sent, got, has_peer_closed: false, header, wrapper, tls, used: 0, has_ended: false }
    }

    fn encode(&mut self, inside: &[u8], is_over: bool, rng: &mut Rng) -> Vec<u8> {
        let is_last = is_over && !std::mem::replace(&mut self.has_ended, true);
        let mut outside = match self.wrapper {
            Wrapper::Header(version, ip) if self.sent.is_empty() => {
                let (source, destination) = ((ip, 1).into(), ([10, 9, 9, 9], 2).into());
                version.encode(Some(Endpoints { source, destination }), None, None)
            }
            Wrapper::WebSocket { .. } if self.sent.is_empty() => UPGRADE.into(),
            _ => Vec::new(),
        };
        if let Some(tls) = &mut self.tls {
            tls.writer().write_all(inside).unwrap();
            if is_last {
                tls.send_close_notify();
            }
            while tls.wants_write() {
                tls.write_tls(&mut outside).unwrap();
            }
        } else if let Wrapper::WebSocket { .. } = self.wrapper {
            for mut frame in frames(inside, is_last, rng) {
                frame.header_mut().mask = Some(rng.u32(..).to_be_bytes());
                frame.format(&mut outside).unwrap();
            }
        } else {
            outside.extend_from_slice(inside);
        }
        self.sent.extend_from_slice(&outside);
        outside
    }

    fn decode(&mut self, mut outside: &[u8]) -> Option<Vec<u8>> {
        self.got.extend_from_slice(outside);
        let mut inside = Vec::new();
        match (&mut self.tls, self.wrapper) {
            (Some(tls), _) => {
                while !outside.is_empty() && !self.has_peer_closed {
                    tls.read_tls(&mut outside).ok()?;
                    self.has_peer_closed = tls.process_new_packets().ok()?.peer_has_closed();
                    // It stops with an error where it would have to wait.
                    let _ = tls.reader().read_to_end(&mut inside);
                }
            }
            (_, Wrapper::WebSocket { .. }) => self.read_messages(&mut inside)?,
            (_, Wrapper::ServersHeader) if self.header.is_none() => {
                match ProxyHeader::parse(&self.got) {
                    Parsed::Yes { value, used } => {
                        (self.header, inside) = (Some(value), self.got[used..].to_vec());
                    }
                    Parsed::NeedMore => {}
                    Parsed::No(cause) => panic!("a server got {cause:?}"),
                }
            }
            _ => inside.extend_from_slice(outside),
        }
        Some(inside)
    }

    fn read_messages(&mut self, inside: &mut Vec<u8>) -> Option<()> {
        if self.used == 0 {
            self.got.iter().zip(b"HTTP/1.1 101").all(|(a, b)| a == b).then_some(())?;
            self.used = memchr::memmem::find(&self.got, b"\r\n\r\n").map_or(0, |end| end + 4);
        }
        while self.used > 0 {
            let mut rest = std::io::Cursor::new(&self.got[self.used..]);
            let Some((header, length)) = FrameHeader::parse(&mut rest).unwrap() else { break };
            let start = self.used + rest.position() as usize;
            let Some(payload) = self.got.get(start..start + length as usize) else { break };
            self.used = start + payload.len();
            assert!(!self.has_peer_closed, "a frame after the Close");
            self.has_peer_closed = header.opcode == OpCode::Control(Control::Close);
            if let OpCode::Data(_) = header.opcode {
                let line_end = memchr::memchr(b'\n', payload);
                assert!(line_end.is_none_or(|end| end + 1 == payload.len()), "two lines in one");
                inside.extend_from_slice(payload);
            }
        }
        Some(())
    }
}

/// One message, whole or in two fragments with a ping between them.
fn frames(bytes: &[u8], is_last: bool, rng: &mut Rng) -> Vec<Frame> {
    let frame =
        |bytes: &[u8], data, is_final| Frame::message(bytes.to_vec(), OpCode::Data(data), is_final);
    match bytes {
        [] => is_last.then(|| Frame::close(None)).into_iter().collect(),
        _ if rng.bool() => vec![frame(bytes, Data::Binary, true)],
        _ => {
            let (first, rest) = bytes.split_at(rng.usize(..bytes.len()));
            let ping = Frame::ping(&b"ping\n"[..]);
            vec![frame(first, Data::Binary, false), ping, frame(rest, Data::Continue, true)]
        }
    }
}
