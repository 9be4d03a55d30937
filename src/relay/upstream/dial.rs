//! Connects to one server, trying its addresses in turn, and tells its health how that went.

use std::sync::Arc;
use std::time::Duration;

use super::fault::ServerFault;
use super::group::Upstream;
use super::server::Server;
use crate::io::{Errno, Owner, SocketEvent, SocketId};
use crate::layers::{Layer, Layering};
use crate::stats::{HandshakeFailure, ServerCount};
use crate::time::Moment;
use crate::tls;

/// How long to wait before dialling again when this host was short of something. A burst of clients
/// can hold every descriptor for the turn that it takes to refuse them. It can also fill a Unix
/// socket's queue, where TCP would try again by itself.
const SHORTAGE_WAIT: Duration = Duration::from_millis(10);

/// A Unix socket's queue may stay full, so the wait for it grows to this. Otherwise some hundreds of
/// waiting clients would keep a worker busy.
const FULL_QUEUE_WAIT_MAX: Duration = Duration::from_millis(100);

/// A connect to one server that is under way.
#[derive(Debug)]
pub struct Dial {
    target: DialTarget,
    give_up_at: Moment,
    attempt: AddressAttempt,
    /// The failure to report. It is that of the first address, which is the likeliest one, unless
    /// that failure says nothing about the server.
    first_failure: Option<(Errno, Option<HandshakeFailure>)>,
}

/// How a dial ended. After a failure its socket is closed.
pub type Dialled = Result<SocketId, Errno>;

/// The server to dial, and on whose behalf.
#[derive(Debug)]
pub struct DialTarget {
    server: Arc<Server>,
    timeout: Duration,
    connector: Option<tls::Connector>,
    /// A PROXY header, or nothing.
    preamble: Box<[u8]>,
    worker: usize,
    owner: Owner,
}

/// A connect to one of the server's addresses.
#[derive(Debug)]
struct AddressAttempt {
    socket: SocketId,
    address: usize,
    /// How many addresses are yet to be tried, this one included.
    addresses_left: usize,
    deadline: Moment,
    /// Whether it never reached the network, and is to be made again at the deadline.
    is_put_off: bool,
}

impl Dial {
    pub fn start(driver: &mut impl Layering, now: Moment, target: DialTarget) -> Self {
        let (first, count) = (target.server.preferred_address(), target.server.addresses.len());
        let give_up_at = now + target.timeout;
        let attempt = target.attempt(driver, now, give_up_at, first, count);
        Self { target, give_up_at, attempt, first_failure: None }
    }

    pub fn handle_event(
        &mut self,
        driver: &mut impl Layering,
        now: Moment,
        event: SocketEvent,
    ) -> Option<Dialled> {
        match event {
            SocketEvent::Connected => {
                let DialTarget { server, worker, .. } = &self.target;
                server.prefer_address(self.attempt.address);
                server.health.record_connect();
                server.counters[*worker].add(ServerCount::ConnectionsOpened, 1);
                if self.backlog() > 0 {
                    driver.write(self.attempt.socket, &self.target.preamble);
                }
                Some(Ok(self.attempt.socket))
            }
            SocketEvent::ConnectFailed(errno @ (Errno::MFILE | Errno::NFILE | Errno::AGAIN))
                if now + SHORTAGE_WAIT < self.give_up_at =>
            {
                self.attempt.is_put_off = true;
                self.attempt.deadline = now + self.wait_after(errno, now);
                None
            }
            SocketEvent::ConnectFailed(errno) => self.try_next_address(driver, now, errno),
            other => unreachable!("{other:?} on a socket that was never resumed or sent to"),
        }
    }

    pub fn handle_time(
        &mut self,
        driver: &mut impl Layering,
        now: Moment,
        seen_until: Moment,
    ) -> Option<Dialled> {
        if self.attempt.is_put_off && now >= self.deadline() {
            self.dial_again(driver, now, 0);
            None
        } else if seen_until < self.deadline() {
            None
        } else {
            // Our own lateness must not use up the other addresses' shares.
            self.give_up_at = self.give_up_at + now.since(self.deadline());
            self.try_next_address(driver, now, Errno::TIMEDOUT)
        }
    }

