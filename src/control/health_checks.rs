//! Finds out which servers take a connection, so that no client has to.

use std::io;
use std::sync::{Arc, Weak};
use std::time::Duration;

use tokio::net::{TcpStream, UnixStream};
use tokio::task::spawn_local;
use tokio::time::timeout;

use super::ticks;
use crate::io::{Errno, Location};
use crate::relay::{Server, Upstream};
use crate::time::Clock;

/// One task for each server, which ends once nothing else holds that server.
pub fn start(upstream: &Upstream, clock: Clock) {
    let Some(interval) = upstream.policy.health_interval else { return };
    for server in &upstream.servers {
        spawn_local(watch(
            Arc::downgrade(server),
            interval,
            upstream.policy.connect_timeout,
            clock,
        ));
    }
}

async fn watch(server: Weak<Server>, interval: Duration, patience: Duration, clock: Clock) {
    let mut ticks = ticks(interval);
    loop {
        ticks.tick().await;
        let Some(server) = server.upgrade() else { return };
        match check(&server.addresses(), patience).await {
            Ok(()) => server.health.record_success(),
            Err(errno) => server.health.record_failed_check(clock.now(), errno),
        }
    }
}

/// One address that answers is enough, as it is for a client.
async fn check(addresses: &[Location], patience: Duration) -> Result<(), Errno> {
    let mut first_failure = None;
    for address in addresses {
        let failure = match timeout(patience / addresses.len() as u32, connect(address)).await {
            Ok(Ok(())) => return Ok(()),
            Ok(Err(error)) => Errno::from_io_error(&error).unwrap_or(Errno::IO),
            Err(_) => Errno::TIMEDOUT,
        };
        first_failure.get_or_insert(failure);
    }
    Err(first_failure.expect("a server has an address"))
}

async fn connect(address: &Location) -> io::Result<()> {
    match address {
        Location::Tcp(address) => TcpStream::connect(address).await.map(drop),
        Location::Unix(path) => UnixStream::connect(path).await.map(drop),
    }
}
