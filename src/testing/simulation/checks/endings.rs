//! Every connection ends for a cause, in good time, and is counted under that cause.

use std::net::SocketAddr;
use std::time::Duration;

use enum_map::EnumMap;

use super::servers::{SURVEY_PERIOD, is_socket_of, may_be_stalled};
use super::{Case, Cases};
use crate::io::Errno;
use crate::relay::inspect::{LINGER, Side};
use crate::stats::CloseReason;
use crate::testing::network::Socket;
use crate::testing::simulation::history::{ClientHistory, Pair};
use crate::testing::simulation::world::World;
use crate::time::Moment;

/// Room for a few late turns, and for a closing socket's next check.
pub const PROMPTLY: Duration = Duration::from_millis(80);

/// How long the relay may take to learn what no event tells.
const PROBE_PERIOD: Duration = Duration::from_secs(2);

/// Which timeouts had the right to cut a connection, judged by what really moved and when.
#[derive(Clone, Copy)]
pub struct Timeouts {
    pub idle: bool,
    pub linger: bool,
    pub drain: bool,
    /// The client had ended its stream, its server had stalled, and a new client had just come.
    pub eviction: bool,
    /// It was closed for the memory budget, whose right to that is checked as it happens.
    pub budget: bool,
}

impl Timeouts {
    pub fn of(pair: &Pair, world: &World) -> Self {
        let closed = pair.closed().at;
        let parties = [pair.client, pair.server];
        let opened = pair.server.opened().at;
        let sends = parties.iter().filter_map(|party| Some(party.socket.last_sent?.at));
        let deliveries = parties.iter().filter_map(|party| {
            party
                .far
                .arrivals
                .iter()
                .map(|(stamp, _)| stamp.at)
                .rfind(|&at| at + PROMPTLY / 8 < closed)
        });
        let since_send = closed.since(sends.fold(opened, Moment::max));
        let since_delivery = closed.since(deliveries.fold(opened, Moment::max));
        // The relay sees a delivery only at a probe, and the first comes halfway at the latest.
        let is_quiet_for = |limit| since_send >= limit && since_delivery >= limit / 3;
        let has_failed = parties.iter().any(|party| party.socket.failed.is_some());
        Self {
            idle: !has_failed && world.scenario.settings.idle_timeout.is_some_and(is_quiet_for),
            linger: has_failed && is_quiet_for(LINGER) && is_survivor_behind(pair, closed),
            drain: drain_deadline(world).is_some_and(|deadline| deadline <= closed),
            eviction: is_evictable(pair, closed, world) && has_newcomer(closed, world),
            budget: world.memory.has_closed(pair.client.socket.endpoint),
        }
    }

    pub fn any(self) -> bool {
        self.idle || self.linger || self.drain || self.eviction || self.budget
    }
}

/// The relay counts reasons and not whose they were, so each count has a least and a most.
pub fn check(histories: &[ClientHistory], world: &World, cases: &mut Cases) {
    let (mut least, mut most) = <(EnumMap<CloseReason, u64>, EnumMap<CloseReason, u64>)>::default();
    for (index, history) in histories.iter().enumerate() {
        let accepted = history.client.opened();
        let is_inside =
            |earlier: &&ClientHistory| !earlier.attempts.is_empty() && earlier.closed() > accepted;
        let is_full =
            histories[..index].iter().filter(is_inside).count() >= world.scenario.connections_max;
        let is_refused = history.attempts.is_empty();
        let could_make_room = |earlier: &ClientHistory| {
            let is_recent = earlier.closed().at + SURVEY_PERIOD > accepted.at;
            is_recent && earlier.pair(world).is_some_and(|it| is_evictable(&it, accepted.at, world))
        };
        let has_taken_a_place =
            is_full && !is_refused && histories[..index].iter().any(could_make_room);
        assert_eq!(is_refused || has_taken_a_place, is_full, "whether client {index} was refused");
        let causes = match history.pair(world) {
            Some(pair) => causes_of_pair(&pair, world, cases),
            None if is_refused => vec![CloseReason::ConnectionLimit],
            None => causes_without_server(history, world),
        };
        assert!(!causes.is_empty(), "client {index} was closed without a cause");
        for &cause in &causes {
            most[cause] += 1;
            least[cause] += u64::from(causes.len() == 1);
        }
        let is_late = drain_deadline(world).is_some_and(|end| history.closed().at > end + PROMPTLY);
        assert!(!is_late, "client {index} outlasted the drain");
        let has_one_server = world.scenario.settings.routing.upstreams[0].servers.len() == 1;
        cases[if has_one_server { Case::SecondAddress } else { Case::SecondServer }] |= history
            .server
            .is_some_and(|server| server.socket.dialled != history.attempts[0].dialled);
    }
    let closed = world.counters.totals().closed;
    cases[Case::RoomMade] = closed[CloseReason::Evicted] > 0;
    assert_eq!(closed.values().sum::<u64>(), histories.len() as u64, "closes in all");
    for (reason, count) in closed {
        let range = least[reason]..=most[reason];
        assert!(range.contains(&count), "{count} closed as {reason:?}, and not {range:?}");
    }
}

