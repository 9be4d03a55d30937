//! Finds out which servers are sound, so that no client has to.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::{TcpStream, UnixStream};
use tokio::task::{AbortHandle, spawn_local};
use tokio::time::{Instant, timeout_at};

use super::runtime::ticks;
use crate::io::{Errno, Location};
use crate::relay::{Server, ServerFault, Upstream};
use crate::time::Clock;
use crate::tls;
use crate::wire::{Kind, Line, Scanner};

/// The task that checks one server. Dropping this ends it.
#[derive(Debug)]
pub struct HealthCheck {
    task: AbortHandle,
    upstream: Arc<Upstream>,
}

trait Stream: AsyncRead + AsyncWrite + Unpin {}

impl<S: AsyncRead + AsyncWrite + Unpin> Stream for S {}

impl HealthCheck {
    /// `None` if the upstream's servers are not checked.
    pub fn start(upstream: &Arc<Upstream>, server: &Arc<Server>, clock: Clock) -> Option<Self> {
        let interval = upstream.policy.health_interval?;
        let task = spawn_local(watch(Arc::clone(upstream), Arc::clone(server), interval, clock));
        Some(Self { task: task.abort_handle(), upstream: Arc::clone(upstream) })
    }

    /// Whether it checks as `upstream` would have it.
    pub fn fits(&self, upstream: &Upstream) -> bool {
        self.upstream.policy == upstream.policy && self.upstream.connector == upstream.connector
    }
}

impl Drop for HealthCheck {
    fn drop(&mut self) {
        self.task.abort();
    }
}

async fn watch(upstream: Arc<Upstream>, server: Arc<Server>, interval: Duration, clock: Clock) {
    let mut ticks = ticks(interval);
    loop {
        ticks.tick().await;
        match check(&upstream, &server).await {
            Ok(()) if upstream.policy.health_request.is_some() => {
                server.health.record_passed_request()
            }
            Ok(()) => server.health.record_passed_connect(),
            Err(fault) => server.health.record_failed_check(clock.now(), fault),
        }
    }
}

/// The connect has `--connect-timeout`, and the request has as long again.
async fn check(upstream: &Upstream, server: &Server) -> Result<(), ServerFault> {
    let policy = &upstream.policy;
    let mut stream = connect_to_any(&server.addresses, policy.connect_timeout).await?;
    // A server that expects a PROXY header would log each check without one.
    let header = policy.send_proxy.map(|it| it.encode(None, None, None)).unwrap_or_default();
    stream.write_all(&header).await.map_err(connect_fault)?;
    let Some(request) = &policy.health_request else { return Ok(()) };
    let session = server.tls_name.clone().zip(upstream.connector.as_ref());
    let session = session.map(|(name, connector)| tls::Session::connect(connector, name));
    let session = session.transpose().map_err(ServerFault::Handshake)?;
    let reply = ask(stream, session, request.as_bytes());
    let reply = timeout_at(Instant::now() + policy.connect_timeout, reply).await;
    match (reply.map_err(|_| ServerFault::CheckUnanswered)??, Line::of(request.as_bytes())) {
        (Line::Message { kind: Kind::Nak, .. }, _) => Err(ServerFault::CheckRefused),
        (Line::Message { kind: Kind::Ack, seq }, Line::Message { seq: asked, .. })
            if seq == asked =>
        {
            Ok(())
        }
        _ => Err(ServerFault::CheckMisanswered),
    }
}

/// One address that answers is enough, as it is for a client.
async fn connect_to_any(
    addresses: &[Location],
    patience: Duration,
) -> Result<Box<dyn Stream>, ServerFault> {
    let mut faults = Vec::new();
    for address in addresses {
        let deadline = Instant::now() + patience / addresses.len() as u32;
        faults.push(match timeout_at(deadline, connect(address)).await {
            Ok(Ok(stream)) => return Ok(stream),
            Ok(Err(error)) => connect_fault(error),
            Err(_) => ServerFault::Connect(Errno::TIMEDOUT),
        });
    }
    Err(faults.iter().copied().find(|fault| !fault.is_local_shortage()).unwrap_or(faults[0]))
}

async fn connect(address: &Location) -> io::Result<Box<dyn Stream>> {
    Ok(match address {
        Location::Tcp(address) => {
            let stream = TcpStream::connect(address).await?;
            stream.set_nodelay(true)?;
            Box::new(stream)
        }
        Location::Unix(path) => Box::new(UnixStream::connect(path).await?),
    })
}

/// Sends `request`, and returns the first line that comes back. None of that line is kept.
async fn ask(
    mut stream: Box<dyn Stream>,
    mut session: Option<tls::Session>,
    mut unsent: &[u8],
) -> Result<Line, ServerFault> {
    let (mut scanner, mut reply, mut read) = (Scanner::default(), None, [0; 4096]);
    loop {
        // A session keeps the request until its handshake is done.
        let (plain, mut wire) = (std::mem::take(&mut unsent), Vec::new());
        match &mut session {
            Some(session) => session.encrypt(plain, reply.is_some(), &mut wire),
            None => wire.extend(plain),
        }
        let sent = stream.write_all(&wire).await;
        if let Some(reply) = reply {
            return Ok(reply);
        }
        let (Ok(()), Ok(length @ 1..)) = (sent, stream.read(&mut read).await) else {
            return Err(ServerFault::CheckUnanswered);
        };
        let mut plain = Vec::new();
        match &mut session {
            Some(session) => {
                session.decrypt(&read[..length], &mut plain).map_err(ServerFault::Handshake)?
            }
            None => plain.extend(&read[..length]),
        }
        scanner.scan(&plain, |line| _ = reply.get_or_insert(line));
    }
}

fn connect_fault(error: io::Error) -> ServerFault {
    ServerFault::Connect(Errno::from_io_error(&error).unwrap_or(Errno::IO))
}
