//! A connect that has been asked for, and has not ended yet.

use std::net::IpAddr;

use socket2::{SockAddr, Socket};

use super::{Errno, Location, SocketEvent, net};

#[derive(Debug)]
pub struct PendingConnect {
    pub address: SockAddr,
    source: Option<IpAddr>,
}

impl PendingConnect {
    /// Boxed, so that the address stays put while the kernel reads it, and an open socket is small.
    pub fn new(address: &Location, source: Option<IpAddr>) -> Box<Self> {
        let address = address.to_kernel().expect("a path's length is checked when it is parsed");
        Box::new(Self { address, source })
    }

    /// Call it in the next turn, so that clients refused in this one have given their descriptors
    /// back.
    pub fn socket(&self) -> Result<Socket, Errno> {
        net::dialling_socket(self.address.domain(), self.source).map_err(net::errno_of)
    }

    /// Connects a Unix socket without waiting. It fails with `EAGAIN` if the server's queue is
    /// full. The socket is left a blocking one, like all others on a ring.
    pub fn finish_at_once(&self, socket: &Socket) -> Result<(), Errno> {
        rustix::io::ioctl_fionbio(socket, true)?;
        socket.connect(&self.address).map_err(net::errno_of)?;
        rustix::io::ioctl_fionbio(socket, false)
    }

    /// What to tell once the kernel has reported success.
    pub fn success_event(&self, socket: &Socket) -> SocketEvent {
        if net::is_connected_to_itself(socket, &self.address) {
            // Closed in order, it would keep the server's port busy for a minute.
            net::reset_on_close(socket);
            return SocketEvent::ConnectFailed(Errno::CONNREFUSED);
        }
        SocketEvent::Connected
    }
}
