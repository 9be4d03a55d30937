//! Opens the ports that the configuration names.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};

use socket2::Socket;

use super::Error;
use super::socket_file::SocketFile;
use crate::config::{Address, Config, Listen};
use crate::io::{Errno, Location, net};
use crate::relay::Upstream;
use crate::retry::ride_out;

pub struct Ports {
    pub listeners: Vec<Socket>,
    pub listen_address: Location,
    pub socket_file: Option<SocketFile>,
    pub http_listener: Socket,
    pub http_address: SocketAddr,
}

impl Ports {
    pub fn open(config: &Config, workers: usize) -> Result<Self, Error> {
        let (listeners, listen_address, socket_file) = open_for_clients(&config.listen, workers)
            .map_err(|error| Error::Listen("--listen", config.listen.address.clone(), error))?;
        let http_listener = open(&config.http, net::listen)
            .map_err(|error| Error::Listen("--http", config.http.address.clone(), error))?;
        http_listener.set_nonblocking(true)?;
        let http_address = net::local_address(&http_listener)?;
        Ok(Self { listeners, listen_address, socket_file, http_listener, http_address })
    }

    /// Whether no client and no server can be on another host.
    pub fn is_all_local(&self, upstream: &Upstream) -> bool {
        let is_local = |server: &Location| server.as_tcp().is_none_or(is_loopback);
        self.listen_address.as_tcp().is_none_or(|address| address.ip().is_loopback())
            && upstream.servers.iter().all(|server| server.addresses().iter().all(is_local))
    }
}

fn open_for_clients(
    listen: &Listen,
    workers: usize,
) -> io::Result<(Vec<Socket>, Location, Option<SocketFile>)> {
    if let Address::Unix(path) = &listen.address {
        let (file, listeners) = SocketFile::listen(path, workers)?;
        return Ok((listeners, Location::Unix(path.clone()), Some(file)));
    }
    let listeners = open(listen, |address| net::listen_in_group(address, workers))?;
    let address = net::local_address(&listeners[0])?;
    Ok((listeners, address.into(), None))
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
pub(super) fn leads_back(server: SocketAddr, listener: SocketAddr) -> bool {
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
