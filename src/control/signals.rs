//! Signals, as requests to the control thread.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::{io, thread};

use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM, SIGUSR2};
use signal_hook::flag;
use tokio::sync::mpsc;

const STOP_SIGNALS: [i32; 2] = [SIGINT, SIGTERM];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Request {
    PrintStats,
    Reload,
    Stop,
}

#[derive(Debug)]
pub struct Signals(mpsc::Receiver<Request>);

impl Signals {
    /// From here on signals are kept until they are asked for, and none kills the process, except a
    /// second request to stop.
    pub fn catch() -> io::Result<Self> {
        let was_asked_to_stop = Arc::new(AtomicBool::new(false));
        for signal in STOP_SIGNALS {
            // These run in this order, inside the handler, so no stuck thread can delay the exit.
            flag::register_conditional_shutdown(
                signal,
                128 + signal,
                Arc::clone(&was_asked_to_stop),
            )?;
            flag::register(signal, Arc::clone(&was_asked_to_stop))?;
        }
        let mut caught = signal_hook::iterator::Signals::new([SIGINT, SIGTERM, SIGHUP, SIGUSR2])?;
        let (sender, requests) = mpsc::channel(1);
        thread::Builder::new().name("signals".into()).spawn(move || {
            let mut requests = caught.forever().map(|signal| match signal {
                SIGUSR2 => Request::PrintStats,
                SIGHUP => Request::Reload,
                _ => Request::Stop,
            });
            requests.try_for_each(|request| sender.blocking_send(request))
        })?;
        Ok(Self(requests))
    }

    pub(super) async fn next(&mut self) -> Request {
        self.0.recv().await.expect("the signal thread outlives its receiver")
    }
}
