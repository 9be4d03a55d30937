//! The clients of one thread: they connect, send requests, and check every reply.

mod clients;
mod dialler;
mod tally;
mod timetable;
mod window;

use std::net::{IpAddr, SocketAddr};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Barrier, OnceLock};
use std::time::{Duration, Instant};

use foo_protocol_proxy::layers::Layering;
use foo_protocol_proxy::time::{Clock, Moment};
use foo_protocol_proxy::tls::{Connector, ServerName};

use self::clients::Clients;
pub use self::dialler::{DialError, DialRecord};
pub use self::tally::{Gauges, Tally};
use self::timetable::Schedule;
pub use self::timetable::Timetable;
use crate::flags::Span;

/// How often timeouts and an interruption are looked for.
const SWEEP_INTERVAL: Duration = Duration::from_millis(50);

/// After an interruption, replies get at most this long.
const LAST_WAIT: Duration = Duration::from_secs(1);

#[derive(Clone, Debug)]
pub struct Workload {
    pub target: SocketAddr,
    pub tls: Option<(Connector, ServerName)>,
    /// If there are none, the kernel picks.
    pub sources: Vec<IpAddr>,
    pub clients: usize,
    pub pipeline: usize,
    pub data_bytes: Span<usize>,
    pub requests_per_connection: Option<usize>,
    pub timeout: Duration,
}

/// What the threads of a trial share.
#[derive(Debug)]
pub struct Trial<'a> {
    pub workload: &'a Workload,
    pub timetable: Timetable,
    /// One for each thread.
    pub gauges: Vec<Gauges>,
    all_connected: Barrier,
    /// It starts once every thread has connected its clients.
    pub clock: OnceLock<Clock>,
    /// Set from outside, to end the trial early.
    pub interrupted_at: OnceLock<Instant>,
}

#[derive(Debug)]
pub struct Outcome<'a> {
    /// Those that were connected when the clock started.
    pub clients: usize,
    pub dials: DialRecord,
    pub tally: Tally<'a>,
}

impl<'a> Trial<'a> {
    /// There must be a client for each thread.
    pub fn new(workload: &'a Workload, timetable: Timetable, threads: usize) -> Self {
        Self {
            workload,
            timetable,
            gauges: (0..threads).map(|_| Gauges::default()).collect(),
            all_connected: Barrier::new(threads),
            clock: OnceLock::new(),
            interrupted_at: OnceLock::new(),
        }
    }

    /// Each thread calls either this or [`Self::withdraw`].
    pub fn run(&self, driver: &mut impl Layering, thread: usize) -> Outcome<'_> {
        let count = (thread..self.workload.clients).step_by(self.gauges.len()).len();
        let mut clients = Clients::new(self.workload, Tally::new(&self.timetable), count, thread);
        self.connect(driver, &mut clients, &self.gauges[thread]);
        let connected = clients.connected();
        self.all_connected.wait();
        let is_anyone_connected = self.gauges.iter().any(|it| it.connected.load(Relaxed) > 0);
        if is_anyone_connected {
            self.send(driver, &mut clients, thread);
        } else {
            clients.tally.end = Moment::START;
        }
        let (tally, dials) = clients.finish(driver);
        Outcome { clients: connected, dials, tally }
    }

    /// For a thread that cannot run. It ends the trial.
    pub fn withdraw(&self) {
        self.interrupt();
        self.all_connected.wait();
    }

    pub fn interrupt(&self) {
        self.interrupted_at.get_or_init(Instant::now);
    }

    fn connect(&self, driver: &mut impl Layering, clients: &mut Clients, gauges: &Gauges) {
        let clock = Clock::start();
        clients.dialler.advance(driver, clock.now());
        while !clients.dialler.is_idle() && self.interrupted_at.get().is_none() {
            take_turn(driver, clients, clock, SWEEP_INTERVAL);
            gauges.connected.store(clients.connected() as u64, Relaxed);
        }
    }

    /// Returns once every request is accounted for.
    fn send(&self, driver: &mut impl Layering, clients: &mut Clients, thread: usize) {
        let clock = *self.clock.get_or_init(Clock::start);
        let mut schedule = Schedule::new(&self.timetable, thread, self.gauges.len());
        let timeout = self.workload.timeout;
        let (mut now, mut next_sweep) = (clock.now(), Moment::START);
        clients.begin(driver);
        loop {
            if now >= next_sweep {
                let mut cutoff = now - timeout;
                if let Some(interrupted_at) = self.interrupted_at.get() {
                    (clients.tally.end, schedule) = (clients.tally.end.min(now), None);
                    if interrupted_at.elapsed() >= LAST_WAIT {
                        cutoff = Moment::END;
                    }
                }
                clients.time_out(driver, now, cutoff);
                next_sweep = now + SWEEP_INTERVAL;
            }
            let end = clients.tally.end;
            let next_due = match &mut schedule {
                Some(schedule) => send_what_is_due(driver, clients, schedule, now, timeout),
                None if now < end => {
                    while clients.send(driver, now, now) {}
                    Some(end)
                }
                None => None,
            };
            clients.tally.show(&self.gauges[thread]);
            if next_due.is_none() && now >= end && clients.awaited() == 0 {
                return;
            }
            // An overdue request waits for a client to have room, which takes an event.
            let alarms = [next_due, Some(end), Some(next_sweep)];
            let alarm = alarms.into_iter().flatten().filter(|&alarm| alarm > now).min();
            now = take_turn(driver, clients, clock, alarm.unwrap_or(now).since(clock.now()));
        }
    }
}

/// Returns when the next request is, or was, due.
fn send_what_is_due(
    driver: &mut impl Layering,
    clients: &mut Clients,
    schedule: &mut Schedule,
    now: Moment,
    timeout: Duration,
) -> Option<Moment> {
    schedule.skip_before(now - timeout, |step, count| clients.tally.of_step(step).unsent += count);
    while schedule.next_due().is_some_and(|due| due <= now && clients.send(driver, now, due)) {
        schedule.advance();
    }
    schedule.next_due()
}

/// Returns the time of the events.
fn take_turn(
    driver: &mut impl Layering,
    clients: &mut Clients,
    clock: Clock,
    wait: Duration,
) -> Moment {
    driver.turn(wait).expect("the driver is intact");
    let now = clock.now();
    while let Some(event) = driver.next_event() {
        clients.handle_event(driver, now, event);
    }
    clients.dialler.advance(driver, now);
    now
}

impl Outcome<'_> {
    pub fn plus(self, other: Self) -> Self {
        Self {
            clients: self.clients + other.clients,
            dials: self.dials.plus(other.dials),
            tally: self.tally.plus(other.tally),
        }
    }
}
