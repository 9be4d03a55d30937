//! Which server a client gets, and which one next if that fails.

use std::net::IpAddr;
use std::sync::atomic::Ordering::Relaxed;

use super::group::Upstream;
use super::policy::Balance;
use crate::time::Moment;

/// One client's search for a server of an upstream. It remembers those that have failed it.
#[derive(Debug)]
pub struct ServerSearch {
    /// The client's address. Without it, a source hash falls back to round-robin.
    source: Option<IpAddr>,
    failed: Vec<usize>,
    has_had_last_resort: bool,
}

impl ServerSearch {
    pub fn new(source: Option<IpAddr>) -> Self {
        Self { source, failed: Vec::new(), has_had_last_resort: false }
    }

    /// The server to try: a usable one while there is any, and then one that is down, since it may
    /// be back. A search on which nothing has failed always finds one.
    pub fn next(&mut self, upstream: &Upstream, now: Moment) -> Option<usize> {
        let servers = &upstream.servers;
        if servers.len() == 1 {
            return self.failed.is_empty().then_some(0);
        }
        let (usable, down): (Vec<_>, Vec<_>) = (0..servers.len())
            .filter(|server| !self.failed.contains(server))
            .partition(|&server| servers[server].health.is_usable(now));
        let Some(chosen) = self.balance(upstream, &usable) else {
            return self.last_resort(upstream, &down);
        };
        // One client is enough to find out whether it is back.
        let health = &servers[chosen].health;
        if !health.is_up() {
            health.back_off(now);
        }
        Some(chosen)
    }

    pub fn rule_out(&mut self, server: usize) {
        self.failed.push(server);
    }

    pub fn restart(&mut self) {
        self.failed.clear();
        self.has_had_last_resort = false;
    }

    /// One of the servers that are `down`. If that one fails too, the others are not tried.
    fn last_resort(&mut self, upstream: &Upstream, down: &[usize]) -> Option<usize> {
        if self.has_had_last_resort && !self.failed.is_empty() {
            return None;
        }
        self.has_had_last_resort = true;
        in_turn(upstream, down).next()
    }

    fn balance(&self, upstream: &Upstream, candidates: &[usize]) -> Option<usize> {
        let servers = &upstream.servers;
        match (upstream.policy.balance, self.source) {
            _ if candidates.is_empty() => None,
            (Balance::SourceHash, Some(source)) => {
                candidates.iter().copied().max_by_key(|&it| affinity(source, &servers[it].name))
            }
            (Balance::LeastConnections, _) => {
                in_turn(upstream, candidates).min_by_key(|&it| servers[it].clients())
            }
            (Balance::RoundRobin | Balance::SourceHash, _) => in_turn(upstream, candidates).next(),
        }
    }
}

/// All of `candidates`, beginning one further on with each call.
fn in_turn(upstream: &Upstream, candidates: &[usize]) -> impl Iterator<Item = usize> {
    let first = upstream.choices.fetch_add(1, Relaxed).checked_rem(candidates.len());
    let (earlier, later) = candidates.split_at(first.unwrap_or(0));
    later.iter().chain(earlier).copied()
}

/// Rendezvous hashing: a source goes to the server for which this is highest, so a server that
/// leaves moves only its own clients. The hash is spelled out because every proxy of a fleet, of
/// whatever release, has to agree on it. It is FNV-1a, followed by SplitMix64's finalizer.
fn affinity(source: IpAddr, server: &str) -> u64 {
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
