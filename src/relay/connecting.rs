//! Waits for a connection to the server, trying its addresses in turn.
//!
//! The client is not read meanwhile. What it sends waits in the kernel, and needs no buffer.

use std::time::Duration;

use super::connection::{Context, Next, Phase, Side};
use super::relaying::Relaying;
use crate::io::{Driver, Errno, SocketEvent, SocketId};
use crate::stats::CloseReason;
use crate::time::Moment;

/// A burst of clients can hold every descriptor for the turn that it takes to refuse them.
const DESCRIPTOR_WAIT: Duration = Duration::from_millis(10);

#[derive(Debug)]
pub struct Connecting {
    client: SocketId,
    attempt: Attempt,
    give_up_at: Moment,
    /// The first address is the likeliest, so its failure is the one to report.
    first_failure: Option<Errno>,
}

#[derive(Debug)]
struct Attempt {
    server: SocketId,
    address: usize,
    /// This one included.
    addresses_left: usize,
    deadline: Moment,
    /// It never reached the network, and is made again at the deadline.
    lacked_descriptor: bool,
}

impl Connecting {
    pub fn start(cx: &mut Context<impl Driver>, client: SocketId) -> Self {
        cx.driver.adopt(client, cx.owner(Side::Client));
        let give_up_at = cx.now + cx.shared.settings.connect_timeout;
        let addresses = cx.shared.settings.server_addresses.len();
        let attempt = Attempt::start(cx, cx.shared.preferred_address, addresses, give_up_at);
        Self { client, attempt, give_up_at, first_failure: None }
    }

    pub fn handle_event(&mut self, cx: &mut Context<impl Driver>, event: SocketEvent) -> Next {
        match event {
            SocketEvent::Connected => {
                cx.shared.preferred_address = self.attempt.address;
                Next::Enter(Phase::Relaying(Relaying::start(cx, self.client, self.attempt.server)))
            }
            SocketEvent::ConnectFailed(Errno::MFILE | Errno::NFILE)
                if cx.now + DESCRIPTOR_WAIT < self.give_up_at =>
            {
                self.attempt.lacked_descriptor = true;
                self.attempt.deadline = cx.now + DESCRIPTOR_WAIT;
                Next::Stay
            }
            SocketEvent::ConnectFailed(errno) => self.try_next_address(cx, errno),
            other => unreachable!("{other:?} on a socket that was never resumed or sent to"),
        }
    }

    pub fn handle_time(&mut self, cx: &mut Context<impl Driver>) -> Next {
        if cx.now < self.deadline() {
            Next::Stay
        } else if self.attempt.lacked_descriptor {
            self.dial_again(cx, 0)
        } else {
            self.try_next_address(cx, Errno::TIMEDOUT)
        }
    }

    pub fn deadline(&self) -> Moment {
        self.attempt.deadline
    }

    pub fn close(&self, cx: &mut Context<impl Driver>, reason: CloseReason) -> Next {
        cx.driver.close(self.attempt.server);
        cx.driver.close(self.client);
        Next::Closed(reason)
    }

    fn try_next_address(&mut self, cx: &mut Context<impl Driver>, failure: Errno) -> Next {
        let failure = *self.first_failure.get_or_insert(failure);
        if self.attempt.addresses_left > 1 && cx.now < self.give_up_at {
            return self.dial_again(cx, 1);
        }
        cx.counters().record_connect_error(failure.raw_os_error());
        match failure {
            Errno::TIMEDOUT => self.close(cx, CloseReason::ConnectTimeout),
            _ => self.close(cx, CloseReason::ConnectFailed),
        }
    }

    /// Replaces the attempt with one that is `skip` addresses further on.
    fn dial_again(&mut self, cx: &mut Context<impl Driver>, skip: usize) -> Next {
        let Attempt { server, address, addresses_left, .. } = self.attempt;
        cx.driver.close(server);
        self.attempt = Attempt::start(cx, address + skip, addresses_left - skip, self.give_up_at);
        Next::Stay
    }
}

impl Attempt {
    /// It gets an even share of the time left, so a silent address cannot hide the others.
    fn start(
        cx: &mut Context<impl Driver>,
        address: usize,
        addresses_left: usize,
        give_up_at: Moment,
    ) -> Self {
        let addresses = &cx.shared.settings.server_addresses;
        let address = address % addresses.len();
        Self {
            server: cx.driver.connect(addresses[address], None, cx.owner(Side::Server)),
            address,
            addresses_left,
            deadline: cx.now + give_up_at.since(cx.now) / addresses_left as u32,
            lacked_descriptor: false,
        }
    }
}
