//! Puts the proxy together from its configuration.
//!
//! The order matters. Signals are caught first, so that an early SIGUSR2 is not fatal. The ports come
//! before the recovery file, so that a second proxy leaves the first one's file alone. And nothing
//! is announced until all has worked, so that a failure is one line.

mod capacity;
pub mod host;
pub mod ports;

use std::io;
use std::sync::Arc;

use tracing::{info, warn};

use self::capacity::Capacity;
use self::ports::Ports;
use crate::config::{Address, Config, Server};
use crate::control::{self, Control, RecoveryFile, Runtime, Signals, Warnings};
use crate::demo::Demo;
use crate::io::{DriverOptions, Engine, SetupError, ZeroCopy};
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
    Engine(#[from] SetupError),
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
    let ports = Ports::open(config, &server, capacity.workers)?;
    // The control thread has a ring too.
    let (engine, fallback) = config.engine.settle(capacity.workers + 1)?;
    let runtime = Runtime::on(engine)?;
    let claim = |path| RecoveryFile::claim(path, runtime.disk());
    let recovery_file = config.recovery_path.as_deref().map(claim).transpose()?;
    let history = recovery_file.as_ref().map(|file| file.load(Now::on(clock))).transpose()?;
    let plan = plan(config, &capacity, &ports, engine, clock);
    signals.stop_in_order();
    let workers = Workers::start(ports.listeners, plan)?;

    if let Some(fallback) = fallback {
        warn!("{fallback}");
    }
    if engine == Engine::Epoll && config.zero_copy == ZeroCopy::Always {
        warn!("--zero-copy always has no effect on epoll");
    }
    capacity.warn_of_shortfalls(config, &workers);
    info!("listening on {}", ports.listen_address);
    info!("serving HTTP on {}", ports.http_address);
    let Capacity { workers: count, connections_max, .. } = capacity;
    let engine = engine.name();
    info!(%engine, workers = count, max_connections = connections_max, "forwarding to {server}");
    if let Some(demo) = demo {
        stderr.print(demo.start(ports.listen_address, ports.http_address)?);
    }

    let counters = workers.observed.iter().map(|worker| Arc::clone(&worker.counters)).collect();
    let control = Control {
        aggregator: Aggregator::new(engine, workers.observed.clone(), history.unwrap_or_default()),
        clock,
        warnings: Warnings::new(counters, server.to_string(), connections_max),
        http_listener: ports.http_listener.into(),
        http_connections_max: capacity.descriptors.http_connections,
        recovery_file,
        signals,
        stdout,
        drain_timeout: config.drain_timeout,
    };
    Ok(runtime.block_on(control.run(workers.drain()))?)
}

fn plan(
    config: &Config,
    capacity: &Capacity,
    ports: &Ports,
    engine: Engine,
    clock: Clock,
) -> worker::Plan {
    worker::Plan {
        cpus: host::allowed_cpus(),
        relay: relay::Settings {
            server_addresses: ports.server_addresses.clone(),
            connect_timeout: config.connect_timeout,
            idle_timeout: config.idle_timeout,
            drain_timeout: config.drain_timeout,
        },
        engine,
        driver: DriverOptions {
            zero_copy: match config.zero_copy {
                // No peer can be on another host, so nothing needs to be pinned.
                ZeroCopy::Auto if ports.is_all_loopback() => ZeroCopy::Never,
                chosen => chosen,
            },
            sockets_max: 2 * capacity.connections_max,
            lockable_bytes: capacity.lockable_bytes / capacity.workers,
        },
        connections_max: capacity.connections_max,
        clock,
    }
}
