//! Puts the proxy together from its configuration.
//!
//! The order matters. Signals are caught first, so that an early one is not fatal. The ports come
//! before the recovery file, so that a second proxy leaves the first one's file alone. And nothing
//! is announced until all has worked, so that a failure is one line.

mod host;
mod ports;

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;

use socket2::Socket;
use tracing::{info, warn};

use self::host::DescriptorBudget;
use crate::config::{Address, Config, Server};
use crate::control::{self, Control, RecoveryFile, Signals, Warnings};
use crate::demo::Demo;
use crate::io::{ZeroCopy, net, uring};
use crate::output::Outlet;
use crate::relay;
use crate::stats::Aggregator;
use crate::stats::recovery::Now;
use crate::time::Clock;
use crate::worker::{self, Workers};

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("cannot resolve {0} (--forward): {1}")]
    Resolve(Address, io::Error),
    #[error("cannot listen on {1} ({0}): {2}")]
    Listen(&'static str, Address, io::Error),
    #[error("--forward {0} is the proxy's own listening address")]
    Loop(Address),
    #[error(
        "a limit of {0} descriptors leaves none for clients; raise `ulimit -n`, or use fewer --workers"
    )]
    TooFewDescriptors(usize),
    #[error(transparent)]
    Recovery(#[from] control::OpenError),
    #[error(transparent)]
    Uring(#[from] uring::SetupError),
    #[error(transparent)]
    Workers(#[from] worker::StartError),
    #[error("cannot start: {0}")]
    Other(#[from] io::Error),
}

/// Returns once a signal has stopped the proxy. After an error the process has to exit.
pub fn run(config: &Config, stdout: Arc<Outlet>, stderr: &Outlet) -> Result<(), Error> {
    let clock = Clock::start();
    let signals = Signals::catch()?;
    let capacity = Capacity::claim(config)?;
    let (demo, server) = match &config.server {
        Server::At(address) => (None, address.clone()),
        Server::Demo => {
            let demo = Demo::prepare()?;
            let address = Address::Literal(demo.server_address);
            (Some(demo), address)
        }
    };
    let network = Network::open(config, &server, capacity.workers)?;
    let runtime = control::runtime().map_err(uring::SetupError::from)?;
    let recovery_file = config.recovery_path.as_deref().map(RecoveryFile::claim).transpose()?;
    let history = recovery_file.as_ref().map(|file| file.load(Now::on(clock))).transpose()?;
    let plan = plan(config, &capacity, &network, clock);
    let workers = Workers::start(network.listeners, plan)?;

    capacity.warn_of_shortfalls(config, &workers);
    info!("listening on {}", network.listen_address);
    info!("serving HTTP on {}", network.http_address);
    let Capacity { workers: count, connections_max, .. } = capacity;
    info!(workers = count, max_connections = connections_max, "forwarding to {server}");
    if let Some(demo) = demo {
        stderr.print(demo.start(network.listen_address, network.http_address)?);
    }

    let counters = workers.observed.iter().map(|worker| Arc::clone(&worker.counters)).collect();
    let control = Control {
        aggregator: Aggregator::new(
            uring::ENGINE,
            workers.observed.clone(),
            history.unwrap_or_default(),
        ),
        clock,
        warnings: Warnings::new(counters, server.to_string(), connections_max),
        http_listener: network.http_listener.into(),
        http_connections_max: capacity.descriptors.http_connections,
        recovery_file,
        signals,
        stdout,
        drain_timeout: config.drain_timeout,
    };
    Ok(runtime.block_on(control.run(workers.drain()))?)
}

/// What the configuration asks for, as far as the host allows it.
struct Capacity {
    workers: usize,
    connections_max: usize,
    descriptors: DescriptorBudget,
    lockable_bytes: usize,
}

impl Capacity {
    fn claim(config: &Config) -> Result<Self, Error> {
        let workers = config.workers.unwrap_or_else(host::default_worker_count);
        let descriptors = DescriptorBudget::claim(workers);
        if descriptors.connections == 0 {
            return Err(Error::TooFewDescriptors(descriptors.limit));
        }
        let connections_max =
            descriptors.connections.min(config.connections_max.unwrap_or(usize::MAX));
        Ok(Self {
            workers,
            connections_max,
            descriptors,
            lockable_bytes: host::claim_lockable_bytes(),
        })
    }

    fn warn_of_shortfalls(&self, config: &Config, workers: &Workers) {
        if config.connections_max.is_some_and(|asked| asked > self.connections_max) {
            let (limit, allowed) = (self.descriptors.limit, self.connections_max);
            warn!(
                "{limit} descriptors allow only {allowed} connections; raise `ulimit -n` for more"
            );
        }
        if workers.observed.iter().any(|worker| worker.cpu.is_none()) {
            warn!("cannot pin the workers to their CPUs");
        }
        if workers.footprint.is_shrunk() {
            warn!(
                "locked memory is short, so {}; raise `ulimit -l` for full speed",
                workers.footprint
            );
        }
    }
}

struct Network {
    listeners: Vec<Socket>,
    listen_address: SocketAddr,
    http_listener: Socket,
    http_address: SocketAddr,
    server_addresses: Vec<SocketAddr>,
}

impl Network {
    fn open(config: &Config, server: &Address, workers: usize) -> Result<Self, Error> {
        let server_addresses =
            server.to_connect_to().map_err(|error| Error::Resolve(server.clone(), error))?;
        let listeners =
            ports::open(&config.listen, |address| net::listen_in_group(address, workers))
                .map_err(|error| Error::Listen("--listen", config.listen.address.clone(), error))?;
        let listen_address = net::local_address(&listeners[0])?;
        if server_addresses.iter().any(|&address| ports::leads_back(address, listen_address)) {
            return Err(Error::Loop(server.clone()));
        }
        let http_listener = ports::open(&config.http, net::listen)
            .map_err(|error| Error::Listen("--http", config.http.address.clone(), error))?;
        http_listener.set_nonblocking(true)?;
        let http_address = net::local_address(&http_listener)?;
        Ok(Self { listeners, listen_address, http_listener, http_address, server_addresses })
    }

    fn is_all_loopback(&self) -> bool {
        self.listen_address.ip().is_loopback()
            && self.server_addresses.iter().copied().all(ports::is_loopback)
    }
}

fn plan(config: &Config, capacity: &Capacity, network: &Network, clock: Clock) -> worker::Plan {
    worker::Plan {
        cpus: host::allowed_cpus(),
        relay: relay::Settings {
            server_addresses: network.server_addresses.clone(),
            connect_timeout: config.connect_timeout,
            idle_timeout: config.idle_timeout,
            drain_timeout: config.drain_timeout,
        },
        uring: uring::Options {
            zero_copy: match config.zero_copy {
                // No peer can be on another host, so nothing needs to be pinned.
                ZeroCopy::Auto if network.is_all_loopback() => ZeroCopy::Never,
                chosen => chosen,
            },
            sockets_max: 2 * capacity.connections_max,
            lockable_bytes: capacity.lockable_bytes / capacity.workers,
        },
        connections_max: capacity.connections_max,
        clock,
    }
}
