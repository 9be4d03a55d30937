//! Ten minutes of churn, stalls and server restarts. `docs/testing.md` has the command.

use std::io::Write;
use std::net::SocketAddr;
use std::thread::{self, sleep};
use std::time::{Duration, Instant};

use nix::sys::signal::Signal;
use serde_json::Value;

use crate::load_test::{run, start_server};
use crate::support::{Launch, Process, Proxy, status_field, wait_until};

const ROUNDS: usize = 10;
const ROUND: Duration = Duration::from_secs(60);
const LOAD: &str =
    "--clients 200 --pipeline 4 --rate 1000 --requests-per-connection 20 --data-bytes 0-5000";

const STALL: Duration = Duration::from_secs(1);

/// The first rounds fill the buffers and the stats' window.
const SETTLED_FROM_ROUND: usize = 3;
const GROWTH_MAX: f64 = 1.1;

#[test]
#[ignore = "it takes ten minutes"]
fn memory_and_descriptors_stay_flat_and_the_counts_agree() {
    thread::scope(|scope| {
        scope.spawn(|| soak("dedicated", ""));
        scope.spawn(|| soak("pooled", "--pool 2 --pool-in-order"));
    });
}

#[expect(clippy::print_stdout, reason = "the figures are what it is run for")]
fn soak(name: &str, flags: &str) {
    let mut servers = [(); 2].map(|()| Some(start_server("--threads 1 --nak-share 5%")));
    let addresses = servers.each_ref().map(|server| server.as_ref().unwrap().1);
    let forward = format!("--forward {},{} --health-interval 500ms", addresses[0], addresses[1]);
    let launch = Launch::bare().with("--listen 127.0.0.1:0 --http 127.0.0.1:0 --workers 2");
    let proxy = launch.with(forward).with(flags).start();
    let (idle_descriptors, mut resident) = (own_descriptors(&proxy).unwrap(), Vec::new());
    for round in 1..=ROUNDS {
        // Without restarts nothing is lost, so the counts have to agree exactly.
        let has_restarts = round % 2 == 1;
        let result = disturbed_run(&proxy, &mut servers, has_restarts);
        wait_until("every descriptor to be back", || {
            own_descriptors(&proxy).is_some_and(|count| count <= idle_descriptors)
        });
        resident.push(status_field(&proxy.process.proc_path(""), "VmRSS").unwrap());
        let [sent, lost, connections] = ["sent", "lost", "connections"].map(|key| &result[key]);
        let kib = resident[round - 1];
        println!("{name} {round}: {sent} sent, {lost} lost, {connections} connections, {kib} KiB");
        assert_eq!(result["proxy_counts_agree"], true, "{result}");
        assert!(result["wrong"] == 0 && result["timed_out"] == 0, "{result}");
        assert!(has_restarts || result["lost"] == 0, "{result}");
    }
    let settled = resident[SETTLED_FROM_ROUND - 1] as f64;
    assert!(resident[ROUNDS - 1] as f64 <= settled * GROWTH_MAX, "{resident:?}");
}

/// Freezes a server, then the clients, and perhaps kills a server, over and over. All the while
/// some other clients hang in the middle of a line, and then reset.
fn disturbed_run(
    proxy: &Proxy,
    servers: &mut [Option<(Process, SocketAddr)>; 2],
    has_restarts: bool,
) -> Value {
    let target = format!("--connect {} --stats-url http://{}", proxy.address, proxy.http);
    let load = run(format!("{target} {LOAD} --duration {}s", ROUND.as_secs())).spawn();
    let started = Instant::now();
    for turn in (0..2).cycle().take_while(|_| started.elapsed() + 8 * STALL < ROUND) {
        let hanging: Vec<_> = (0..20).map(|_| proxy.connect()).collect();
        hanging.iter().for_each(|client| _ = client.stream().write_all(b"REQ 1 unfinished"));
        let (server, address) = servers[turn].take().unwrap();
        for process in [&server, &load] {
            sleep(STALL);
            process.signal(Signal::SIGSTOP);
            sleep(STALL);
            process.signal(Signal::SIGCONT);
        }
        servers[turn] = Some(if has_restarts {
            server.signal(Signal::SIGSTOP);
            sleep(STALL / 10);
            drop(server);
            sleep(STALL);
            start_server(&format!("--threads 1 --nak-share 5% --listen {address}"))
        } else {
            (server, address)
        });
        hanging.into_iter().for_each(|client| client.reset());
    }
    let exit = load.wait();
    serde_json::from_str(&exit.stdout).unwrap_or_else(|_| panic!("no result: {exit:?}"))
}

/// All but those of shared connections, which are kept. `None` while there are clients, or more
/// connections to a server than two workers' pools hold.
fn own_descriptors(proxy: &Proxy) -> Option<u64> {
    let [clients, shared @ ..] = proxy.counts([
        "connections_active",
        "servers/0/connections_active",
        "servers/1/connections_active",
    ]);
    (clients == 0 && shared.iter().all(|&count| count <= 4))
        .then(|| proxy.process.descriptor_count() as u64 - shared.iter().sum::<u64>())
}
