//! The clock that decides whether a peer has missed a deadline. It runs a little behind real time.
//!
//! The event for what a peer did in time may come turns later: the worker may have been stopped or
//! kept off its CPU, sockets queue for a buffer, and from Linux 6.13 the ring serves some 20 of
//! them per call. So a deadline has passed only once the worker has seen all that came before it.

use std::time::Duration;

use crate::time::Moment;

/// A worker that never comes to rest is taken to have seen a moment's events after this much more
/// work. Its timeouts are then late by up to twice as much.
const CATCH_UP_MAX: Duration = Duration::from_millis(100);

/// A longer turn was probably a stop, and counts as only this much work.
const TURN_MAX: Duration = Duration::from_millis(10);

/// Tracks the moment up to which a worker has seen all events.
#[derive(Debug, Default)]
pub struct DeadlineClock {
    seen_until: Moment,
    /// The moment that the worker is catching up with.
    aim: Moment,
    work_since_aim: Duration,
    last_turn: Moment,
}

impl DeadlineClock {
    #[inline]
    pub fn seen_until(&self) -> Moment {
        self.seen_until
    }

    /// Moves the clock on after a turn. It never reaches `now`, since the worker may have been
    /// stopped just before that.
    #[inline]
    pub fn note_turn(&mut self, now: Moment, was_quiet: bool) {
        self.work_since_aim += now.since(self.last_turn).min(TURN_MAX);
        if was_quiet || self.work_since_aim >= CATCH_UP_MAX {
            self.seen_until = if was_quiet { self.last_turn } else { self.aim };
            (self.aim, self.work_since_aim) = (now, Duration::ZERO);
        }
        self.last_turn = now;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(millis: u64) -> Moment {
        Moment::START + Duration::from_millis(millis)
    }

    fn after(turns: impl IntoIterator<Item = (u64, bool)>) -> Moment {
        let mut clock = DeadlineClock::default();
        turns.into_iter().for_each(|(millis, was_quiet)| clock.note_turn(at(millis), was_quiet));
        clock.seen_until()
    }

    #[test]
    fn a_quiet_turn_vouches_only_for_the_time_before_it() {
        assert_eq!(after([(10, false), (5000, true)]), at(10));
        assert_eq!(after([(10, false), (5000, true), (5001, true)]), at(5000));
    }

    #[test]
    fn a_stop_does_not_count_as_time_to_catch_up() {
        assert_eq!(after([(10, true), (5000, true), (9000, false), (9001, false)]), at(10));
    }

    #[test]
    fn a_worker_that_never_rests_lags_by_less_than_200_ms() {
        for end in 200..1000 {
            let lag = at(end).since(after((0..=end).map(|millis| (millis, false))));
            assert!((100..200).contains(&lag.as_millis()), "{lag:?} at {end} ms");
        }
    }
}
