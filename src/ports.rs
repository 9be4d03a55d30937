//! Binds an address to listen on, as the user gave it. Both programs do so in the same way.

use std::io;
use std::net::SocketAddr;

use crate::config::Listen;
use crate::io::Errno;
use crate::retry::retry_briefly;

/// Opens the first address of `listen` that this host has.
pub fn open<T>(listen: &Listen, bind: impl Fn(SocketAddr) -> io::Result<T>) -> io::Result<T> {
    let is_busy = |error: &io::Error| error.kind() == io::ErrorKind::AddrInUse;
    let is_absent = |error: &io::Error| {
        matches!(Errno::from_io_error(error), Some(Errno::AFNOSUPPORT | Errno::ADDRNOTAVAIL))
    };
    let mut result = Err(io::ErrorKind::AddrNotAvailable.into());
    for address in listen.address.to_listen_on()? {
        result = if listen.may_move {
            bind(address).or_else(|_| bind(SocketAddr::new(address.ip(), 0)))
        } else {
            retry_briefly(|| bind(address), is_busy)
        };
        if !result.as_ref().is_err_and(is_absent) {
            break;
        }
    }
    result
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::Address;

    #[test]
    fn a_host_without_ipv6_listens_on_ipv4() {
        let listen = Listen { address: Address::Port(1), may_move: false };
        let bound = open(&listen, |address| match address {
            SocketAddr::V4(_) => Ok(address),
            SocketAddr::V6(_) => Err(Errno::AFNOSUPPORT.into()),
        });
        assert_eq!(bound.unwrap().to_string(), "0.0.0.0:1");
    }

    #[test]
    fn a_port_that_may_move_makes_way() {
        let listen = Listen { address: Address::loopback(1), may_move: true };
        let bound = open(&listen, |address| match address.port() {
            0 => Ok(address),
            _ => Err(Errno::ADDRINUSE.into()),
        });
        assert_eq!(bound.unwrap().to_string(), "127.0.0.1:0");
    }
}
