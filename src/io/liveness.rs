//! Tells whether a TCP peer's host has vanished, where keepalive cannot.
//!
//! Keepalive rests while a socket has something to send, and the kernel then tries for a quarter
//! of an hour or more. `TCP_USER_TIMEOUT` would shorten that, but it also cuts off a living peer
//! that does not read.

use std::net::Shutdown;
use std::os::fd::AsRawFd;
use std::time::Duration;

use socket2::Socket;

use super::net;

/// A peer may be silent for this long. The relay asks every 12 s at the least, so a vanished peer
/// is found within the two minutes that keepalive takes.
const SILENCE_MAX: Duration = Duration::from_secs(105);

/// How many tries in a row a peer must leave unanswered. Silence alone proves nothing, since the
/// probes of a closed window come up to 120 s apart. One try may be lost, and one on its way.
const TRIES_MIN: u8 = 3;

/// What the kernel knows of a peer's signs of life.
#[derive(Clone, Copy, Debug)]
struct Liveness {
    /// The time since its last data or acknowledgement.
    silence: Duration,
    /// The window and keepalive probes that were sent since then.
    probes: u8,
    /// How often the oldest unacknowledged segment has timed out.
    retransmits: u8,
    /// Whether the peer last said that it has room for bytes.
    has_room: bool,
}

impl Liveness {
    /// `None` for a Unix socket.
    #[expect(unsafe_code, reason = "no crate of ours wraps this option")]
    fn of(socket: &Socket) -> Option<Self> {
        // SAFETY: a `tcp_info` holds only integers, for which zero is valid.
        let mut info: libc::tcp_info = unsafe { std::mem::zeroed() };
        let (fd, mut length) = (socket.as_raw_fd(), size_of_val(&info) as libc::socklen_t);
        let (value, length) = ((&raw mut info).cast(), &raw mut length);
        // SAFETY: the kernel writes at most `length` bytes, and `value` points to so many.
        let result = unsafe { libc::getsockopt(fd, libc::SOL_TCP, libc::TCP_INFO, value, length) };
        let silence_ms = info.tcpi_last_ack_recv.min(info.tcpi_last_data_recv);
        (result == 0).then(|| Self {
            silence: Duration::from_millis(silence_ms.into()),
            probes: info.tcpi_probes,
            retransmits: info.tcpi_retransmits,
            has_room: info.tcpi_snd_wnd > 0,
        })
    }

    /// Any answer clears the count of probes, but only progress clears that of retransmits. So
    /// those do not count against a peer with no room, which may have answered each of them.
    fn has_vanished(self) -> bool {
        let tries = self.probes.max(if self.has_room { self.retransmits } else { 0 });
        self.silence >= SILENCE_MAX && tries >= TRIES_MIN
    }
}

/// Gives the connection up if its peer has vanished, and returns whether it has. Sends then fail,
/// and receives end after what had arrived, so nothing is left waiting.
pub(super) fn give_up_if_vanished(socket: &Socket) -> bool {
    let has_vanished = Liveness::of(socket).is_some_and(Liveness::has_vanished);
    if has_vanished {
        // Otherwise the kernel would go on trying after the close.
        net::reset_on_close(socket);
        // It fails only if the kernel has given up too.
        let _ = socket.shutdown(Shutdown::Both);
    }
    has_vanished
}

#[cfg(test)]
mod tests {
    use std::net::TcpStream;

    use super::*;

    fn has_vanished(silence_s: u64, probes: u8, retransmits: u8, has_room: bool) -> bool {
        let silence = Duration::from_secs(silence_s);
        Liveness { silence, probes, retransmits, has_room }.has_vanished()
    }

    #[test]
    fn a_peer_that_ignores_data_or_probes_for_long_enough_has_vanished() {
        assert!(has_vanished(105, 0, 9, true) && !has_vanished(104, 0, 9, true));
        assert!(has_vanished(105, 3, 0, false) && !has_vanished(104, 9, 0, false));
    }

    #[test]
    fn a_peer_that_does_not_read_may_be_silent_between_its_probes() {
        assert!(!has_vanished(119, 0, 0, false), "it answered the last probe");
        assert!(!has_vanished(125, 1, 0, false), "a probe is on its way");
        assert!(!has_vanished(250, 2, 0, false), "one was lost, and the next is on its way");
        assert!(!has_vanished(125, 0, 9, false), "it dropped bytes for lack of room");
    }

    #[test]
    fn a_new_connection_has_just_heard_from_a_peer_with_room() {
        let listener = net::listen(([127, 0, 0, 1], 0).into()).unwrap();
        let client = TcpStream::connect(net::local_address(&listener).unwrap()).unwrap();
        for socket in [client.into(), listener.accept().unwrap().0] {
            let liveness = Liveness::of(&socket).unwrap();
            assert!(liveness.has_room && liveness.silence < SILENCE_MAX, "{liveness:?}");
        }
    }
}
