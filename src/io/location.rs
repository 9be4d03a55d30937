//! Where a socket listens or connects.

use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;
use std::{fmt, io};

use socket2::SockAddr;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Location {
    Tcp(SocketAddr),
    Unix(Arc<Path>),
}

impl Location {
    pub fn as_tcp(&self) -> Option<SocketAddr> {
        match *self {
            Self::Tcp(address) => Some(address),
            Self::Unix(_) => None,
        }
    }

    /// It fails for a path that is too long.
    pub fn to_kernel(&self) -> io::Result<SockAddr> {
        match self {
            Self::Tcp(address) => Ok((*address).into()),
            Self::Unix(path) => SockAddr::unix(path),
        }
    }
}

impl From<SocketAddr> for Location {
    fn from(address: SocketAddr) -> Self {
        Self::Tcp(address)
    }
}

impl fmt::Display for Location {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Tcp(address) => address.fmt(formatter),
            Self::Unix(path) => write!(formatter, "unix:{}", path.display()),
        }
    }
}
