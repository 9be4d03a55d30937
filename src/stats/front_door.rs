//! What is counted of clients on their way to a destination.

use std::fmt;

use enum_map::Enum;
use serde::Serialize;

/// Why no destination was found for a client.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Enum, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum DetectionFailure {
    NoRoute,
    /// It had sent nothing by the deadline.
    Silence,
    /// It had sent too little by the deadline.
    Timeout,
    /// Too many others were being matched.
    TooMany,
    MissingProxyHeader,
    UntrustedProxyHeader,
    BadProxyHeader,
}

/// One route's part of this run.
#[derive(Debug, Serialize)]
pub struct RouteReport {
    pub name: String,
    pub connections_total: u64,
}

/// Why TLS or WebSocket failed, with a client or with a server.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Enum, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum HandshakeFailure {
    PeerLeft,
    BadCertificate,
    NoCertificate,
    CertificateRefused,
    UnknownName,
    Incompatible,
    ProtocolError,
    BadRequest,
    WrongPath,
    BadOrigin,
    TooLarge,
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
