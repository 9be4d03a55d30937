//! Decides when a server's name is looked up again. A lookup can block for long, so each name has a
//! thread.

use std::sync::mpsc::{self, RecvTimeoutError, SyncSender};
use std::time::Duration;
use std::{io, thread};

use tracing::warn;

/// The least time between two lookups of one name, unless its interval is shorter.
const PAUSE: Duration = Duration::from_secs(1);

/// The thread that looks one name up. Dropping this ends it.
#[derive(Debug)]
pub struct Resolver {
    pub interval: Option<Duration>,
    requests: SyncSender<()>,
}

impl Resolver {
    /// If `look_up` fails several times in a row, only the first error is logged.
    pub fn start(
        interval: Option<Duration>,
        mut look_up: impl FnMut() -> Result<(), String> + Send + 'static,
    ) -> io::Result<Self> {
        let (requests, received) = mpsc::sync_channel(1);
        let mut wait = interval.unwrap_or(Duration::MAX);
        let pause = PAUSE.min(wait);
        let follow = move || {
            let mut is_failing = false;
            while received.recv_timeout(wait) != Err(RecvTimeoutError::Disconnected) {
                let outcome = look_up();
                if let (Err(error), false) = (&outcome, is_failing) {
                    warn!("{error}");
                }
                is_failing = outcome.is_err();
                thread::sleep(pause);
                wait = interval.map_or(Duration::MAX, |interval| interval - pause);
            }
        };
        thread::Builder::new().name("resolver".into()).spawn(follow)?;
        Ok(Self { interval, requests })
    }

    /// Asks for a lookup at once, or as soon as the pause after the last one is over.
    pub fn hurry(&self) {
        let _ = self.requests.try_send(());
    }
}

#[cfg(test)]
mod tests {
    use std::time::Instant;

    use super::*;

    fn reporting(interval: Option<Duration>) -> (Resolver, mpsc::Receiver<Instant>) {
        let (report, lookups) = mpsc::channel();
        let look_up = move || report.send(Instant::now()).map_err(|error| error.to_string());
        (Resolver::start(interval, look_up).unwrap(), lookups)
    }

    #[test]
    fn a_name_is_looked_up_until_its_resolver_is_dropped() {
        let (resolver, lookups) = reporting(Some(Duration::from_millis(1)));
        assert_eq!(lookups.iter().take(3).count(), 3);
        drop(resolver);
        assert!(lookups.iter().count() < 10_000, "this ends when the thread does");
    }

    #[test]
    fn many_requests_give_one_lookup_after_a_pause() {
        let (resolver, lookups) = reporting(None);
        resolver.hurry();
        let first = lookups.recv().unwrap();
        (0..100).for_each(|_| resolver.hurry());
        drop(resolver);
        let later: Vec<_> = lookups.iter().collect();
        assert!(matches!(later[..], [second] if second - first >= PAUSE), "{later:?}");
    }
}
