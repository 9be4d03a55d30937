//! What a PROXY header says, in either version.

use std::net::{IpAddr, SocketAddr};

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
    pub(super) tlvs: Vec<u8>,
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

impl Endpoints {
    /// IPv4 if both are that, mapped or not. Otherwise IPv6.
    pub(super) fn in_one_family(self) -> Self {
        let both = [self.source, self.destination];
        let is_ipv4 = both.iter().all(|end| end.ip().to_canonical().is_ipv4());
        let [source, destination] = both.map(|end| match end.ip().to_canonical() {
            IpAddr::V4(ip) if !is_ipv4 => SocketAddr::from((ip.to_ipv6_mapped(), end.port())),
            ip => SocketAddr::from((ip, end.port())),
        });
        Self { source, destination }
    }
}
