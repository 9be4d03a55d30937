//! Opens the ports that the configuration names, and finds the server's.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};

use socket2::Socket;

use super::Error;
use crate::config::{Address, Config, Listen};
use crate::io::{Errno, net};
use crate::retry::ride_out;

pub struct Ports {
    pub listeners: Vec<Socket>,
    pub listen_address: SocketAddr,
    pub http_listener: Socket,
    pub http_address: SocketAddr,
    pub server_addresses: Vec<SocketAddr>,
}

impl Ports {
    pub fn open(config: &Config, server: &Address, workers: usize) -> Result<Self, Error> {
        let server_addresses =
            server.to_connect_to().map_err(|error| Error::Resolve(server.clone(), error))?;
        let listeners = open(&config.listen, |address| net::listen_in_group(address, workers))
            .map_err(|error| Error::Listen("--listen", config.listen.address.clone(), error))?;
        let listen_address = net::local_address(&listeners[0])?;
        if server_addresses.iter().any(|&address| leads_back(address, listen_address)) {
            return Err(Error::Loop(server.clone()));
        }
        let http_listener = open(&config.http, net::listen)
            .map_err(|error| Error::Listen("--http", config.http.address.clone(), error))?;
        http_listener.set_nonblocking(true)?;
        let http_address = net::local_address(&http_listener)?;
        Ok(Self { listeners, listen_address, http_listener, http_address, server_addresses })
    }

    pub fn is_all_loopback(&self) -> bool {
        self.listen_address.ip().is_loopback()
            && self.server_addresses.iter().copied().all(is_loopback)
    }
}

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
            ride_out(|| bind(address), is_busy)
        };
        if !result.as_ref().is_err_and(is_absent) {
            break;
        }
    }
    result
}

/// Whether a connection to `server` would arrive at our own listener, and so on without end.
fn leads_back(server: SocketAddr, listener: SocketAddr) -> bool {
    let (target, bound) = (target_of(server), listener.ip().to_canonical());
    let takes_family = bound.is_ipv6() || target.is_ipv4();
    server.port() == listener.port()
        && (target == bound || (bound.is_unspecified() && takes_family && is_local(target)))
}

fn is_loopback(server: SocketAddr) -> bool {
    target_of(server).is_loopback()
}

/// Linux takes a connection to the unspecified address for one to loopback.
fn target_of(server: SocketAddr) -> IpAddr {
    match server.ip().to_canonical() {
        IpAddr::V4(Ipv4Addr::UNSPECIFIED) => Ipv4Addr::LOCALHOST.into(),
        IpAddr::V6(Ipv6Addr::UNSPECIFIED) => Ipv6Addr::LOCALHOST.into(),
        ip => ip,
    }
}

/// Connecting a UDP socket sends nothing, and shows which source the route to `ip` has. A trial
/// bind would not do: load balancers often run with `ip_nonlocal_bind`.
fn is_local(ip: IpAddr) -> bool {
    let source = || {
        let any: IpAddr =
            if ip.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() };
        let probe = UdpSocket::bind((any, 0))?;
        probe.connect((ip, 1))?;
        probe.local_addr()
    };
    ip.is_loopback() || source().is_ok_and(|source| source.ip() == ip)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_loop_is_found_however_it_is_spelled() {
        for (server, listener, is_loop) in [
            ("127.0.0.1:1", "127.0.0.1:1", true),
            ("0.0.0.0:1", "127.0.0.1:1", true),
            ("[::ffff:127.0.0.1]:1", "127.0.0.1:1", true),
            ("127.0.0.9:1", "[::]:1", true),
            ("[::1]:1", "[::]:1", true),
            ("127.0.0.1:2", "[::]:1", false),
            ("127.0.0.9:1", "127.0.0.1:1", false),
            ("[::1]:1", "0.0.0.0:1", false),
        ] {
            let found = leads_back(server.parse().unwrap(), listener.parse().unwrap());
            assert_eq!(found, is_loop, "{server} from {listener}");
        }
    }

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
