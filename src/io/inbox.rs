//! Carries accepted clients from one thread's driver to another's.

use std::os::fd::{FromRawFd, IntoRawFd, RawFd};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;

use socket2::Socket;

/// No client is packed into these bits, since a listener's index has only 16.
const EMPTY: u64 = u64::MAX;

/// An accepted client that belongs to no driver. Dropping it closes the connection.
#[derive(Debug)]
pub struct DetachedClient {
    pub(super) fd: Socket,
    /// The index of the listener that accepted it, which is the same in every driver.
    pub(super) listener: u16,
}

/// A fixed number of slots for clients, which any thread may fill or empty. Each slot is one atomic
/// word, so a thread that stops half way holds up no other, as it would in a ring.
#[derive(Debug)]
pub struct Inbox([AtomicU64; Self::CLIENTS_MAX]);

impl Inbox {
    pub const CLIENTS_MAX: usize = 64;

    /// Gives the client back if every slot is taken.
    pub fn put(&self, client: DetachedClient) -> Result<(), DetachedClient> {
        let bits = u64::from(client.listener) << 32 | client.fd.into_raw_fd() as u64;
        let mut free = self.0.iter().filter(|slot| slot.load(SeqCst) == EMPTY);
        if free.any(|slot| slot.compare_exchange(EMPTY, bits, SeqCst, SeqCst).is_ok()) {
            return Ok(());
        }
        Err(Self::take(&AtomicU64::new(bits)).expect("a client is never `EMPTY`"))
    }

    /// Takes every client that was put in before the call, unless another thread takes it first.
    pub fn take_all(&self) -> impl Iterator<Item = DetachedClient> {
        self.0.iter().filter(|slot| slot.load(SeqCst) != EMPTY).filter_map(Self::take)
    }

    #[expect(unsafe_code, reason = "an atomic can hold a descriptor only as a number")]
    fn take(slot: &AtomicU64) -> Option<DetachedClient> {
        let bits = Some(slot.swap(EMPTY, SeqCst)).filter(|&bits| bits != EMPTY)?;
        // SAFETY: `put` gave up this descriptor, and the swap hands it to one caller alone.
        let fd = unsafe { Socket::from_raw_fd(bits as RawFd) };
        Some(DetachedClient { fd, listener: (bits >> 32) as u16 })
    }
}

impl Default for Inbox {
    fn default() -> Self {
        Self([const { AtomicU64::new(EMPTY) }; Self::CLIENTS_MAX])
    }
}

impl Drop for Inbox {
    fn drop(&mut self) {
        self.take_all().for_each(drop);
    }
}

#[cfg(test)]
impl DetachedClient {
    /// A socket that is connected to nothing.
    pub(crate) fn unconnected(listener: u16) -> Self {
        Self {
            fd: Socket::new(socket2::Domain::UNIX, socket2::Type::STREAM, None).unwrap(),
            listener,
        }
    }
}

#[cfg(test)]
mod tests {
    use std::thread;

    use super::*;

    #[test]
    fn a_full_inbox_gives_the_client_back() {
        let (inbox, slots) = (Inbox::default(), Inbox::CLIENTS_MAX as u16);
        (0..slots).for_each(|index| inbox.put(DetachedClient::unconnected(index)).unwrap());
        let refused = inbox.put(DetachedClient::unconnected(u16::MAX)).unwrap_err();
        assert!(refused.listener == u16::MAX && refused.fd.domain().is_ok());
        assert!(inbox.take_all().map(|client| client.listener).eq(0..slots));
        inbox.put(refused).unwrap();
    }

    #[test]
    fn each_client_is_taken_once_however_threads_race() {
        let inbox = Inbox::default();
        let put_and_take = |thread: u16| {
            let mut taken = Vec::new();
            for index in 2000 * thread..2000 * (thread + 1) {
                inbox.put(DetachedClient::unconnected(index)).unwrap();
                taken.extend(inbox.take_all().map(|client| client.listener));
            }
            taken
        };
        let mut taken = thread::scope(|scope| {
            let threads = [0, 1, 2, 3].map(|thread| scope.spawn(move || put_and_take(thread)));
            threads.map(|thread| thread.join().unwrap()).concat()
        });
        taken.sort_unstable();
        assert!(taken.into_iter().eq(0..8000));
    }
}
