//! The access log: a line for each connection that closes.
//!
//! ```text
//! relay::access_log ─► Queue, one for each worker ─► this thread ─► line::render ─► LogFile
//! ```
//!
//! The thread polls the queues, since waking it would cost a worker a lock and a system call.
//!
//! This folder may import `relay::access_log`, `log`, `output` and `time`.

mod file;
mod line;
mod queue;

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, mpsc};
use std::time::{Duration, SystemTime};
use std::{io, thread};

use tracing::warn;

pub use self::file::{LogFile, LogFileError};
use self::queue::Collector;
pub use self::queue::Queue;
use crate::log::Format;
use crate::output::{self, FLUSH_TIMEOUT};
use crate::time::Clock;

const POLL_INTERVAL: Duration = Duration::from_millis(20);

/// The handle of the thread that writes the access log.
#[derive(Debug)]
pub struct AccessLogThread {
    state: Arc<WriterState>,
    exit: mpsc::Receiver<()>,
}

#[derive(Debug, Default)]
struct WriterState {
    is_finishing: AtomicBool,
    /// The lines that went to a regular file. A pipe's reader could drag an exit out at will.
    lines_stored: AtomicU64,
}

struct Writer {
    file: LogFile,
    format: Format,
    clock: Clock,
    collectors: Vec<Collector>,
    state: Arc<WriterState>,
}

impl AccessLogThread {
    /// Returns a queue for each worker.
    pub fn start(
        file: LogFile,
        format: Format,
        clock: Clock,
        workers: usize,
    ) -> io::Result<(Self, Vec<Queue>)> {
        let (queues, collectors) = (0..workers).map(|_| queue::pair()).unzip();
        let (state, (on_exit, exit)) = (Arc::<WriterState>::default(), mpsc::channel());
        let writer = Writer { file, format, clock, collectors, state: Arc::clone(&state) };
        thread::Builder::new().name("access-log".into()).spawn(move || {
            writer.run();
            let _ = on_exit.send(());
        })?;
        Ok((Self { state, exit }, queues))
    }

    /// Waits until all that is queued has been written: briefly, or for as long as a disk takes lines.
    pub fn finish(self) {
        self.state.is_finishing.store(true, Release);
        self.state.lines_stored.store(0, Relaxed);
        while self.exit.recv_timeout(FLUSH_TIMEOUT).is_err() {
            if self.state.lines_stored.swap(0, Relaxed) == 0 {
                return warn!("the access log is blocked, so its last lines are lost");
            }
        }
    }
}

impl Writer {
    fn run(mut self) {
        loop {
            // Read first, so that an empty round after it proves that nothing is left.
            let is_finishing = self.state.is_finishing.load(Acquire);
            if self.write_one_of_each() {
                continue;
            }
            if is_finishing {
                return;
            }
            self.file.reopen_if_asked();
            thread::sleep(POLL_INTERVAL);
        }
    }

    /// Returns whether there was any.
    fn write_one_of_each(&mut self) -> bool {
        let mut has_found = false;
        for closed in self.collectors.iter_mut().filter_map(Collector::next) {
            has_found = true;
            let time = SystemTime::now() - self.clock.now().since(closed.closed_at);
            if !self.file.append(line::render(&closed, time, self.format).as_bytes()) {
                output::count_dropped_line();
            } else if self.file.is_regular() {
                self.state.lines_stored.fetch_add(1, Relaxed);
            }
        }
        has_found
    }
}