    pub fn deadline(&self) -> Moment {
        self.attempt.deadline
    }

    /// How many bytes wait to be sent after the connect. With TLS, the preamble has gone already.
    pub fn backlog(&self) -> usize {
        if self.target.server.tls_name.is_some() { 0 } else { self.target.preamble.len() }
    }

    /// Why the TLS handshake failed, if that is what ended the dial.
    pub fn handshake_failure(&self) -> Option<HandshakeFailure> {
        self.first_failure?.1
    }

    pub fn abandon(&self, driver: &mut impl Layering) {
        driver.close(self.attempt.socket);
    }

    /// How long to put an attempt off. The wait for a full queue is a quarter of the time so far,
    /// and shrinks again toward the end, so that the last try comes late.
    fn wait_after(&self, shortage: Errno, now: Moment) -> Duration {
        if shortage != Errno::AGAIN {
            return SHORTAGE_WAIT;
        }
        let left = self.give_up_at.since(now);
        let waited = self.target.timeout.saturating_sub(left);
        (waited / 4).min(left / 2).clamp(SHORTAGE_WAIT, FULL_QUEUE_WAIT_MAX)
    }

    fn try_next_address(
        &mut self,
        driver: &mut impl Layering,
        now: Moment,
        failure: Errno,
    ) -> Option<Dialled> {
        let handshake = driver.failure(self.attempt.socket);
        let is_local = |errno| ServerFault::Connect(errno).is_local_shortage();
        self.first_failure.take_if(|(first, _)| is_local(*first) && !is_local(failure));
        let (failure, handshake) = *self.first_failure.get_or_insert((failure, handshake));
        if self.attempt.addresses_left > 1 && now < self.give_up_at {
            self.dial_again(driver, now, 1);
            return None;
        }
        let DialTarget { server, worker, .. } = &self.target;
        let fault = handshake.map_or(ServerFault::Connect(failure), ServerFault::Handshake);
        server.health.record_fault(now, fault);
        self.abandon(driver);
        server.counters[*worker].add(ServerCount::ConnectFailures, 1);
        Some(Err(failure))
    }

    /// Replaces the attempt with one that is `skip` addresses further on.
    fn dial_again(&mut self, driver: &mut impl Layering, now: Moment, skip: usize) {
        let AddressAttempt { address, addresses_left, .. } = self.attempt;
        self.abandon(driver);
        self.attempt = self.target.attempt(
            driver,
            now,
            self.give_up_at,
            address + skip,
            addresses_left - skip,
        );
    }
}

impl DialTarget {
    /// The socket's events go to `owner`.
    pub fn new(
        upstream: &Upstream,
        server: &Arc<Server>,
        worker: usize,
        owner: Owner,
        preamble: Box<[u8]>,
    ) -> Self {
        let (timeout, connector) = (upstream.policy.connect_timeout, upstream.connector.clone());
        Self { server: Arc::clone(server), timeout, connector, preamble, worker, owner }
    }

    /// Connects to one address. That gets an even share of the time left, so a silent address cannot
    /// hide the others.
    fn attempt(
        &self,
        driver: &mut impl Layering,
        now: Moment,
        give_up_at: Moment,
        address: usize,
        addresses_left: usize,
    ) -> AddressAttempt {
        let address = address % self.server.addresses.len();
        let socket = driver.connect(self.server.addresses[address].clone(), None, self.owner);
        if let Some((name, connector)) = self.server.tls_name.as_ref().zip(self.connector.as_ref())
        {
            let (connector, name, preamble) =
                (connector.clone(), name.clone(), self.preamble.to_vec());
            driver.wrap(socket, self.owner, Layer::ConnectTls { connector, name, preamble });
        }
        AddressAttempt {
            socket,
            address,
            addresses_left,
            deadline: now + give_up_at.since(now) / addresses_left as u32,
            is_put_off: false,
        }
    }
}
