//! Turns the workers' counters into log lines, since workers never write to the log themselves.

use std::sync::Arc;
use std::time::Duration;

use tracing::{info, warn};

use crate::relay::routing::Routing;
use crate::relay::{Admission, Server, Upstream};
use crate::stats::{CloseReason, Count, Totals, WorkerCounters};
use crate::time::Moment;

/// The first of a kind is told at once. Those that follow are summed up this often.
const INTERVAL: Duration = Duration::from_secs(10);

#[derive(Debug)]
pub struct Warnings {
    workers: Vec<Arc<WorkerCounters>>,
    watched: Vec<Watched>,
    admission: Arc<Admission>,
    failed_connects: Throttle,
    unserved_requests: Throttle,
    order_violations: Throttle,
    refusals: Throttle,
    failed_accepts: Throttle,
    has_told_of_stall: bool,
}

impl Warnings {
    pub fn new(workers: Vec<Arc<WorkerCounters>>, admission: Arc<Admission>) -> Self {
        let throttle = || Throttle { told: vec![0; workers.len()], quiet_until: Moment::START };
        Self {
            failed_connects: throttle(),
            unserved_requests: throttle(),
            order_violations: throttle(),
            refusals: throttle(),
            failed_accepts: throttle(),
            workers,
            watched: Vec::new(),
            admission,
            has_told_of_stall: false,
        }
    }

    pub(super) fn check(&mut self, now: Moment, routing: &Routing, has_stalled_worker: bool) {
        self.tell_counts(now, routing);
        self.follow(routing);
        self.watched.iter_mut().for_each(|server| server.tell_change(now));
        if has_stalled_worker && !self.has_told_of_stall {
            warn!("a worker has stopped making progress");
        }
        self.has_told_of_stall = has_stalled_worker;
    }

    /// On exit, the sums that are not yet due.
    pub(super) fn tell_the_rest(mut self, now: Moment, routing: &Routing) {
        self.tell_counts(now + INTERVAL, routing);
    }

    /// Watches the servers that a reload has added, and forgets those that it has removed.
    fn follow(&mut self, routing: &Routing) {
        let servers =
            || routing.upstreams.iter().flat_map(|upstream| Watched::servers_of(upstream));
        if servers().map(Arc::as_ptr).ne(self.watched.iter().map(|it| Arc::as_ptr(&it.server))) {
            let watch = |server: &Arc<Server>| {
                let kept = self.watched.iter().find(|it| Arc::ptr_eq(&it.server, server)).cloned();
                kept.unwrap_or(Watched {
                    server: Arc::clone(server),
                    is_told_out: false,
                    quiet_until: Moment::START,
                })
            };
            self.watched = servers().map(watch).collect();
        }
    }

    /// The servers that are out and the first one's cause. If none is, this host was short of something.
    fn connect_failure(&self, routing: &Routing, worker: usize) -> String {
        let servers = routing.upstreams.iter().flat_map(|upstream| &upstream.servers);
        let out: Vec<_> = servers.filter(|server| !server.health.is_up()).collect();
        let names: Vec<_> = out.iter().map(|server| server.name.as_str()).collect();
        match out.first() {
            Some(first) => {
                format!("the server {}: {}", names.join(", "), first.health.last_error())
            }
            None => format!("a server: {}", self.workers[worker].last_connect_error()),
        }
    }

    fn tell_counts(&mut self, now: Moment, routing: &Routing) {
        let totals: Vec<_> = self.workers.iter().map(|worker| worker.totals()).collect();

        let failed_connects = totals.iter().map(|Totals { closed, .. }| {
            closed[CloseReason::ConnectFailed] + closed[CloseReason::ConnectTimeout]
        });
        if let Some(News { count, worker }) = self.failed_connects.news(now, failed_connects) {
            warn!(
                clients_closed = count,
                "cannot connect to {}",
                self.connect_failure(routing, worker)
            );
        }

        let unserved = totals.iter().map(|totals| totals.counts[Count::RequestsWithoutServer]);
        if let Some(News { count, worker }) = self.unserved_requests.news(now, unserved) {
            warn!(
                requests_refused = count,
                "cannot connect to {}",
                self.connect_failure(routing, worker)
            );
        }

        let violations = totals.iter().map(|totals| totals.counts[Count::OrderViolations]);
        if let Some(News { count, .. }) = self.order_violations.news(now, violations) {
            warn!(
                connections_closed = count,
                "a server broke --pool-in-order; clients may have got each other's replies"
            );
        }

        let refusals = totals.iter().map(|totals| totals.closed[CloseReason::ConnectionLimit]);
        if let Some(News { count, .. }) = self.refusals.news(now, refusals) {
            warn!(
                clients_refused = count,
                "at the limit of {} connections",
                self.admission.limit()
            );
        }

        let failed_accepts = totals.iter().map(|totals| totals.counts[Count::AcceptFailures]);
        if let Some(News { count, worker }) = self.failed_accepts.news(now, failed_accepts) {
            warn!(
                times = count,
                "cannot accept clients: {}",
                self.workers[worker].last_accept_error()
            );
        }
    }
}

/// A server whose going out and coming back are told.
#[derive(Clone, Debug)]
struct Watched {
    server: Arc<Server>,
    is_told_out: bool,
    quiet_until: Moment,
}

impl Watched {
    /// A lone server that nothing checks is never passed over, so its failed connects say it all.
    fn servers_of(upstream: &Upstream) -> &[Arc<Server>] {
        let is_worth_it = upstream.servers.len() > 1 || upstream.policy.health_interval.is_some();
        if is_worth_it { &upstream.servers } else { &[] }
    }

    fn tell_change(&mut self, now: Moment) {
        let Server { name, health, .. } = &*self.server;
        if self.is_told_out && health.is_up() {
            info!("the server {name} is back");
            self.is_told_out = false;
        } else if !self.is_told_out && !health.is_up() && now >= self.quiet_until {
            warn!("the server {name} is out: {}", health.last_error());
            (self.is_told_out, self.quiet_until) = (true, now + INTERVAL);
        }
    }
}

#[derive(Debug)]
struct Throttle {
    /// Each worker's count when the last line was written.
    told: Vec<u64>,
    quiet_until: Moment,
}

#[derive(Debug, PartialEq, Eq)]
struct News {
    count: u64,
    /// One of the workers that it happened to.
    worker: usize,
}

impl Throttle {
    fn news(&mut self, now: Moment, counts: impl Iterator<Item = u64>) -> Option<News> {
        if now < self.quiet_until {
            return None;
        }
        let mut news = None::<News>;
        for (worker, (told, count)) in self.told.iter_mut().zip(counts).enumerate() {
            if count > *told {
                news.get_or_insert(News { count: 0, worker }).count += count - *told;
                *told = count;
                self.quiet_until = now + INTERVAL;
            }
        }
        news
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_first_is_told_at_once_and_the_rest_are_summed_up() {
        let mut throttle = Throttle { told: vec![0, 0], quiet_until: Moment::START };
        let mut at = |seconds, counts: [u64; 2]| {
            throttle.news(Moment::START + Duration::from_secs(seconds), counts.into_iter())
        };
        assert_eq!(at(1, [0, 0]), None);
        assert_eq!(at(2, [0, 1]), Some(News { count: 1, worker: 1 }));
        assert_eq!(at(11, [5, 9]), None);
        assert_eq!(at(12, [5, 9]), Some(News { count: 13, worker: 0 }));
        assert_eq!(at(60, [5, 9]), None);
    }
}
