//! Which server a client gets, and which one next if that fails.

use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::group::Upstream;
use super::member::Member;
use super::policy::Balance;
use super::server::Server;
use crate::stats::ServerState;
use crate::time::Moment;

/// One client's search for a server of an upstream. It remembers those that have failed it.
#[derive(Debug)]
pub struct ServerSearch {
    /// The client's address. Without it, a source hash falls back to round-robin.
    source: Option<IpAddr>,
    failed: Vec<Arc<Server>>,
    has_had_last_resort: bool,
}

impl ServerSearch {
    pub fn new(source: Option<IpAddr>) -> Self {
        Self { source, failed: Vec::new(), has_had_last_resort: false }
    }

    /// The server to try: one that is up or due for a retry while there is any, then one that is
    /// stalled, and then one that is down, since it may be back. A search on which nothing has
    /// failed always finds one.
    pub fn next<'a>(&mut self, upstream: &'a Upstream, now: Moment) -> Option<&'a Arc<Server>> {
        let has_failed =
            |member: &Member| self.failed.iter().any(|it| Arc::ptr_eq(it, &member.server));
        if let [only] = &upstream.servers[..] {
            return (!has_failed(only)).then_some(&only.server);
        }
        let (mut usable, mut stalled, mut down) = (Vec::new(), Vec::new(), Vec::new());
        for member in upstream.in_service().filter(|member| !has_failed(member)) {
            match member.state(now) {
                ServerState::Down => down.push(member),
                ServerState::Stalled => stalled.push(member),
                _ => usable.push(member),
            }
        }
        let Some(chosen) = self.balance(upstream, usable) else {
            let chosen =
                self.balance(upstream, stalled).or_else(|| self.last_resort(upstream, &down));
            return chosen.map(|member| &member.server);
        };
        // One client is enough to find out whether it is back.
        if !chosen.health.is_up() {
            chosen.health.back_off(now);
        }
        Some(&chosen.server)
    }

    pub fn rule_out(&mut self, server: &Arc<Server>) {
        self.failed.push(Arc::clone(server));
    }

    pub fn restart(&mut self) {
        self.failed.clear();
        self.has_had_last_resort = false;
    }

    /// One of the servers that are `down`. If that one fails too, the others are not tried.
    fn last_resort<'a>(&mut self, upstream: &Upstream, down: &[&'a Member]) -> Option<&'a Member> {
        if self.has_had_last_resort && !self.failed.is_empty() {
            return None;
        }
        self.has_had_last_resort = true;
        in_turn(upstream, down).map(|index| down[index])
    }

    fn balance<'a>(&self, upstream: &Upstream, candidates: Vec<&'a Member>) -> Option<&'a Member> {
        match (upstream.policy.balance, self.source) {
            (Balance::SourceHash, Some(source)) => {
                let scored = candidates.into_iter().map(|it| (affinity(source, it), it));
                scored.max_by(|(one, _), (other, _)| one.total_cmp(other)).map(|(_, it)| it)
            }
            (Balance::LeastConnections, _) => least_loaded(upstream, &candidates),
            (Balance::RoundRobin | Balance::SourceHash, _) => {
                in_turn(upstream, &candidates).map(|index| candidates[index])
            }
        }
    }
}

/// The one with the fewest clients for its weight. Of equals, it is the first from whose turn it is.
fn least_loaded<'a>(upstream: &Upstream, candidates: &[&'a Member]) -> Option<&'a Member> {
    let (earlier, later) = candidates.split_at(in_turn(upstream, candidates)?);
    let load = |member: &Member| member.clients() as f64 / f64::from(member.weight);
    let loads = later.iter().chain(earlier).map(|&member| (load(member), member));
    loads.min_by(|(one, _), (other, _)| one.total_cmp(other)).map(|(_, member)| member)
}

/// Weighted round-robin. A round has as many turns as all weights together. The first candidate
/// takes its turns at even distances, the second does the same among those that are left, and so on.
fn in_turn(upstream: &Upstream, candidates: &[&Member]) -> Option<usize> {
    let mut turns: u64 = candidates.iter().map(|member| u64::from(member.weight)).sum();
    if turns == 0 {
        return None;
    }
    let mut turn = upstream.choices.fetch_add(1, Relaxed) % turns;
    candidates.iter().position(|member| {
        let weight = u64::from(member.weight);
        let [before, after] = [turn, turn + 1].map(|turn| (turn * weight).div_ceil(turns));
        (turn, turns) = (turn - before, turns - weight);
        after > before
    })
}

