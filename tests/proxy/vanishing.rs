//! Hosts that vanish without a word, and living ones that only look so. It takes real minutes.

use std::fs::File;
use std::io::{ErrorKind, Write};
use std::process::Command;
use std::thread;
use std::time::{Duration, Instant};

use nix::sched::{CloneFlags, setns, unshare};

use crate::support::{Launch, Peer, Proxy, Server, need_tool, noise, skip};

/// The time that `docs/limits.md` states.
const NOTICED_WITHIN: Duration = Duration::from_secs(120);

/// Long enough for the window probes to back off to 120 s, and for one such pause to pass.
const STALL: Duration = Duration::from_secs(345);

const POOL: &str = "--pool 1 --request-timeout 1h";

/// A network namespace at 192.0.2.2, which a veth pair joins to the test's own at 192.0.2.1.
struct FarHost(File);

impl FarHost {
    /// Moves this thread, and all that it goes on to start, into a new namespace.
    fn new() -> Self {
        need_tool("ip");
        if unshare(CloneFlags::CLONE_NEWNET).is_err() {
            skip("it needs root, to make network namespaces");
        }
        let far = thread::spawn(|| {
            unshare(CloneFlags::CLONE_NEWNET).unwrap();
            File::open("/proc/thread-self/ns/net").unwrap()
        });
        let (far, near) = (Self(far.join().unwrap()), nix::unistd::gettid());
        far.run(|| {
            ip(&format!("link add far type veth peer name near netns {near}"));
            ip("address add 192.0.2.2/24 dev far");
            ip("link set far up");
        });
        ip("address add 192.0.2.1/24 dev near");
        ip("link set near up");
        ip("link set lo up");
        far
    }

    /// The sockets that `work` makes are on this host.
    fn run<T: Send>(&self, work: impl FnOnce() -> T + Send) -> T {
        let inside = || setns(&self.0, CloneFlags::CLONE_NEWNET).map(|()| work()).unwrap();
        thread::scope(|scope| scope.spawn(inside).join().unwrap())
    }

    fn vanish(&self) {
        self.run(|| ip("address flush dev far"));
    }
}

fn ip(arguments: &str) {
    let status = Command::new(need_tool("ip")).args(arguments.split(' ')).status().unwrap();
    assert!(status.success(), "ip {arguments}");
}

/// Which end of a connection is on the far host.
#[derive(Clone, Copy, Debug)]
enum Far {
    Client,
    Server,
}

/// What the other end does once that host has vanished.
#[derive(Clone, Copy, Debug)]
enum Survivor {
    SendsOnce,
    Trickles,
    Floods,
    HalfCloses,
}

/// One connection through a proxy of its own.
struct Case {
    name: String,
    proxy: Proxy,
    far: Far,
    near_peer: Peer,
    far_peer: Peer,
}

impl Case {
    /// The client has 250 requests out, so that a pooled server has something to answer.
    fn new(host: &FarHost, far: Far, flags: &str) -> Self {
        let listener = match far {
            Far::Client => Server::down(),
            Far::Server => host.run(|| Server::down_on("192.0.2.2:0").unwrap()),
        };
        listener.listen(1);
        let proxy =
            Launch::before(&listener).with("--listen 192.0.2.1:0 --workers 1").with(flags).start();
        let mut client = match far {
            Far::Client => host.run(|| proxy.connect()),
            Far::Server => proxy.connect(),
        };
        // A pool lets few requests through until it has seen a reply.
        client.send("REQ 1\n");
        let mut server = listener.accept();
        server.expect("REQ 1\n");
        server.send("ACK 1\n");
        client.expect("ACK 1\n");
        let requests: String = (1..=250).map(|seq| format!("REQ {seq}\n")).collect();
        client.send(&requests);
        server.expect(&requests);
        let (near_peer, far_peer) = match far {
            Far::Client => (server, client),
            Far::Server => (client, server),
        };
        Self { name: format!("far {far:?} [{flags}]"), proxy, far, near_peer, far_peer }
    }

    /// Returns how long after `vanished_at` the proxy counted the loss, if it did in good time.
    fn time_to_notice(&mut self, survivor: Survivor, vanished_at: Instant) -> Option<Duration> {
        let (kind, first_seq, key) = match self.far {
            Far::Client => ("ACK", 1, "connections_closed/client_error"),
            Far::Server => ("REQ", 251, "servers/0/connections_lost"),
        };
        for seq in first_seq.. {
            match (survivor, seq == first_seq) {
                (Survivor::SendsOnce, true) | (Survivor::Trickles, _) => {
                    _ = self.near_peer.stream().write_all(format!("{kind} {seq}\n").as_bytes());
                }
                (Survivor::Floods, true) => {
                    _ = self.near_peer.send_until_blocked(&noise(32 << 20, 2))
                }
                (Survivor::HalfCloses, true) => self.near_peer.half_close(),
                (_, false) => {}
            }
            thread::sleep(Duration::from_secs(1));
            if vanished_at.elapsed() > NOTICED_WITHIN {
                break;
            } else if self.proxy.counts([key]) == [1] {
                return Some(vanished_at.elapsed());
            }
        }
        None
    }
}

/// Floods a peer that does not read for a long time, and then has it read all.
fn outlast_a_stall(flags: &str, is_server_stalled: bool) {
    let server = Server::scripted();
    let proxy = Launch::before(&server).with(flags).start();
    let (client, server) = proxy.connect_to(&server);
    let (mut from, mut to) = if is_server_stalled { (client, server) } else { (server, client) };
    let flood = noise(32 << 20, 1);
    let sent = from.send_until_blocked(&flood);
    assert!(sent < flood.len());
    thread::sleep(STALL);
    to.expect(&flood[..sent]);
    assert_eq!(proxy.counts(["connections_active"]), [1]);
}

#[test]
#[ignore = "it takes six minutes"]
#[expect(clippy::print_stdout, reason = "the times are its measurement")]
fn a_vanished_host_is_noticed_in_two_minutes_and_a_peer_that_does_not_read_stays() {
    use Survivor::{Floods, HalfCloses, SendsOnce, Trickles};
    const TCP: &str = "--forward-protocol tcp";
    let host = FarHost::new();
    let kinds = [
        ("", SendsOnce),
        ("", Trickles),
        ("", HalfCloses),
        (TCP, SendsOnce),
        (TCP, Floods),
        (POOL, SendsOnce),
        (POOL, Trickles),
    ];
    let cases = [Far::Client, Far::Server]
        .map(|far| kinds.map(|(flags, survivor)| (Case::new(&host, far, flags), flags, survivor)));
    // Delayed acknowledgements are yet to leave.
    thread::sleep(Duration::from_secs(1));
    let vanished_at = Instant::now();
    host.vanish();
    thread::scope(|scope| {
        scope.spawn(|| outlast_a_stall(TCP, true));
        scope.spawn(|| outlast_a_stall(TCP, false));
        for (mut case, flags, survivor) in cases.into_iter().flatten() {
            scope.spawn(move || {
                let time = case.time_to_notice(survivor, vanished_at);
                println!("{}, the other side {survivor:?}: {time:.0?}", case.name);
                assert!(time.is_some_and(|time| time.as_secs() > 100), "{}", case.name);
                if flags == TCP {
                    let end = case.near_peer.read_line().map_err(|error| error.kind());
                    assert_eq!(end, Err(ErrorKind::ConnectionReset), "{}", case.name);
                }
                drop(case.far_peer);
            });
        }
    });
}
