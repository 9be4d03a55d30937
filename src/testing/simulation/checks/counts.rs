//! The counters equal those of a naive model.

use enum_map::EnumMap;
use memchr::memchr_iter;

use crate::relay::Payload;
use crate::relay::inspect::Side;
use crate::stats::Count;
use crate::testing::foo_model;
use crate::testing::simulation::history::{ClientHistory, Pair};
use crate::testing::simulation::world::World;
use crate::wire::{Kind, Line};

pub fn check(histories: &[ClientHistory], world: &World) {
    let mut expected = EnumMap::<Count, u64>::default();
    expected[Count::Connections] = histories.len() as u64;
    expected[Count::AcceptFailures] = world.network.accept_failures;
    expected[Count::ZeroCopySends] = world.network.zero_copy_sends;
    for pair in histories.iter().filter_map(|history| history.pair(world)) {
        count(&pair, &mut expected);
    }
    assert_eq!(world.counters.totals().counts, expected, "the relay's and the model's");
}

fn count(pair: &Pair, counts: &mut EnumMap<Count, u64>) {
    counts[Count::BytesFromClients] += pair.intake(Side::Client).len() as u64;
    counts[Count::BytesFromServers] += pair.intake(Side::Server).len() as u64;
    if pair.payload == Payload::Tcp {
        return;
    }
    let mut unanswered = Vec::new();
    for (from, line) in lines_as_received(pair) {
        let Line::Message { kind, seq } = line else {
            counts[Count::InvalidLines] += 1;
            continue;
        };
        counts[match kind {
            Kind::Req => Count::Requests,
            Kind::Ack => Count::Acks,
            Kind::Nak => Count::Naks,
        }] += 1;
        match (from, kind, seq) {
            (Side::Client, Kind::Req, Some(seq)) => unanswered.push(seq),
            (_, Kind::Req, _) => counts[Count::UntimedRequests] += 1,
            (Side::Server, _, Some(seq)) => {
                if let Some(index) = unanswered.iter().position(|&asked| asked == seq) {
                    unanswered.remove(index);
                }
            }
            _ => {}
        }
    }
    counts[Count::UntimedRequests] += unanswered.len() as u64;
}

/// Both sides' lines, in the order in which the relay was given their last bytes.
fn lines_as_received(pair: &Pair) -> impl Iterator<Item = (Side, Line)> {
    let mut lines = Vec::new();
    for from in Side::BOTH {
        let (intake, receipts) = (pair.intake(from), &pair[from].socket.receipts);
        let ends = memchr_iter(b'\n', intake).map(|end| end + 1).chain([intake.len()]);
        for (line, end) in foo_model::lines(intake).into_iter().zip(ends) {
            let (stamp, _) = receipts[receipts.partition_point(|&(_, total)| total < end)];
            lines.push((stamp, from, line));
        }
    }
    lines.sort_by_key(|&(stamp, ..)| stamp);
    lines.into_iter().map(|(_, from, line)| (from, line))
}