/// When the relay last got an event of either socket, or a byte last reached a peer before the close.
pub fn last_activity(pair: &Pair) -> Moment {
    let stamps = [pair.client, pair.server].into_iter().flat_map(|party| {
        let delivery = party.far.arrivals.iter().rfind(|(stamp, _)| *stamp < pair.closed());
        let totals = [party.socket.receipts.last(), delivery].map(|last| last.map(|&(at, _)| at));
        totals.into_iter().chain([party.socket.last_sent, party.socket.ended, party.socket.opened])
    });
    stamps.flatten().chain(pair.drained()).max().expect("both were opened").at
}

fn causes_without_server(history: &ClientHistory, world: &World) -> Vec<CloseReason> {
    let upstream = &world.scenario.settings.routing.upstreams[0];
    let closed = history.closed().at;
    let waited = closed.since(history.client.opened().at);
    assert!(
        waited < upstream.policy.connect_timeout * upstream.servers.len() as u32 + PROMPTLY,
        "a client waited {waited:?} for a server"
    );
    let was_tried = |address| {
        let mut attempts = history.attempts.iter();
        attempts.any(|it| it.dialled == Some(address) && it.connect_error != Some(Errno::MFILE))
    };
    let errors = || history.attempts.iter().map(|attempt| attempt.connect_error);
    // A server may be passed over for what it did to an earlier client.
    let is_ruled_out = |address| was_tried(address) || has_failed_before(address, history, world);
    let is_out_of_addresses =
        world.scenario.conditions.hosts.iter().map(|host| host.address).all(is_ruled_out)
            && errors().next_back() == Some(Some(Errno::CONNREFUSED));
    let is_hopeless =
        is_out_of_addresses || waited + PROMPTLY / 4 >= upstream.policy.connect_timeout;
    those_that_hold([
        (CloseReason::ConnectFailed, is_hopeless && errors().any(|error| error.is_some())),
        (CloseReason::ConnectTimeout, is_hopeless && errors().any(|error| error.is_none())),
        (CloseReason::DrainTimeout, drain_deadline(world).is_some_and(|end| end <= closed)),
    ])
}

fn has_failed_before(address: SocketAddr, history: &ClientHistory, world: &World) -> bool {
    let mut attempts = world.network.sockets.iter().filter(|it| it.dialled == Some(address));
    let has_failed =
        |it: &Socket| it.opened.is_none() || (it.ended.is_some() && it.receipts.is_empty());
    world.scenario.settings.routing.upstreams[0].servers.len() > 1
        && attempts.any(|it| has_failed(it) && it.ended.or(it.closed) <= Some(history.closed()))
}

