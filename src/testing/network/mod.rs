//! A network in memory, on a virtual clock. One seed makes all its choices.
//!
//! The code under test sees a [`Driver`](crate::io::Driver), which panics on a command that the
//! interface forbids. Its peers use the [`Endpoint`]s at the far ends of the connections. Nothing
//! here knows Foo or the relay.

mod dice;
mod driver;
mod kernel;
mod socket;
mod tcp;

use std::collections::VecDeque;
use std::fmt;
use std::net::SocketAddr;
use std::ops::{Index, IndexMut, Range, RangeInclusive};
use std::time::Duration;

use enum_map::EnumMap;
use fastrand::Rng;

use self::dice::Dice;
pub use self::dice::{NetworkFault, Odds};
use self::kernel::Completion;
pub use self::socket::Socket;
pub use self::tcp::{Endpoint, EndpointId, ReadResult};
use super::fake_driver::FakePool;
use crate::io::outbox::SpareQueues;
use crate::time::Moment;

/// The most that a turn takes when it does not wait.
const TURN_MICROS_MAX: u64 = 200;

#[derive(Clone, Debug)]
pub struct Conditions {
    pub odds: Odds,
    /// The driver's shared buffers.
    pub buffer_count: usize,
    pub buffer_bytes: usize,
    /// Each socket's size is drawn from this.
    pub socket_bytes: RangeInclusive<usize>,
    pub hosts: Vec<Host>,
}

/// An address that can be dialled.
#[derive(Clone, Debug)]
pub struct Host {
    pub address: SocketAddr,
    pub handshake: Duration,
    pub outage: Option<(Range<Moment>, Outage)>,
}

#[derive(Clone, Copy, Debug)]
pub enum Outage {
    Refuses,
    Silent,
}

/// When something happened. Stamps are in order even within one moment.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Stamp {
    order: u64,
    pub at: Moment,
}

#[derive(Debug)]
pub struct Network {
    /// Whether to print every command and event.
    pub is_verbose: bool,
    /// In the order they were made. None is reused, so a stale id never names another socket.
    pub sockets: Vec<Socket>,
    /// The far ends of the driver's connects, for the servers to take.
    pub dialled: VecDeque<(SocketAddr, EndpointId)>,
    pub stopped_accepting: Option<Stamp>,
    pub accept_failures: u64,
    pub zero_copy_sends: u64,
    pub allowance: Option<usize>,
    conditions: Conditions,
    dice: Dice,
    clock: Stamp,
    connections: Vec<[Endpoint; 2]>,
    accept_queue: VecDeque<EndpointId>,
    accepts_again_at: Moment,
    pool: FakePool,
    spare_queues: SpareQueues,
    /// The buffers of the chunks that the caller holds.
    handed_out: Vec<u16>,
    completions: VecDeque<Completion>,
    /// How many of the completions are told in this turn.
    tellable: usize,
    was_quiet: bool,
}

impl Network {
    pub fn new(conditions: Conditions, rng: Rng) -> Self {
        Self {
            is_verbose: false,
            sockets: Vec::new(),
            dialled: VecDeque::new(),
            stopped_accepting: None,
            accept_failures: 0,
            zero_copy_sends: 0,
            allowance: None,
            dice: Dice { rng, odds: conditions.odds, faults: EnumMap::default() },
            conditions,
            clock: Stamp { order: 0, at: Moment::START },
            connections: Vec::new(),
            accept_queue: VecDeque::new(),
            accepts_again_at: Moment::START,
            pool: FakePool::default(),
            spare_queues: SpareQueues::default(),
            handed_out: Vec::new(),
            completions: VecDeque::new(),
            tellable: 0,
            was_quiet: false,
        }
    }

    pub fn now(&self) -> Moment {
        self.clock.at
    }

    /// A client's end of a new connection to the driver's port, unless that is closed.
    pub fn connect_client(&mut self) -> Option<EndpointId> {
        let near = self.stopped_accepting.is_none().then(|| self.new_connection())?;
        self.accept_queue.push_back(near);
        Some(near.other())
    }

    /// The endpoint's host goes silent for good.
    pub fn vanish(&mut self, endpoint: EndpointId) {
        let [near, far] = &mut self.connections[endpoint.0 / 2];
        assert_eq!(endpoint.0 % 2, 1, "the driver's own host stays");
        far.vanish(near, self.clock.at);
    }

    pub fn buffers_held(&self) -> usize {
        self.pool.held()
    }

    pub fn faults(&self) -> EnumMap<NetworkFault, bool> {
        self.dice.faults
    }

    pub fn log(&self, line: fmt::Arguments) {
        if self.is_verbose {
            println!("{:>12.6} {line}", self.now().since(Moment::START).as_secs_f64());
        }
    }

    /// Returns the driver's end.
    fn new_connection(&mut self) -> EndpointId {
        let sizes = [(); 2].map(|()| self.dice.rng.usize(self.conditions.socket_bytes.clone()));
        self.connections.push(sizes.map(Endpoint::new));
        EndpointId(2 * (self.connections.len() - 1))
    }

    fn stamp(&mut self) -> Stamp {
        self.clock.order += 1;
        self.clock
    }

    /// Waits only if nothing is under way, and no longer than until the network's own next alarm.
    fn pass_time(&mut self, timeout: Duration) {
        let now = self.now();
        self.clock.at = if self.was_quiet {
            self.next_alarm().map_or(now + timeout, |alarm| alarm.min(now + timeout))
        } else {
            now + Duration::from_micros(self.dice.rng.u64(..=TURN_MICROS_MAX))
        };
    }

    fn next_alarm(&self) -> Option<Moment> {
        let keepalives = self.connections.iter().filter_map(|[near, _]| near.times_out_at());
        let handshakes = self.sockets.iter().filter_map(Socket::answered_at);
        let accept = self.accept_queue.front().map(|_| self.accepts_again_at);
        keepalives.chain(handshakes).chain(accept).min()
    }
}

impl Index<EndpointId> for Network {
    type Output = Endpoint;

    fn index(&self, id: EndpointId) -> &Endpoint {
        &self.connections[id.0 / 2][id.0 % 2]
    }
}

impl IndexMut<EndpointId> for Network {
    fn index_mut(&mut self, id: EndpointId) -> &mut Endpoint {
        &mut self.connections[id.0 / 2][id.0 % 2]
    }
}
