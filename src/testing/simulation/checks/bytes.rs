//! What arrives is what was sent: all of it, unless something that the manual names cut it short.

use super::endings::{PROMPTLY, Timeouts, last_activity};
use super::{Case, Cases};
use crate::relay::Payload;
use crate::relay::inspect::Side;
use crate::testing::foo_model;
use crate::testing::simulation::history::Pair;
use crate::testing::simulation::world::World;
use crate::wire::{Kind, Line};

pub fn check(pair: &Pair, world: &World, cases: &mut Cases) {
    let timeouts = Timeouts::of(pair, world);
    for from in Side::BOTH {
        nothing_is_changed(pair, from);
        if !timeouts.any() && !pair[from.other()].peer.has_left {
            nothing_is_lost(pair, from, cases);
        }
    }
    let is_sound = !pair.client.peer.has_left && !pair.server.peer.has_left;
    if is_sound && pair.drained().is_some() && pair.server.peer.answers.is_some() {
        the_drain_waits_for_what_is_owed(pair, timeouts, cases);
    }
}

/// This holds whatever went wrong.
fn nothing_is_changed(pair: &Pair, from: Side) {
    let (intake, to) = (pair.intake(from), pair[from.other()]);
    let received = &to.peer.received;
    if !intake.starts_with(received) {
        let at = intake.iter().zip(received).take_while(|(sent, got)| sent == got).count();
        let [sent, got] =
            [intake, received].map(|all| all[at..all.len().min(at + 40)].escape_ascii());
        panic!("from byte {at} of the {from:?}'s stream, \"{got}\" arrived for \"{sent}\"");
    }
    if to.far.has_fin {
        let arrived = to.far.arrived();
        assert_eq!(arrived, intake.len(), "the {from:?}'s stream was cut, and ended as if whole");
        assert!(!pair.is_cut(from), "the {from:?}'s stream broke off, and ended as if whole");
    }
}

/// The receiver stayed to the end, and no time ran out.
fn nothing_is_lost(pair: &Pair, from: Side, cases: &mut Cases) {
    let (source, to) = (pair[from], pair[from.other()]);
    let is_drained = pair.drained().is_some();
    let owed = match from {
        // A drain closes the server as soon as it owes nothing, whatever it has yet to read or say.
        Side::Client if is_drained => return,
        Side::Server if is_drained => pair.intake(from).len(),
        _ if source.peer.has_left => source.near.arrived(),
        _ => source.peer.written.len(),
    };
    assert_eq!(to.peer.received.len(), owed, "how many of the {from:?}'s bytes arrived");
    if pair.is_cut(from) {
        cases[Case::ResetAfterAll] |= owed > 0;
    } else {
        assert!(to.far.has_fin, "the {from:?}'s stream ended with a reset");
        cases[Case::OrderlyDespiteFailure] |=
            pair.payload == Payload::Tcp && source.socket.failed.is_some();
    }
    if !is_drained && !source.peer.has_left {
        assert!(source.far.failed_at.is_none(), "the {from:?} was reset for no fault");
        cases[Case::FaultlessConnection] |= owed > 0;
    }
    cases[Case::WholeDespiteStall] |= owed > 0 && to.peer.has_stalled;
    cases[Case::WholeDespiteOthersExit] |= owed > 0 && source.peer.has_left;
}

/// And for nothing else. The server is one that answers every request.
fn the_drain_waits_for_what_is_owed(pair: &Pair, timeouts: Timeouts, cases: &mut Cases) {
    let (due, received) = (pair.due(Side::Client), &pair.client.peer.received);
    let asked = seqs(due, |kind| kind == Kind::Req);
    let answered = seqs(received, |kind| kind != Kind::Req);
    if !timeouts.any() {
        assert_eq!(answered, asked, "the Seqs that were answered in the drain");
        cases[Case::AnsweredInDrain] |= !asked.is_empty();
        cases[Case::CutOffByDrain] |= due.len() < pair.client.peer.written.len();
    } else if timeouts.drain {
        let is_served = answered == asked
            && !foo_model::ends_inside_message(due)
            && pair.server.peer.received == due
            && pair.server.peer.written == *received
            && pair.client.far.arrivals.iter().all(|(stamp, _)| *stamp < pair.closed());
        let waited = pair.closed().at.since(last_activity(pair));
        assert!(!is_served || waited < PROMPTLY, "the drain waited {waited:?} for nothing");
    }
}

/// Sorted, and without the 0 that answers a line which is no request.
fn seqs(stream: &[u8], is_wanted: fn(Kind) -> bool) -> Vec<Option<i64>> {
    let seq_of = |line| match line {
        Line::Message { kind, seq } if is_wanted(kind) && seq != Some(0) => Some(seq),
        _ => None,
    };
    let mut seqs: Vec<_> = foo_model::lines(stream).into_iter().filter_map(seq_of).collect();
    seqs.sort_unstable();
    seqs
}