fn causes_of_pair(pair: &Pair, world: &World, cases: &mut Cases) -> Vec<CloseReason> {
    it_is_not_kept_too_long(pair, world);
    let timeouts = Timeouts::of(pair, world);
    cases[Case::SurvivorGivenUp] |= timeouts.linger;
    let [client, server] = [pair.client.socket, pair.server.socket];
    let failures =
        Side::BOTH.into_iter().filter_map(|side| Some((pair[side].socket.failed?, side)));
    let first_to_fail = failures.filter(|(at, _)| *at < pair.parted()).min_by_key(|&(at, _)| at);
    let first_to_fail = first_to_fail.map(|(_, side)| side);
    let is_orderly = first_to_fail.is_none() && client.ended.is_some() && server.ended.is_some();
    those_that_hold([
        (CloseReason::ClientClosed, is_orderly && client.ended < server.ended),
        (CloseReason::ServerClosed, is_orderly && server.ended < client.ended),
        (CloseReason::ClientError, first_to_fail == Some(Side::Client)),
        (CloseReason::ServerError, first_to_fail == Some(Side::Server)),
        (CloseReason::IdleTimeout, timeouts.idle),
        (CloseReason::Drained, first_to_fail.is_none() && pair.drained().is_some()),
        (CloseReason::DrainTimeout, timeouts.drain),
        (CloseReason::Evicted, timeouts.eviction),
        (CloseReason::BufferLimit, timeouts.budget),
    ])
}

fn it_is_not_kept_too_long(pair: &Pair, world: &World) {
    for side in Side::BOTH {
        let party = pair[side];
        if let (Some(failed_at), Some(_)) = (party.near.failed_at, party.socket.ended) {
            // Only a quiet connection is probed.
            let kept = party.closed().at.since(failed_at.max(last_activity(pair)));
            assert!(kept < PROBE_PERIOD + PROMPTLY, "the dead {side:?} was kept for {kept:?}");
        }
    }
    let failures = Side::BOTH.map(|side| pair[side].socket.failed.map(|stamp| stamp.at));
    let (limit, since) = match failures.into_iter().flatten().max() {
        Some(failed_at) => (Some(LINGER), last_activity(pair).max(failed_at)),
        None if pair.drained().is_some() => return,
        None => (world.scenario.settings.idle_timeout, last_activity(pair)),
    };
    let quiet = pair.closed().at.since(since);
    let is_late = limit.is_some_and(|limit| quiet > limit + PROBE_PERIOD.min(limit) + PROMPTLY);
    assert!(!is_late, "a connection was kept through {quiet:?} of silence");
}

/// Whether a side that had not failed was still to get some of its bytes, or its FIN.
fn is_survivor_behind(pair: &Pair, closed: Moment) -> bool {
    Side::BOTH.into_iter().any(|to| {
        let arrivals = pair[to].far.arrivals.iter();
        let arrived = arrivals.rev().find(|(stamp, _)| stamp.at + PROMPTLY < closed);
        let is_behind = arrived.map_or(0, |&(_, total)| total) < pair.intake(to.other()).len();
        pair[to].socket.failed.is_none() && (is_behind || pair[to].peer.has_left)
    })
}

fn is_evictable(pair: &Pair, at: Moment, world: &World) -> bool {
    let mut servers = world.scenario.settings.routing.upstreams[0].servers.iter();
    pair.client.socket.ended.is_some_and(|ended| ended.at <= at)
        && servers.any(|it| is_socket_of(it, pair.server.socket) && may_be_stalled(it, at, world))
}

fn has_newcomer(at: Moment, world: &World) -> bool {
    let clients = world.network.sockets.iter().filter(|socket| socket.dialled.is_none());
    clients
        .filter_map(|client| client.opened)
        .any(|it| it.at <= at && at.since(it.at) < SURVEY_PERIOD)
}

fn drain_deadline(world: &World) -> Option<Moment> {
    Some(world.network.stopped_accepting?.at + world.scenario.settings.drain_timeout)
}

fn those_that_hold<const N: usize>(causes: [(CloseReason, bool); N]) -> Vec<CloseReason> {
    causes.into_iter().filter_map(|(cause, holds)| holds.then_some(cause)).collect()
}
