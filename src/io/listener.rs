//! What accepting clients comes to in either driver.

use std::net::Shutdown;
use std::time::Duration;

use socket2::Socket;

use super::{Errno, net};

/// Out of descriptors or memory, an accept fails again at once. Clients wait in the backlog.
pub const BACKOFF: Duration = Duration::from_millis(50);

/// A full queue by the kernel's default. Clients that keep coming must not put off a stop.
const LAST_ACCEPTS_MAX: usize = 4096;

/// Whether a failed accept says nothing about the next one, and so is not worth telling.
pub fn is_transient(errno: Errno) -> bool {
    matches!(errno, Errno::CONNABORTED | Errno::INTR)
}

/// All workers accept from the same Unix socket. On TCP each has its own.
pub fn is_unix(listener: &Socket) -> bool {
    !net::is_tcp(listener)
}

/// Every client passes through here. A Unix listener hands none of its options down.
pub fn prepare(client: Socket, is_unix: bool) -> Socket {
    if is_unix {
        net::keep_urgent_bytes(&client);
    }
    client
}

/// Shutting a listener down frees its port at once, and ends a waiting accept with `EINVAL`.
/// It also resets the clients in its queue, which may have sent requests, so they are taken out.
/// A Unix one is left open, or the workers that have yet to stop would see it fail. Its file is
/// gone by now, so no client can reach it.
pub fn stop(listener: &Socket) -> Vec<Socket> {
    let is_unix = is_unix(listener);
    let accept = || listener.accept().ok().map(|(client, _)| prepare(client, is_unix));
    let queued = match listener.set_nonblocking(true) {
        Ok(()) => std::iter::from_fn(accept).take(LAST_ACCEPTS_MAX).collect(),
        Err(_) => Vec::new(),
    };
    if !is_unix {
        let _ = listener.shutdown(Shutdown::Read);
    }
    queued
}

/// Each client of each listener, with that listener's index.
pub fn numbered(queued: Vec<Vec<Socket>>) -> impl Iterator<Item = (u16, Socket)> {
    (0..).zip(queued).flat_map(|(index, clients)| clients.into_iter().map(move |it| (index, it)))
}
