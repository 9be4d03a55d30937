//! The counters equal the model's, as far as no client's leaving and no drain makes them uncertain.

use enum_map::EnumMap;

use super::{RoutedClient, RoutingCase, RoutingCases};
use crate::stats::{CloseReason, Count, DetectionFailure, HandshakeFailure};
use crate::testing::simulation::door::model::Fate;
use crate::testing::simulation::world::World;

pub(super) fn check(world: &World, stays: &[RoutedClient], cases: &mut RoutingCases) {
    let counters = &world.counters;
    let totals = counters.totals();
    assert_eq!(totals.counts[Count::Connections], stays.len() as u64, "connections");
    assert_eq!(totals.closed.values().sum::<u64>(), stays.len() as u64, "closes");
    if stays.iter().any(|stay| stay.guest.is_fickle || stay.was_drained()) {
        return;
    }
    let too_many = Fate::Undetected(DetectionFailure::TooMany);
    let fate_of = |stay: &RoutedClient| if stay.was_turned_away() { too_many } else { stay.fate };
    let count = |fate| stays.iter().filter(|stay| fate_of(stay) == fate).count() as u64;
    let undetected = EnumMap::from_fn(|failure| count(Fate::Undetected(failure)));
    assert_eq!(EnumMap::from_fn(|failure| counters.detection_failures(failure)), undetected);
    let handshakes = EnumMap::from_fn(|it: HandshakeFailure| counters.handshake_failures(it));
    assert_eq!(handshakes.values().sum::<u64>(), count(Fate::HandshakeFailed), "handshakes");
    assert_eq!(totals.closed[CloseReason::HandshakeFailed], count(Fate::HandshakeFailed));
    assert_eq!(totals.closed[CloseReason::DetectionFailed], undetected.values().sum::<u64>());
    assert_eq!(totals.closed[CloseReason::ClosedByRoute], count(Fate::ClosedByRoute));
    if count(too_many) > 0 {
        return;
    }
    for (index, plan) in world.scenario.door.iter().flat_map(|door| &door.plans).enumerate() {
        for (number, report) in plan.routing.route_reports().enumerate() {
            let took_it = |it: &&RoutedClient| it.plan == index && it.way.routes.contains(&number);
            let expected = stays.iter().filter(took_it).count() as u64;
            assert_eq!(report.connections_total, expected, "route {number} of plan {index}");
        }
    }
    let is_served =
        |it: &&RoutedClient| matches!(it.fate, Fate::Upstream(_) | Fate::Echo | Fate::Discard);
    let served = || stays.iter().filter(is_served);
    if served().all(RoutedClient::is_whole) {
        let bytes: usize = served().map(|stay| stay.peer.written.len()).sum();
        let foo = served().filter(|stay| stay.is_foo());
        let requests: usize = foo.map(|stay| stay.tagged(&stay.peer.written).len()).sum();
        let counted = |count| totals.counts[count] as usize;
        assert_eq!(counted(Count::BytesFromClients), bytes, "bytes from clients");
        assert_eq!(counted(Count::Requests), requests, "requests");
        assert_eq!(counted(Count::Acks) + counted(Count::Naks), requests, "replies");
        cases[RoutingCase::ExactCounts] = true;
    }
}
