//! Every choice that the network makes, and a record of the faults that came of them.

use enum_map::{Enum, EnumMap};
use fastrand::Rng;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Enum)]
pub enum NetworkFault {
    ShortSend,
    FullSocket,
    CutRead,
    ExhaustedBuffers,
    LateCompletion,
    ChunkAfterPause,
    Reset,
    /// The receive in flight sleeps through a reset that came with its data.
    MissedReset,
    DataAfterClose,
    KeepaliveTimeout,
    FailedSend,
    DroppedBacklog,
    RefusedConnect,
    SilentConnect,
    NoDescriptor,
    FailedAccept,
    QueuedAtStop,
}

/// In percent.
#[derive(Clone, Copy, Debug)]
pub struct Odds {
    /// That a read, a send or a segment carries less than it could.
    pub cut: u8,
    /// That something which could happen in this turn waits for a later one.
    pub delay: u8,
    /// That an accept or a connect finds no descriptor.
    pub no_descriptor: u8,
}

#[derive(Debug)]
pub(super) struct Dice {
    pub rng: Rng,
    pub odds: Odds,
    pub faults: EnumMap<NetworkFault, bool>,
}

impl Dice {
    pub fn chance(&mut self, percent: u8) -> bool {
        percent > 0 && self.rng.u8(..100) < percent
    }

    pub fn delays(&mut self) -> bool {
        self.chance(self.odds.delay)
    }

    /// At least one of `length` bytes, if there are any.
    pub fn cut(&mut self, length: usize) -> usize {
        if length > 1 && self.chance(self.odds.cut) { self.rng.usize(1..length) } else { length }
    }

    /// Returns `has_happened`.
    pub fn note(&mut self, fault: NetworkFault, has_happened: bool) -> bool {
        if has_happened {
            self.faults[fault] = true;
        }
        has_happened
    }
}
