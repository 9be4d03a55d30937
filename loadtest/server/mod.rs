//! A Foo server: one thread for each listener, each with a driver and a [`Service`].

mod answer;
mod freeze;
mod service;

use std::net::SocketAddr;
use std::sync::{Arc, mpsc};
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result};
use foo_protocol_proxy::config::Listen;
use foo_protocol_proxy::io::{Driver, DriverJob, KernelDriver, net};
use foo_protocol_proxy::ports;
use foo_protocol_proxy::time::Clock;
use signal_hook::consts::{SIGINT, SIGTERM};
use signal_hook::iterator::Signals;
use socket2::Socket;

use self::freeze::Freeze;
use self::service::Service;
use crate::flags::{Behaviour, Faults, ServerFlags};
use crate::reactor::Reactors;
use crate::terminal::tell;

const WAIT_MAX: Duration = Duration::from_secs(60);

/// Returns on SIGINT or SIGTERM.
pub fn serve(flags: &ServerFlags) -> Result<()> {
    let mut stops = Signals::new([SIGINT, SIGTERM])?;
    let listen = Listen { address: flags.listen.clone(), may_move: false };
    let address =
        start(&listen, Reactors::from_flags(flags.reactors)?, flags.behaviour, flags.faults)?;
    tell(format_args!("listening on {address}"));
    stops.forever().next();
    Ok(())
}

/// It serves until the process ends.
pub fn start(
    listen: &Listen,
    reactors: Reactors,
    behaviour: Behaviour,
    faults: Faults,
) -> Result<SocketAddr> {
    let listeners = ports::open(listen, |address| net::listen_in_group(address, reactors.threads))
        .with_context(|| format!("cannot listen on {}", listen.address))?;
    let address = net::local_address(&listeners[0])?;
    let (clock, freeze) = (Clock::start(), Arc::new(Freeze::new(faults)));
    for (index, listener) in listeners.into_iter().enumerate() {
        let (reporter, report) = mpsc::channel();
        let service = Service::new(behaviour, faults, Arc::clone(&freeze), index as u64);
        let work = move || {
            reactors.engine.run(ServerThread { reactors, listener, service, clock, reporter })
        };
        thread::Builder::new().name(format!("server-{index}")).spawn(work)?;
        report.recv()??;
    }
    Ok(address)
}

struct ServerThread {
    reactors: Reactors,
    listener: Socket,
    service: Service,
    clock: Clock,
    reporter: mpsc::Sender<Result<()>>,
}

impl DriverJob for ServerThread {
    type Output = ();

    fn run<D: KernelDriver>(self) {
        match self.reactors.open::<D>(Some(self.listener)) {
            Ok(mut driver) => {
                let _ = self.reporter.send(Ok(()));
                answer_forever(&mut driver, self.service, self.clock);
            }
            Err(error) => _ = self.reporter.send(Err(error)),
        }
    }
}

fn answer_forever(driver: &mut impl Driver, mut service: Service, clock: Clock) {
    loop {
        let wait = service.next_deadline().map_or(WAIT_MAX, |due| due.since(clock.now()));
        driver.turn(wait).expect("the driver is intact");
        let now = clock.now();
        while let Some(event) = driver.next_event() {
            service.handle_event(driver, now, event);
        }
        service.handle_time(driver, now);
    }
}
