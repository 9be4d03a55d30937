//! Addresses as users write them, and what they mean for listening and for forwarding.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, ToSocketAddrs};
use std::path::Path;
use std::str::FromStr;
use std::sync::Arc;
use std::{fmt, io};

use crate::io::Location;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Address {
    /// `:8002` or `8002`: all addresses when listening, and this machine when forwarding.
    Port(u16),
    Literal(SocketAddr),
    /// An IPv6 address with a named zone is one too.
    Name(String, u16),
    /// `unix:PATH`.
    Unix(Arc<Path>),
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum ParseError {
    #[error("it needs a port from 0 to 65535, as in 8002, :8002, host:8002 or [::1]:8002")]
    Port,
    #[error("an IPv6 address goes in brackets, as in [::1]:8002")]
    BareIpv6,
    #[error("the host is neither a name nor an IP address")]
    Host,
    #[error("it takes host:port, not a URL")]
    Url,
    #[error(
        "a socket's path has 1 to 107 bytes and no control character, as in unix:/run/foo.sock"
    )]
    Path,
}

impl Address {
    pub fn port(&self) -> Option<u16> {
        match *self {
            Self::Port(port) | Self::Name(_, port) => Some(port),
            Self::Literal(address) => Some(address.port()),
            Self::Unix(_) => None,
        }
    }

    pub fn needs_lookup(&self) -> bool {
        matches!(self, Self::Name(name, _) if !is_localhost(name))
    }

    /// Like [`Self::to_connect_to`], for a caller that can use a Unix socket too.
    pub fn locations(&self) -> io::Result<Vec<Location>> {
        match self {
            Self::Unix(path) => Ok(vec![Location::Unix(Arc::clone(path))]),
            _ => Ok(self.to_connect_to()?.into_iter().map(Location::Tcp).collect()),
        }
    }

    /// Bind the first of these that the host supports. It may block on DNS.
    pub fn to_listen_on(&self) -> io::Result<Vec<SocketAddr>> {
        if let Self::Port(port) = *self {
            return Ok(vec![
                (Ipv6Addr::UNSPECIFIED, port).into(),
                (Ipv4Addr::UNSPECIFIED, port).into(),
            ]);
        }
        let mut addresses = self.to_connect_to()?;
        addresses.sort_by_key(SocketAddr::is_ipv6);
        Ok(addresses)
    }

    /// Never empty. It may block on DNS.
    pub fn to_connect_to(&self) -> io::Result<Vec<SocketAddr>> {
        match self {
            Self::Literal(address) => Ok(vec![*address]),
            Self::Unix(_) => Err(io::Error::other("it is not a TCP address")),
            Self::Name(name, port) if !is_localhost(name) => {
                let addresses: Vec<_> = (name.as_str(), *port).to_socket_addrs()?.collect();
                if addresses.is_empty() {
                    Err(io::Error::other("it has no address"))
                } else {
                    Ok(addresses)
                }
            }
            // Many a hosts file gives `localhost` only one of the two.
            Self::Port(port) | Self::Name(_, port) => {
                Ok(vec![(Ipv4Addr::LOCALHOST, *port).into(), (Ipv6Addr::LOCALHOST, *port).into()])
            }
        }
    }

    /// This port on loopback alone. `None` if the address names anything else.
    pub fn on_loopback(&self) -> Option<Self> {
        match self {
            Self::Literal(address) => address.ip().is_loopback().then(|| self.clone()),
            Self::Name(name, _) if !is_localhost(name) => None,
            Self::Unix(_) => None,
            Self::Port(port) | Self::Name(_, port) => Some(Self::loopback(*port)),
        }
    }

    pub fn unix(path: &Path) -> Result<Self, ParseError> {
        let (text, fits) =
            (path.to_string_lossy(), Location::Unix(path.into()).to_kernel().is_ok());
        let is_valid = fits && !text.is_empty() && !text.contains(char::is_control);
        is_valid.then(|| Self::Unix(path.into())).ok_or(ParseError::Path)
    }

    pub fn loopback(port: u16) -> Self {
        Self::Literal((Ipv4Addr::LOCALHOST, port).into())
    }
}

