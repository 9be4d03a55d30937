//! Finds out which servers take a connection, so that no client has to.

use std::collections::HashSet;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use tokio::io::{AsyncWrite, AsyncWriteExt};
use tokio::net::{TcpStream, UnixStream};
use tokio::task::JoinSet;
use tokio::time::timeout;

use super::runtime::ticks;
use crate::io::{Errno, Location};
use crate::relay::{Policy, Server, Upstream, is_local_shortage};
use crate::time::Clock;

/// One task for each server that is checked. They end when the set is dropped.
pub fn start(upstreams: &[Arc<Upstream>], clock: Clock) -> JoinSet<()> {
    let mut tasks = JoinSet::new();
    for Upstream { servers, policy, .. } in upstreams.iter().map(Arc::as_ref) {
        let Some(interval) = policy.health_interval else { continue };
        for server in servers.iter().cloned() {
            tasks.spawn_local(watch(server, interval, policy.clone(), clock));
        }
    }
    tasks
}

/// After a reload, no check brings back a server that it removed or that is no longer checked. Its
/// clients have to find out for themselves.
pub fn release_unchecked(earlier: &[Arc<Upstream>], current: &[Arc<Upstream>]) {
    let checked = current.iter().filter(|upstream| upstream.policy.health_interval.is_some());
    let checked: HashSet<_> = checked.flat_map(|it| &it.servers).map(Arc::as_ptr).collect();
    for server in earlier.iter().flat_map(|upstream| &upstream.servers) {
        if !checked.contains(&Arc::as_ptr(server)) {
            server.health.expect_no_check();
        }
    }
}

async fn watch(server: Arc<Server>, interval: Duration, policy: Policy, clock: Clock) {
    // A server that expects a PROXY header would log each check without one.
    let greeting = policy.send_proxy.map(|it| it.encode(None, None, None)).unwrap_or_default();
    let mut ticks = ticks(interval);
    loop {
        ticks.tick().await;
        match check(&server.addresses(), policy.connect_timeout, &greeting).await {
            Ok(()) => server.health.record_passed_check(),
            Err(errno) => server.health.record_failed_check(clock.now(), errno),
        }
    }
}

/// One address that answers is enough, as it is for a client.
async fn check(addresses: &[Location], time_limit: Duration, greeting: &[u8]) -> Result<(), Errno> {
    let mut failures = Vec::new();
    for address in addresses {
        let failure =
            match timeout(time_limit / addresses.len() as u32, connect(address, greeting)).await {
                Ok(Ok(())) => return Ok(()),
                Ok(Err(error)) => Errno::from_io_error(&error).unwrap_or(Errno::IO),
                Err(_) => Errno::TIMEDOUT,
            };
        failures.push(failure);
    }
    Err(failures.iter().copied().find(|&it| !is_local_shortage(it)).unwrap_or(failures[0]))
}

async fn connect(address: &Location, greeting: &[u8]) -> io::Result<()> {
    let mut stream: Box<dyn AsyncWrite + Unpin> = match address {
        Location::Tcp(address) => Box::new(TcpStream::connect(address).await?),
        Location::Unix(path) => Box::new(UnixStream::connect(path).await?),
    };
    stream.write_all(greeting).await
}
