//! What is known of a client. Each layer that is taken off can tell more.

use std::net::{IpAddr, SocketAddr};

use super::Peers;
use crate::io::Addresses;
use crate::tls;
use crate::wire::{Endpoints, ProxyHeader, ProxyVersion};

#[derive(Debug)]
pub struct ClientInfo {
    /// The socket's, until a trusted peer names others.
    pub addresses: Addresses,
    pub proxy_header: Option<ProxyHeader>,
    /// Of the innermost TLS that was terminated.
    pub tls: Option<tls::SessionInfo>,
    /// The SNI of a ClientHello that a route has read, and left encrypted.
    pub passed_sni: Option<String>,
}

impl ClientInfo {
    pub fn at(addresses: Addresses) -> Self {
        Self { addresses, proxy_header: None, tls: None, passed_sni: None }
    }

    pub fn endpoints(&self) -> Option<Endpoints> {
        match self.addresses {
            Addresses::Tcp { peer, local } => Some(Endpoints { source: peer, destination: local }),
            Addresses::Unix | Addresses::Gone => None,
        }
    }

    pub fn learn_from_header(&mut self, header: ProxyHeader) {
        if let Some(Endpoints { source, destination }) = header.endpoints {
            let [peer, local] =
                [source, destination].map(|it| (it.ip().to_canonical(), it.port()).into());
            self.addresses = Addresses::Tcp { peer, local };
        }
        self.proxy_header = Some(header);
    }

    /// Each proxy appends the peer that it saw. So the list is believed from its end, for as long as
    /// the one who wrote an entry is trusted. It tells no port.
    pub fn learn_from_forwarded_for(&mut self, list: &str, trusted: &Peers) {
        for entry in list.rsplit(',').map(str::trim) {
            let ip = entry.parse().or_else(|_| entry.parse().map(|it: SocketAddr| it.ip()));
            let Some(ip) = ip.ok().filter(|_| trusted.include_peer(self.addresses)) else { return };
            let local = self.endpoints().map_or(unspecified(ip), |it| it.destination);
            self.addresses = Addresses::Tcp { peer: (ip.to_canonical(), 0).into(), local };
        }
    }

    /// The innermost that is known.
    pub fn sni(&self) -> Option<&str> {
        self.passed_sni.as_deref().or_else(|| self.tls.as_ref()?.sni.as_deref())
    }

    /// What tells a server of this client. The name and the ALPN value are the innermost known.
    pub fn proxy_header_for_server(&self, version: ProxyVersion) -> Vec<u8> {
        let (header, tls) = (self.proxy_header.as_ref(), self.tls.as_ref());
        let name =
            self.sni().or(header.and_then(|header| str::from_utf8(header.authority()?).ok()));
        let alpn = tls.and_then(|tls| tls.alpn.as_deref()).or(header.and_then(ProxyHeader::alpn));
        version.encode(self.endpoints(), name, alpn)
    }
}

fn unspecified(like: IpAddr) -> SocketAddr {
    if like.is_ipv4() { ([0; 4], 0).into() } else { ([0_u16; 8], 0).into() }
}
