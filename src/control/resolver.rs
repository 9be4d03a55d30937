//! Looks the servers' names up again. A lookup can block for long, so each name has a thread.

use std::sync::Arc;
use std::time::Duration;
use std::{io, thread};

use tracing::{info, warn};

use crate::io::Location;
use crate::relay::Server;

/// The thread ends once nothing else holds the server. A lookup that succeeds finds some address.
pub fn follow_name(
    server: &Arc<Server>,
    interval: Duration,
    mut look_up: impl FnMut() -> io::Result<Vec<Location>> + Send + 'static,
) -> io::Result<()> {
    let server = Arc::downgrade(server);
    let follow = move || {
        let mut is_failing = false;
        loop {
            thread::sleep(interval);
            let Some(server) = server.upgrade() else { return };
            let outcome = look_up().map(|found| update(&server, found));
            if let (Err(error), false) = (&outcome, is_failing) {
                warn!("cannot resolve {} again, so its addresses stay: {error}", server.name);
            }
            is_failing = outcome.is_err();
        }
    };
    thread::Builder::new().name("resolver".into()).spawn(follow).map(drop)
}

/// Name servers shuffle their answers, so another order is no change.
fn update(server: &Server, found: Vec<Location>) {
    let known = server.addresses();
    if found.iter().any(|it| !known.contains(it)) || known.iter().any(|it| !found.contains(it)) {
        let listed: Vec<_> = found.iter().map(Location::to_string).collect();
        info!("the server {} is now at {}", server.name, listed.join(", "));
        server.move_to(found);
    }
}

#[cfg(test)]
mod tests {
    use std::sync::mpsc;

    use super::*;

    fn at(ports: &[u16]) -> Vec<Location> {
        ports.iter().map(|&port| Location::Tcp(([192, 0, 2, 1], port).into())).collect()
    }

    #[test]
    fn a_name_is_followed_and_keeps_its_addresses_while_a_lookup_fails_or_stalls() {
        let server = Arc::new(Server::new("name:1".into(), None, at(&[1]), 1));
        let (ask, asked) = mpsc::channel();
        let (answer, answers) = mpsc::channel();
        let look_up = move || {
            ask.send(()).unwrap();
            answers.recv().unwrap_or_else(|error| Err(io::Error::other(error)))
        };
        follow_name(&server, Duration::ZERO, look_up).unwrap();
        asked.recv().unwrap();
        for (outcome, expected) in [
            (Err(io::ErrorKind::TimedOut.into()), at(&[1])),
            (Ok(at(&[2, 3])), at(&[2, 3])),
            (Ok(at(&[3, 2])), at(&[2, 3])),
            (Ok(at(&[3])), at(&[3])),
        ] {
            answer.send(outcome).unwrap();
            // The next lookup has begun, and hangs.
            asked.recv().unwrap();
            assert_eq!(*server.addresses(), expected);
        }
        drop((server, answer));
        assert!(asked.recv().is_err(), "the thread has outlived its server");
    }
}
