//! Makes the clients' connections, a few at a time, so that a burst does not overrun the server's
//! queue of clients.

use std::collections::VecDeque;
use std::time::Duration;

use foo_protocol_proxy::io::{Errno, Owner, SocketId};
use foo_protocol_proxy::layers::{Layer, Layering};
use foo_protocol_proxy::stats::HandshakeFailure;
use foo_protocol_proxy::time::Moment;

use super::Workload;

const UNDER_WAY_MAX: usize = 128;

/// After a failure, so that a server which is down is not dialled in a loop.
const PAUSE: Duration = Duration::from_millis(100);

#[derive(Debug)]
pub struct Dialler<'a> {
    workload: &'a Workload,
    /// Each with the earliest time for it, in order.
    waiting: VecDeque<(Moment, Owner)>,
    /// Oldest first.
    under_way: VecDeque<Attempt>,
    attempts: usize,
    /// Whether a client whose attempt failed makes another.
    pub is_persistent: bool,
    pub record: DialRecord,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct DialRecord {
    pub made: u64,
    pub failed: u64,
    pub first_error: Option<DialError>,
}

#[derive(Clone, Copy, Debug)]
pub enum DialError {
    Connect(Errno),
    Tls(HandshakeFailure),
}

#[derive(Debug)]
struct Attempt {
    client: Owner,
    socket: SocketId,
    deadline: Moment,
}

impl<'a> Dialler<'a> {
    pub fn new(workload: &'a Workload) -> Self {
        Self {
            workload,
            waiting: VecDeque::new(),
            under_way: VecDeque::new(),
            attempts: 0,
            is_persistent: false,
            record: DialRecord::default(),
        }
    }

    pub fn dial(&mut self, client: Owner) {
        self.waiting.push_front((Moment::START, client));
    }

    pub fn dial_after_pause(&mut self, client: Owner, now: Moment) {
        self.waiting.push_back((now + PAUSE, client));
    }

    pub fn is_idle(&self) -> bool {
        self.waiting.is_empty() && self.under_way.is_empty()
    }

    /// Gives up on the attempts that took too long, and starts those that are due.
    pub fn advance(&mut self, driver: &mut impl Layering, now: Moment) {
        while let Some(late) = self.under_way.front().filter(|oldest| oldest.deadline <= now) {
            self.fail(driver, now, late.client, Errno::TIMEDOUT);
            // Where nothing answers, each batch would otherwise wait out the timeout in its turn.
            if self.record.made == 0 {
                self.record.failed += self.waiting.drain(..).count() as u64;
            }
        }
        let Workload { target, tls, sources, timeout, .. } = self.workload;
        while self.under_way.len() < UNDER_WAY_MAX
            && let Some((_, client)) = self.waiting.pop_front_if(|(due, _)| *due <= now)
        {
            self.attempts += 1;
            let source = self.attempts.checked_rem(sources.len()).map(|index| sources[index]);
            let socket = driver.connect((*target).into(), source, client);
            if let Some((connector, name)) = tls.clone() {
                driver.wrap(
                    socket,
                    client,
                    Layer::ConnectTls { connector, name, preamble: Vec::new() },
                );
            }
            self.under_way.push_back(Attempt { client, socket, deadline: now + *timeout });
        }
    }

    pub fn succeed(&mut self, client: Owner) -> SocketId {
        self.record.made += 1;
        self.end_attempt(client)
    }

    pub fn fail(&mut self, driver: &mut impl Layering, now: Moment, client: Owner, error: Errno) {
        let socket = self.end_attempt(client);
        let error = driver.failure(socket).map_or(DialError::Connect(error), DialError::Tls);
        driver.close(socket);
        self.record = self.record.plus(DialRecord { made: 0, failed: 1, first_error: Some(error) });
        if self.is_persistent {
            self.dial_after_pause(client, now);
        }
    }

    fn end_attempt(&mut self, client: Owner) -> SocketId {
        let index = self.under_way.iter().position(|attempt| attempt.client == client);
        index.and_then(|index| self.under_way.remove(index)).expect("it was dialling").socket
    }
}

impl DialRecord {
    pub fn plus(self, other: Self) -> Self {
        Self {
            made: self.made + other.made,
            failed: self.failed + other.failed,
            first_error: self.first_error.or(other.first_error),
        }
    }
}
