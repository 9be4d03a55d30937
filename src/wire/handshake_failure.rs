//! The ways in which a TLS or WebSocket handshake can fail. `/stats` lists them in this order.

use std::fmt;

use enum_map::Enum;
use serde::Serialize;

/// Why TLS or WebSocket failed, with a client or with a server.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Enum, Serialize)]
pub enum HandshakeFailure {
    #[serde(rename = "peer_left")]
    PeerLeft,
    #[serde(rename = "bad_certificate")]
    BadCertificate,
    #[serde(rename = "no_certificate")]
    NoCertificate,
    #[serde(rename = "certificate_refused")]
    CertificateRefused,
    #[serde(rename = "unknown_name")]
    UnknownName,
    #[serde(rename = "incompatible")]
    Incompatible,
    #[serde(rename = "protocol_error")]
    ProtocolError,
    #[serde(rename = "bad_request")]
    BadRequest,
    #[serde(rename = "wrong_path")]
    WrongPath,
    #[serde(rename = "bad_origin")]
    BadOrigin,
    #[serde(rename = "too_large")]
    TooLarge,
    #[serde(rename = "timeout")]
    Timeout,
}

impl fmt::Display for HandshakeFailure {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str(match self {
            Self::PeerLeft => "the peer left during the handshake",
            Self::BadCertificate => "the peer's certificate is not trusted, or has expired",
            Self::NoCertificate => "the peer showed no certificate",
            Self::CertificateRefused => "the peer refused our certificate, or the lack of one",
            Self::UnknownName => "the server has no certificate for that name",
            Self::Incompatible => "no TLS version, cipher suite or ALPN value in common",
            Self::ProtocolError => "the peer broke the protocol",
            Self::BadRequest => "the request is not a WebSocket handshake",
            Self::WrongPath => "the WebSocket request is for another path",
            Self::BadOrigin => "the WebSocket request's origin is not allowed",
            Self::TooLarge => "a WebSocket request or message is too large",
            Self::Timeout => "the handshake took too long",
        })
    }
}