impl FromStr for Address {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        if let Ok(address) = text.parse() {
            return Ok(Self::Literal(address));
        }
        // With a port after it, `unix` is a host's name.
        if let Some(path) = text.strip_prefix("unix:").filter(|rest| rest.parse::<u16>().is_err()) {
            return Self::unix(Path::new(path));
        }
        if text.contains("://") {
            return Err(ParseError::Url);
        }
        // Go reads a missing port as 0.
        if text.ends_with(':') {
            return format!("{text}0").parse();
        }
        let (host, port) = text.rsplit_once(':').unwrap_or(("", text));
        let port = port.parse().map_err(|_| ParseError::Port)?;
        let bracketed = host.strip_prefix('[').and_then(|host| host.strip_suffix(']'));
        match bracketed.unwrap_or(host) {
            "" => Ok(Self::Port(port)),
            host if bracketed.is_none() && host.contains(':') => Err(ParseError::BareIpv6),
            host if is_name(host) || is_zoned_ipv6(host) => Ok(Self::Name(host.to_owned(), port)),
            _ => Err(ParseError::Host),
        }
    }
}

impl fmt::Display for Address {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Port(port) => write!(formatter, ":{port}"),
            Self::Literal(address) => address.fmt(formatter),
            Self::Name(name, port) if name.contains(':') => write!(formatter, "[{name}]:{port}"),
            Self::Name(name, port) => write!(formatter, "{name}:{port}"),
            Self::Unix(path) => Location::Unix(Arc::clone(path)).fmt(formatter),
        }
    }
}

fn is_localhost(name: &str) -> bool {
    name.eq_ignore_ascii_case("localhost")
}

fn is_name(text: &str) -> bool {
    text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-._".contains(&byte))
}

fn is_zoned_ipv6(text: &str) -> bool {
    text.split_once('%')
        .is_some_and(|(ip, zone)| matches!(ip.parse(), Ok(IpAddr::V6(_))) && is_name(zone))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn listed(addresses: io::Result<Vec<SocketAddr>>) -> String {
        addresses.unwrap().iter().map(SocketAddr::to_string).collect::<Vec<_>>().join(" ")
    }

    #[test]
    fn an_address_means_one_thing_for_listening_and_another_for_forwarding() {
        for (text, listen, forward) in [
            ("8002", "[::]:8002 0.0.0.0:8002", "127.0.0.1:8002 [::1]:8002"),
            (":8002", "[::]:8002 0.0.0.0:8002", "127.0.0.1:8002 [::1]:8002"),
            ("LocalHost:1", "127.0.0.1:1 [::1]:1", "127.0.0.1:1 [::1]:1"),
            ("127.0.0.1:", "127.0.0.1:0", "127.0.0.1:0"),
            ("0.0.0.0:0", "0.0.0.0:0", "0.0.0.0:0"),
            ("[::1]:65535", "[::1]:65535", "[::1]:65535"),
        ] {
            let address: Address = text.parse().unwrap();
            assert_eq!(listed(address.to_listen_on()), listen);
            assert_eq!(listed(address.to_connect_to()), forward);
        }
    }

    #[test]
    fn an_address_prints_as_it_was_written() {
        for text in [":1", "foo_1.example.:2", "[fe80::1%eth0]:3", "[::1]:4", "unix:/a:1", "unix:5"]
        {
            assert_eq!(text.parse::<Address>().unwrap().to_string(), text);
        }
    }

    #[test]
    fn a_bad_address_is_refused_with_the_cause() {
        for (text, error) in [
            ("", ParseError::Port),
            ("example.com", ParseError::Port),
            ("[::1]", ParseError::Port),
            (":65536", ParseError::Port),
            ("::1:8002", ParseError::BareIpv6),
            ("two words:1", ParseError::Host),
            ("[::g]:1", ParseError::Host),
            ("tcp://host:1", ParseError::Url),
            ("unix:", ParseError::Path),
            ("unix:a\nb", ParseError::Path),
            (&format!("unix:{}", "x".repeat(108)), ParseError::Path),
        ] {
            assert_eq!(text.parse::<Address>(), Err(error), "{text}");
        }
    }
}
