//! When a socket is read, and into what.
//!
//! Small reads come from a multishot receive. A stream would take every buffer that way, and all
//! would be cold before the first is sent. So a stream is only watched. When it has bytes it joins a
//! queue, and at the head of the queue it gets one receive, which does not wait.

use super::buffers::SizeClass;
use crate::io::SocketEvent;

/// After so many reads in a row that a small buffer would have held, a stream is over.
const SMALL_READS_TO_LEAVE_BULK: u8 = 16;

#[derive(Debug, Default)]
pub struct Input {
    pub is_wanted: bool,
    pub state: InputState,
    pub class: SizeClass,
    small_reads: u8,
    /// As far as is known, the last receive left nothing in the socket.
    pub is_empty: bool,
    /// The connection is known to be lost, so an end that a receive finds is not an orderly one.
    pub is_cut: bool,
    /// The watch has fired since the last receive of a stream was submitted.
    has_fired: bool,
    hint: EmptyHint,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum InputState {
    #[default]
    Open,
    /// The receive in flight is to be replaced.
    Stale,
    /// A stream waits for its watch to fire.
    AwaitBytes,
    /// A stream has more to read, and is queued when the next turn begins.
    AwaitTurn,
    /// It is queued for a buffer.
    AwaitBuffer,
    /// It is queued for a peek, which takes the place of a receive.
    AwaitPeek,
    Over,
}

/// Whether to believe the kernel when it says that a receive left nothing behind. Where it is not
/// believed, a stream is read until a receive finds nothing, since a watch fires only for what is new.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
enum EmptyHint {
    /// The socket has never been a stream.
    #[default]
    Unknown,
    Reliable,
    /// The peer has hung up, and a reset does not count as something left. Or it is a Unix socket,
    /// for which older kernels say anything.
    Unreliable,
}

impl Input {
    #[inline]
    pub fn needs_receive(&self) -> bool {
        self.is_wanted && self.state == InputState::Open
    }

    #[inline]
    pub fn needs_watch(&self) -> bool {
        self.class == SizeClass::Bulk && self.is_wanted && self.state != InputState::Over
    }

    /// Picks the class of buffer for the reads that follow this one. Returns whether it changed.
    #[inline]
    pub fn note_read(&mut self, bytes: usize, has_left_bytes: bool) -> bool {
        let before = self.class;
        if bytes >= SizeClass::Small.buffer_bytes() {
            self.class = SizeClass::Bulk;
            self.small_reads = 0;
        } else if self.class == SizeClass::Bulk {
            self.small_reads += 1;
            if self.small_reads == SMALL_READS_TO_LEAVE_BULK {
                self.class = SizeClass::Small;
            }
        }
        self.is_empty =
            !has_left_bytes && (self.class == SizeClass::Small || self.hint == EmptyHint::Reliable);
        self.class != before
    }

    pub fn note_peek(&mut self, has_left_bytes: bool) {
        self.is_empty = !has_left_bytes && self.hint == EmptyHint::Reliable;
    }

    /// Notes the end of the stream, and returns what to tell of it.
    pub fn end(&mut self, has_failed: bool) -> SocketEvent {
        self.state = InputState::Over;
        if has_failed || self.is_cut { SocketEvent::ReceiveFailed } else { SocketEvent::Ended }
    }

    /// Call it when the class changes. It asks `is_tcp` only the first time.
    pub fn learn_kind(&mut self, is_tcp: impl FnOnce() -> bool) {
        if self.hint == EmptyHint::Unknown {
            self.hint = if is_tcp() { EmptyHint::Reliable } else { EmptyHint::Unreliable };
        }
    }

    /// The receive that is about to be submitted finds all that the watch has told of.
    #[inline]
    pub fn note_submission(&mut self) {
        self.has_fired = false;
    }

    /// Returns whether the socket has to join the queue.
    #[inline]
    pub fn note_watch(&mut self, has_hung_up: bool) -> bool {
        self.has_fired = true;
        if has_hung_up {
            self.hint = EmptyHint::Unreliable;
        }
        self.state == InputState::AwaitBytes
    }

    /// A receive has ended, and the stream has not. Returns whether to queue the socket.
    #[inline]
    pub fn note_end_of_receive(&mut self) -> bool {
        self.state = match self.class {
            SizeClass::Small => InputState::Open,
            SizeClass::Bulk => InputState::AwaitBytes,
        };
        self.class == SizeClass::Bulk && (self.has_fired || !self.is_empty)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn stream(is_tcp: bool) -> Input {
        let mut input = Input::default();
        assert!(input.note_read(SizeClass::Small.buffer_bytes(), true));
        input.learn_kind(|| is_tcp);
        input
    }

    /// After a receive that is said to have left nothing.
    fn is_read_again(input: &mut Input, meanwhile: impl FnOnce(&mut Input)) -> bool {
        input.state = InputState::Open;
        input.note_submission();
        meanwhile(input);
        input.note_read(5000, false);
        input.note_end_of_receive()
    }

    #[test]
    fn a_stream_that_is_dry_waits_for_its_watch() {
        let mut input = stream(true);
        assert!(!is_read_again(&mut input, |_| {}));
        assert!(input.note_watch(false));
    }

    #[test]
    fn bytes_that_come_during_a_receive_get_another() {
        assert!(is_read_again(&mut stream(true), |input| assert!(!input.note_watch(false))));
    }

    #[test]
    fn a_unix_socket_is_read_until_it_has_nothing() {
        assert!(is_read_again(&mut stream(false), |_| {}));
    }

    #[test]
    fn after_a_hang_up_a_stream_is_read_to_its_end() {
        let mut input = stream(true);
        input.note_watch(true);
        input.learn_kind(|| true);
        assert!(is_read_again(&mut input, |_| {}));
    }
}
