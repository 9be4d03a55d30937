//! Shared server connections: all of a worker's clients of one upstream, on a few sockets.
//!
//! | Term | What it is |
//! |---|---|
//! | seat | A client, as the pool knows it |
//! | link | A shared connection |
//! | lane | The links to one server, and the seats that wait for them |
//! | flight | A request that a link has taken, until its reply comes |
//!
//! ```text
//! client ─► Intake::receive ─► Pool::submit ─► Lane::submit ─► Link::send ─────► server
//!              │ held               ▲             │ the Seq is taken, or there is no room
//!              ▼                    │             ▼
//!           Intake::serve_held ─────┘ ◄─ woken ─ Queues
//!
//! client ◄─ Seats::answer ◄─ Flights::take ◄─ Link::receive ◄─ Lane::handle_event ◄─ server
//! ```
//!
//! The pool never calls a client's phase. It writes replies straight to the socket, and lists the
//! clients that can go on, which the relay wakes once it has handled all events of the turn.

mod client;
mod connection;
mod held_lines;
mod in_flight;
pub mod intake;
mod server_pool;
mod table;
mod wait_queue;

use std::sync::Arc;
use std::time::Duration;

use self::client::{ClientId, PooledClients};
use self::server_pool::ServerPool;
pub use self::table::Pools;
use super::upstream::{PoolPolicy, SERVERS_MAX, Upstream};
use crate::io::{Chunk, Owner, SocketEvent};
use crate::layers::{FIRST_RESERVED_OWNER, Layering};
use crate::stats::WorkerCounters;
use crate::time::Moment;

/// For each worker and server.
pub const POOL_CONNECTIONS_MAX: usize = 1024;

/// A review visits every flight, so those that time out close together share one.
const REVIEW_INTERVAL_MIN: Duration = Duration::from_millis(10);

#[derive(Debug)]
pub struct UpstreamPool {
    upstream: Arc<Upstream>,
    /// One for each server.
    lanes: Vec<ServerPool>,
    pub common: PoolState,
    /// A review gives up only on what the horizon has passed, so another follows when that is here.
    follow_up_at: Option<Moment>,
    /// A reload has replaced its upstream, so it goes when its last client has.
    is_retired: bool,
    /// The bytes of the read at hand. The driver cannot lend them while it is written to.
    scratch: Vec<u8>,
}

/// What the lanes and links of a pool have in common.
#[derive(Debug)]
pub struct PoolState {
    policy: PoolPolicy,
    worker: usize,
    pub counters: Arc<WorkerCounters>,
    pub seats: PooledClients,
    /// Counts the driver's turns. What is written in one cannot leave before the next.
    turn: u64,
    review_at: Option<Moment>,
    /// How long the slower of the recent replies took.
    round_trip: Duration,
}

/// A whole, well-formed REQ line.
#[derive(Clone, Copy, Debug)]
struct Request<'a> {
    seat: ClientId,
    seq: i64,
    text: &'a [u8],
    read_at: Moment,
    deadline: Moment,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Submitted {
    Sent,
    /// The seat is woken when it is worth submitting again.
    Queued,
    /// Every server that was worth trying has failed this seat.
    NoServer,
}

/// Names a link among all of a worker's sockets.
#[derive(Clone, Copy, Debug)]
pub struct ConnectionId {
    pub pool: usize,
    lane: usize,
    link: usize,
}

impl UpstreamPool {
    /// `index` is its place among the worker's pools.
    pub fn new(
        index: usize,
        upstream: Arc<Upstream>,
        policy: PoolPolicy,
        worker: usize,
        counters: Arc<WorkerCounters>,
    ) -> Self {
        assert!(index < ConnectionId::POOLS_MAX && policy.connections_max <= POOL_CONNECTIONS_MAX);
        let lanes = (0..upstream.servers.len()).map(|lane| ServerPool::new(&upstream, index, lane));
        let seats = PooledClients::default();
        let common = PoolState {
            policy,
            worker,
            counters,
            seats,
            turn: 0,
            review_at: None,
            round_trip: Duration::ZERO,
        };
        Self {
            lanes: lanes.collect(),
            upstream,
            common,
            follow_up_at: None,
            is_retired: false,
            scratch: Vec::new(),
        }
    }

    #[inline]
    pub fn handle_event(
        &mut self,
        driver: &mut impl Layering,
        now: Moment,
        ConnectionId { lane, link, .. }: ConnectionId,
        event: SocketEvent,
    ) {
        match event {
            SocketEvent::Received(chunk) => self.read(driver, chunk, |pool, driver, bytes| {
                pool.lanes[lane].receive(driver, now, &mut pool.common, link, bytes);
            }),
            event => self.lanes[lane].handle_event(driver, now, &mut self.common, link, event),
        }
    }

    /// Times requests and connects out, and closes the links that are idle or worn.
    pub fn handle_time(&mut self, driver: &mut impl Layering, now: Moment, seen_until: Moment) {
        let is_follow_up = self.follow_up_at.take_if(|due| *due <= seen_until).is_some();
        let is_due = self.common.review_at.is_some_and(|due| due <= now);
        if is_due {
            self.follow_up_at.get_or_insert(now);
        }
        if is_due || is_follow_up {
            self.common.review_at = None;
            for lane in &mut self.lanes {
                lane.review(driver, now, seen_until, &mut self.common);
            }
        }
    }