/// Weighted rendezvous hashing: a source goes to the server for which this is highest, so a server
/// that leaves moves only its own clients. Among equal weights, the highest hash wins.
fn affinity(source: IpAddr, member: &Member) -> f64 {
    let share = ((hash(source, &member.label) >> 12) as f64 + 0.5) / (1_u64 << 52) as f64;
    f64::from(member.weight) / -share.ln()
}

/// The hash is spelled out because every proxy of a fleet, of whatever release, has to agree on it.
/// It is FNV-1a, followed by SplitMix64's finalizer.
fn hash(source: IpAddr, server: &str) -> u64 {
    let source = match source {
        IpAddr::V4(ip) => ip.to_ipv6_mapped(),
        IpAddr::V6(ip) => ip,
    };
    let bytes = source.octets().into_iter().chain(server.bytes());
    let hash = bytes.fold(0xcbf2_9ce4_8422_2325_u64, |hash, byte| {
        (hash ^ u64::from(byte)).wrapping_mul(0x0100_0000_01b3)
    });
    let hash = (hash ^ (hash >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    let hash = (hash ^ (hash >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
    hash ^ (hash >> 31)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::relay::upstream::{Lease, Policy};

    fn upstream(balance: Balance, weights: &[u16]) -> Upstream {
        let member = |(&weight, port): (&u16, u16)| {
            let address = std::net::SocketAddr::from(([192, 0, 2, 1], port));
            Member::new(Arc::new(Server::new(port.to_string(), vec![address.into()], 1)), weight)
        };
        let members = weights.iter().zip(0..).map(member).collect();
        Upstream::new("test".into(), members, Policy { balance, ..Policy::default() }, None)
    }

    /// The server of each of so many clients, which come from different addresses and stay.
    fn choices(upstream: &Upstream, clients: u32) -> Vec<usize> {
        let lease = |client: u32| {
            let mut search = ServerSearch::new(Some(IpAddr::V4(client.into())));
            Lease::new(search.next(upstream, Moment::START).unwrap(), 0)
        };
        let leases: Vec<_> = (0..clients).map(lease).collect();
        leases.iter().map(|lease| lease.server.name.parse().unwrap()).collect()
    }

    fn shares<const N: usize>(choices: &[usize]) -> [usize; N] {
        std::array::from_fn(|server| choices.iter().filter(|&&it| it == server).count())
    }

    #[test]
    fn round_robin_is_exact_in_every_round_and_spreads_each_servers_turns() {
        let chosen = choices(&upstream(Balance::RoundRobin, &[5, 0, 2, 1]), 40);
        assert!(chosen.windows(8).all(|round| shares(round) == [5, 0, 2, 1]), "{chosen:?}");
        assert_eq!(choices(&upstream(Balance::RoundRobin, &[100; 3]), 6), [0, 1, 2, 0, 1, 2]);
    }

    #[test]
    fn least_connections_keeps_the_clients_in_proportion_even_if_none_stays() {
        let upstream = upstream(Balance::LeastConnections, &[3, 0, 1]);
        assert_eq!(shares(&choices(&upstream, 40)), [30, 0, 10]);
        let one_by_one: Vec<_> = (0..40).flat_map(|_| choices(&upstream, 1)).collect();
        assert_eq!(shares(&one_by_one), [30, 0, 10]);
    }

    #[test]
    fn a_source_hash_follows_the_weights_and_moves_clients_only_to_a_server_that_gains() {
        let [even, uneven] = [[1, 1, 0], [3, 1, 0]].map(|it| upstream(Balance::SourceHash, &it));
        let (before, after) = (choices(&even, 4000), choices(&uneven, 4000));
        assert!(matches!(shares(&after), [2900..3100, _, 0]), "{:?}", shares::<3>(&after));
        assert!(before.iter().zip(&after).all(|(before, after)| after <= before));
    }

    #[test]
    fn with_equal_weights_a_source_gets_the_server_with_the_highest_hash() {
        let by_hash = |client: u32| {
            (0..5).max_by_key(|server: &usize| hash(IpAddr::V4(client.into()), &server.to_string()))
        };
        let expected: Vec<_> = (0..1000).filter_map(by_hash).collect();
        assert_eq!(choices(&upstream(Balance::SourceHash, &[7; 5]), 1000), expected);
    }
}
