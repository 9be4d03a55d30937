//! Puts the proxy together from its configuration.
//!
//! The order matters. Signals are caught first, so that an early SIGUSR2 is not fatal. The ports come
//! before the recovery file, so that a second proxy leaves the first one's file alone. And nothing
//! is announced until all has worked, so that a failure is one line.

mod capacity;
pub mod host;
pub mod ports;
mod socket_file;
mod upstreams;

use std::io;
use std::sync::Arc;

use tracing::{info, warn};

use self::capacity::Capacity;
use self::ports::Ports;
use crate::config::{Address, Config};
use crate::control::{self, Control, RecoveryFile, Runtime, Signals, Warnings};
use crate::demo::Demo;
use crate::io::{DriverOptions, Engine, SetupError, ZeroCopy};
use crate::log;
use crate::output::Outlet;
use crate::relay::{self, Upstream};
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
    Loop(String),
    #[error(
        "a limit of {0} descriptors leaves none for clients; raise `ulimit -n`, or use fewer --workers or a smaller --pool"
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
    let demo = config.is_demo.then(Demo::prepare).transpose()?;
    let mut wanted = config.upstream.clone();
    if let Some(demo) = &demo {
        wanted.servers = vec![Address::Literal(demo.server_address)];
    }
    let upstream = upstreams::resolve(&wanted, capacity.workers)?;
    let ports = Ports::open(config, capacity.workers)?;
    upstreams::refuse_loops(&upstream, &ports.listen_address)?;
    // The control thread has a ring too.
    let (engine, fallback) = config.engine.settle(capacity.workers + 1)?;
    let runtime = Runtime::on(engine)?;
    let claim = |path| RecoveryFile::claim(path, runtime.disk());
    let recovery_file = config.recovery_path.as_deref().map(claim).transpose()?;
    let history = recovery_file.as_ref().map(|file| file.load(Now::on(clock))).transpose()?;
    let plan = plan(config, &capacity, &ports, &upstream, engine, clock);
    upstreams::follow_names(&wanted, &upstream, &ports)?;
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
    let (engine, servers) = (engine.name(), upstream.server_names());
    info!(%engine, workers = count, max_connections = connections_max, "forwarding to {servers}");
    if let Some((demo, address)) = demo.zip(ports.listen_address.as_tcp()) {
        let advice = demo.start(address, ports.http_address)?;
        match config.log.format {
            log::Format::Text => stderr.print(advice),
            log::Format::Json => info!("{}", advice.trim()),
        }
    }

    let counters = workers.observed.iter().map(|worker| Arc::clone(&worker.counters)).collect();
    let control = Control {
        aggregator: Aggregator::new(engine, workers.observed.clone(), history.unwrap_or_default()),
        clock,
        warnings: Warnings::new(counters, &upstream, connections_max),
        upstreams: vec![upstream],
        http_listener: ports.http_listener.into(),
        http_connections_max: capacity.descriptors.http_connections,
        recovery_file,
        signals,
        stdout,
        drain_timeout: config.drain_timeout,
    };
    let drain = async {
        // Like a port, the path is free for a successor once the drain begins.
        drop(ports.socket_file);
        workers.drain().await;
    };
    Ok(runtime.block_on(control.run(drain))?)
}

fn plan(
    config: &Config,
    capacity: &Capacity,
    ports: &Ports,
    upstream: &Arc<Upstream>,
    engine: Engine,
    clock: Clock,
) -> worker::Plan {
    worker::Plan {
        cpus: host::allowed_cpus(),
        relay: relay::Settings {
            upstreams: vec![Arc::clone(upstream)],
            idle_timeout: config.idle_timeout,
            drain_timeout: config.drain_timeout,
        },
        engine,
        driver: DriverOptions {
            zero_copy: match config.zero_copy {
                // No peer can be on another host, so nothing needs to be pinned.
                ZeroCopy::Auto if ports.is_all_local(upstream) => ZeroCopy::Never,
                chosen => chosen,
            },
            sockets_max: capacity.demand.for_connections(capacity.connections_max),
            lockable_bytes: capacity.lockable_bytes / capacity.workers,
        },
        connections_max: capacity.connections_max,
        clock,
    }
}
