//! PROXY protocol headers, by HAProxy's `doc/proxy-protocol.txt`.

mod v1;
mod v2;

use std::net::{IpAddr, SocketAddr};

use super::answer::Answer;

pub(super) const SIGNATURES: [&[u8]; 2] = [v1::SIGNATURE, v2::SIGNATURE];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ProxyVersion {
    V1,
    V2,
}

/// The two ends of the client's own connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Endpoints {
    pub source: SocketAddr,
    pub destination: SocketAddr,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ProxyHeader {
    pub version: ProxyVersion,
    /// `None` if the socket's own addresses hold: for anything but TCP over IP, and for `LOCAL`.
    pub endpoints: Option<Endpoints>,
    /// As they were on the wire, and well-formed.
    tlvs: Vec<u8>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ProxyRefusal {
    /// The bytes may well be another protocol's. Every other refusal is of a malformed header.
    NotAHeader,
    TooLong,
    Version,
    Command,
    Family,
    Address,
    Port,
    LineEnd,
    Tlv,
    Checksum,
}

impl ProxyHeader {
    /// What follows the 16 fixed bytes of version 2 is looked at only once it is whole.
    pub fn parse(bytes: &[u8]) -> Answer<Self, ProxyRefusal> {
        if bytes.first() == v1::SIGNATURE.first() {
            Answer::within(bytes, v1::LINE_BYTES_MAX, ProxyRefusal::TooLong, v1::parse)
        } else {
            Answer::of(bytes, v2::parse)
        }
    }

    /// Each type with its value, in the header's order.
    pub fn tlvs(&self) -> impl Iterator<Item = (u8, &[u8])> {
        v2::Tlvs::new(&self.tlvs)
    }

    /// The host name that the client asked for, which in TLS is its SNI.
    pub fn authority(&self) -> Option<&[u8]> {
        self.tlv(v2::AUTHORITY)
    }

    pub fn alpn(&self) -> Option<&[u8]> {
        self.tlv(v2::ALPN)
    }

    fn tlv(&self, wanted: u8) -> Option<&[u8]> {
        self.tlvs().find_map(|(kind, value)| (kind == wanted).then_some(value))
    }
}

impl ProxyVersion {
    /// With no `endpoints` it is `UNKNOWN` or `LOCAL`. Only version 2 carries the `authority` and
    /// the `alpn`, each if it has 1 to 255 bytes, as any in TLS has.
    pub fn encode(
        self,
        endpoints: Option<Endpoints>,
        authority: Option<&str>,
        alpn: Option<&[u8]>,
    ) -> Vec<u8> {
        let endpoints = endpoints.map(Endpoints::in_one_family);
        match self {
            Self::V1 => v1::encode(endpoints).into_bytes(),
            Self::V2 => v2::encode(endpoints, authority, alpn),
        }
    }
}

impl Endpoints {
    /// IPv4 if both are that, mapped or not. Otherwise IPv6.
    fn in_one_family(self) -> Self {
        let both = [self.source, self.destination];
        let is_ipv4 = both.iter().all(|end| end.ip().to_canonical().is_ipv4());
        let [source, destination] = both.map(|end| match end.ip().to_canonical() {
            IpAddr::V4(ip) if !is_ipv4 => SocketAddr::from((ip.to_ipv6_mapped(), end.port())),
            ip => SocketAddr::from((ip, end.port())),
        });
        Self { source, destination }
    }
}
