//! TCP as a program on Linux sees it: two buffers each way, a FIN that follows the data, and a
//! reset that does not.

use std::time::Duration;

use super::Stamp;
use super::dice::{Dice, NetworkFault};
use crate::time::Moment;

/// How long keepalive takes to give up on a host that has vanished.
const KEEPALIVE: Duration = Duration::from_secs(120);

/// The two ends of a connection are neighbours.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct EndpointId(pub(super) usize);

impl EndpointId {
    pub fn other(self) -> Self {
        Self(self.0 ^ 1)
    }
}

#[derive(Debug, PartialEq, Eq)]
pub enum ReadResult {
    Bytes(Vec<u8>),
    WouldBlock,
    Ended,
    Failed,
}

/// One socket, as its kernel has it.
#[derive(Debug, Default)]
pub struct Endpoint {
    /// Of each of the two buffers.
    capacity: usize,
    unsent: Vec<u8>,
    unacknowledged: usize,
    unread: Vec<u8>,
    fin: Fin,
    state: State,
    /// The first read or write that reports the error takes it away.
    has_error: bool,
    is_closed: bool,
    times_out_at: Option<Moment>,
    /// The other end's FIN has arrived, after all of its bytes.
    pub has_fin: bool,
    /// How many bytes had arrived, each time that grew.
    pub arrivals: Vec<(Stamp, usize)>,
    pub failed_at: Option<Moment>,
    /// A program has done something that the other end may come to notice.
    pub(super) is_stirred: bool,
}

#[derive(Debug, Default, PartialEq, Eq)]
enum Fin {
    #[default]
    NotYet,
    Queued,
    Sent,
}

#[derive(Debug, Default, PartialEq, Eq)]
enum State {
    #[default]
    Open,
    /// Its reset is on the way.
    Aborting,
    Dead,
}

impl Endpoint {
    pub(super) fn new(capacity: usize) -> Self {
        Self { capacity, ..Self::default() }
    }

    /// What arrived before a reset can still be read.
    pub fn read(&mut self, length_max: usize) -> ReadResult {
        if !self.unread.is_empty() {
            self.is_stirred = true;
            let rest = self.unread.split_off(length_max.min(self.unread.len()));
            ReadResult::Bytes(std::mem::replace(&mut self.unread, rest))
        } else if !self.is_readable() {
            ReadResult::WouldBlock
        } else if !self.has_fin && std::mem::take(&mut self.has_error) {
            ReadResult::Failed
        } else {
            ReadResult::Ended
        }
    }

    /// Returns how many bytes there was room for, or `None` if the connection is gone.
    pub fn write(&mut self, bytes: &[u8]) -> Option<usize> {
        if self.state != State::Open {
            self.has_error = false;
            return None;
        }
        let taken = bytes.len().min(self.room_to_write());
        self.unsent.extend_from_slice(&bytes[..taken]);
        self.is_stirred |= taken > 0;
        Some(taken)
    }

    pub fn shut_down(&mut self) {
        if self.fin == Fin::NotYet {
            self.fin = Fin::Queued;
            self.is_stirred = true;
        }
    }

    /// The kernel goes on sending what it holds, unless there are bytes that nobody will read.
    pub fn close(&mut self) {
        self.is_closed = true;
        if self.unread.is_empty() { self.shut_down() } else { self.reset() }
    }

    /// What was not yet sent is lost.
    pub fn reset(&mut self) {
        if self.state == State::Open {
            self.state = State::Aborting;
            self.is_stirred = true;
        }
    }

    pub fn arrived(&self) -> usize {
        self.arrivals.last().map_or(0, |&(_, total)| total)
    }

    pub(super) fn unread(&self) -> usize {
        self.unread.len()
    }

    /// A FIN counts as a byte, and a reset leaves the number as it was.
    pub(super) fn undelivered(&self) -> usize {
        self.unsent.len() + self.unacknowledged + usize::from(self.fin == Fin::Queued)
    }

    pub(super) fn has_error(&self) -> bool {
        self.has_error
    }

    pub(super) fn is_readable(&self) -> bool {
        !self.unread.is_empty() || self.has_fin || self.state != State::Open
    }

    pub(super) fn is_writable(&self) -> bool {
        self.room_to_write() > 0 || self.state != State::Open
    }

    pub(super) fn times_out_at(&self) -> Option<Moment> {
        self.times_out_at.filter(|_| !self.is_closed && self.state == State::Open)
    }

    /// Its host is gone without a word, which `other` learns only from keepalive.
    pub(super) fn vanish(&mut self, other: &mut Self, now: Moment) {
        self.state = State::Dead;
        other.times_out_at = Some(now + KEEPALIVE);
    }

    /// Moves at most one segment. Returns whether there was anything to do.
    pub(super) fn transmit(&mut self, to: &mut Self, dice: &mut Dice, now: Stamp) -> bool {
        if self.times_out_at.is_some() && self.times_out_at().is_some_and(|due| due <= now.at) {
            return dice.note(NetworkFault::KeepaliveTimeout, self.fail(now.at));
        }
        let window = to.capacity - to.unread.len();
        let has_segment = if self.unsent.is_empty() { self.fin == Fin::Queued } else { window > 0 };
        match (&self.state, &to.state) {
            (State::Open, State::Open) if has_segment || self.unacknowledged > 0 => {
                if !dice.delays() {
                    self.deliver(to, window, dice, now);
                }
            }
            (State::Aborting, _) if dice.delays() => {}
            (State::Aborting, _) => {
                self.state = State::Dead;
                dice.note(NetworkFault::Reset, to.fail(now.at));
            }
            _ => return false,
        }
        true
    }

    /// The acknowledgement of a segment comes with the next call.
    fn deliver(&mut self, to: &mut Self, window: usize, dice: &mut Dice, now: Stamp) {
        self.unacknowledged = 0;
        if self.unsent.is_empty() {
            if self.fin == Fin::Queued {
                (self.fin, self.unacknowledged, to.has_fin) = (Fin::Sent, 1, true);
            }
        } else if dice.note(NetworkFault::DataAfterClose, to.is_closed) {
            to.reset();
        } else if window > 0 {
            let length = dice.cut(window.min(self.unsent.len()));
            to.unread.extend_from_slice(&self.unsent[..length]);
            to.arrivals.push((now, to.arrived() + length));
            self.unsent.drain(..length);
            self.unacknowledged = length;
        }
    }

    /// Returns whether there was still a connection to lose.
    fn fail(&mut self, now: Moment) -> bool {
        let is_over = self.has_fin && self.fin == Fin::Sent && self.unacknowledged == 0;
        let fails = std::mem::replace(&mut self.state, State::Dead) == State::Open && !is_over;
        if fails {
            (self.has_error, self.failed_at) = (true, Some(now));
        }
        fails
    }

    fn room_to_write(&self) -> usize {
        self.capacity.saturating_sub(self.unsent.len() + self.unacknowledged)
    }
}
