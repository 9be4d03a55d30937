//! PROXY protocol headers in both versions, by HAProxy's `doc/proxy-protocol.txt`. This folder may
//! import `wire::parse`.

mod header;
mod v1;
mod v2;

pub use self::header::{Endpoints, ProxyHeader, ProxyRefusal, ProxyVersion};
use super::parse::Parsed;

pub(super) const SIGNATURES: [&[u8]; 2] = [v1::SIGNATURE, v2::SIGNATURE];

impl ProxyHeader {
    /// What follows the 16 fixed bytes of version 2 is looked at only once it is whole.
    pub fn parse(bytes: &[u8]) -> Parsed<Self, ProxyRefusal> {
        if bytes.first() == v1::SIGNATURE.first() {
            Parsed::within(bytes, v1::LINE_BYTES_MAX, ProxyRefusal::TooLong, v1::parse)
        } else {
            Parsed::of(bytes, v2::parse)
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
