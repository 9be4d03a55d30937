//! The ways in which a TLS or WebSocket handshake can fail. `/stats` lists them in this order.

use enum_map::Enum;
use serde::Serialize;

/// Why TLS or WebSocket failed, with a client or with a server.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Enum, Serialize, thiserror::Error)]
pub enum HandshakeFailure {
    #[serde(rename = "peer_left")]
    #[error("the peer left during the handshake")]
    PeerLeft,
    #[serde(rename = "bad_certificate")]
    #[error("the peer's certificate is not trusted, or has expired")]
    BadCertificate,
    #[serde(rename = "no_certificate")]
    #[error("the peer showed no certificate")]
    NoCertificate,
    #[serde(rename = "certificate_refused")]
    #[error("the peer refused our certificate, or the lack of one")]
    CertificateRefused,
    #[serde(rename = "unknown_name")]
    #[error("the server has no certificate for that name")]
    UnknownName,
    #[serde(rename = "incompatible")]
    #[error("no TLS version, cipher suite or ALPN value in common")]
    Incompatible,
    #[serde(rename = "protocol_error")]
    #[error("the peer broke the protocol")]
    ProtocolError,
    #[serde(rename = "bad_request")]
    #[error("the request is not a WebSocket handshake")]
    BadRequest,
    #[serde(rename = "wrong_path")]
    #[error("the WebSocket request is for another path")]
    WrongPath,
    #[serde(rename = "bad_origin")]
    #[error("the WebSocket request's origin is not allowed")]
    BadOrigin,
    #[serde(rename = "too_large")]
    #[error("a WebSocket request or message is too large")]
    TooLarge,
    #[serde(rename = "timeout")]
    #[error("the handshake took too long")]
    Timeout,
}