    pub fn deadline(&self) -> Option<Moment> {
        if self.common.seats.has_woken() {
            return Some(Moment::START);
        }
        self.follow_up_at.or(self.common.review_at)
    }

    /// The key of a connection that may be able to go on. Those that have waited longest are first.
    #[inline]
    pub fn next_woken(&mut self) -> Option<usize> {
        self.common.seats.next_woken()
    }

    pub fn end_turn(&mut self) {
        self.common.turn += 1;
    }

    /// For when the last client has left, and no other will come.
    pub fn close_links(&mut self, driver: &mut impl Layering) {
        self.lanes.iter_mut().for_each(|lane| lane.close_links(driver, &mut self.common));
        (self.common.review_at, self.follow_up_at) = (None, None);
    }

    #[inline]
    fn submit(&mut self, driver: &mut impl Layering, now: Moment, request: Request) -> Submitted {
        match self.lane_for(request.seat, now) {
            Some(lane) => self.lanes[lane].submit(driver, now, &mut self.common, request),
            None => Submitted::NoServer,
        }
    }

    /// The seat has no request to send for now. It gives up its place, and forgets what failed.
    fn withdraw(&mut self, id: ClientId) {
        self.common.seats[id].search.restart();
        if let Some((lane, _)) = self.common.seats[id].server {
            self.lanes[lane].withdraw(&mut self.common.seats, id);
        }
    }

    /// A seat keeps its server until that is out, and moves only between requests.
    #[inline]
    fn lane_for(&mut self, id: ClientId, now: Moment) -> Option<usize> {
        let seat = &mut self.common.seats[id];
        if let Some((lane, _)) = seat.server
            && (self.upstream.servers[lane].health.is_up()
                || seat.is_engaged()
                || (self.lanes[lane].has_links() && !self.upstream.has_usable_server(now)))
        {
            return Some(lane);
        }
        seat.server = None;
        let lane = seat.search.next(&self.upstream, now)?;
        seat.last_server = Some(lane as u16);
        seat.server = Some((lane, self.upstream.servers[lane].lease(self.common.worker)));
        Some(lane)
    }

    #[inline]
    pub fn read<D: Layering>(
        &mut self,
        driver: &mut D,
        chunk: Chunk,
        handle: impl FnOnce(&mut Self, &mut D, &[u8]),
    ) {
        let mut bytes = std::mem::take(&mut self.scratch);
        driver.bytes(&chunk).clone_into(&mut bytes);
        driver.release(chunk);
        handle(self, driver, &bytes);
        self.scratch = bytes;
    }
}

impl PoolState {
    #[inline]
    fn note_round_trip(&mut self, latest: Duration) {
        self.round_trip = latest.max(self.round_trip - self.round_trip / 8);
    }

    /// A request that times out in flight wastes the server's work and wears its link out. Under
    /// overload that would be the fate of every request, since each has waited almost to its end.
    #[inline]
    fn is_too_late_to_send(&self, now: Moment, deadline: Moment) -> bool {
        let left = deadline.since(now);
        left <= self.round_trip * 2 && left <= self.policy.request_timeout / 2
    }

    /// Asks for a review at `due`, or a little later.
    #[inline]
    fn review_by(&mut self, now: Moment, due: Moment) {
        if self.review_at.is_none_or(|planned| due < planned) {
            let due = due.max(now + REVIEW_INTERVAL_MIN);
            self.review_at = Some(self.review_at.map_or(due, |planned| planned.min(due)));
        }
    }
}

impl ConnectionId {
    /// Connections have the labels below this one.
    const FIRST: usize = 1 << 31;
    const POOLS_MAX: usize =
        (FIRST_RESERVED_OWNER as usize - Self::FIRST) / SERVERS_MAX / POOL_CONNECTIONS_MAX;

    /// `None` if it is a connection's.
    #[inline]
    pub fn of_owner(Owner(label): Owner) -> Option<Self> {
        let label = (label as usize).checked_sub(Self::FIRST)?;
        let (rest, link) = (label / POOL_CONNECTIONS_MAX, label % POOL_CONNECTIONS_MAX);
        Some(Self { pool: rest / SERVERS_MAX, lane: rest % SERVERS_MAX, link })
    }

    fn owner(self) -> Owner {
        Owner(
            (Self::FIRST + (self.pool * SERVERS_MAX + self.lane) * POOL_CONNECTIONS_MAX + self.link)
                as u32,
        )
    }
}

#[cfg(test)]
impl UpstreamPool {
    pub fn is_vacant(&self) -> bool {
        self.common.seats.is_empty() && self.lanes.iter().all(ServerPool::is_vacant)
    }

    pub fn is_retired(&self) -> bool {
        self.is_retired
    }

    pub fn has_missed_a_wake(&self) -> bool {
        self.lanes.iter().any(|lane| lane.has_missed_a_wake(&self.common))
    }
}
