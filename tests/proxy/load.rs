//! Many clients at once. Each request carries its client's number, so a stray reply shows.

use std::thread;
use std::time::Duration;

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use crate::support::{Launch, Peer, Server, reply_to, wait_until, zero_copy_modes};

fn requests(client: usize, seqs: std::ops::RangeInclusive<u64>) -> impl Iterator<Item = String> {
    // A few are too large for a small buffer.
    let padding = if client.is_multiple_of(100) { 20_000 } else { client % 50 };
    seqs.map(move |seq| format!("REQ {seq} client-{client}-{}\n", "x".repeat(padding)))
}

fn a_thousand_clients_are_counted_exactly(flags: &str) {
    const CLIENTS: usize = 1000;
    const ROUNDS: u64 = 5;
    const PIPELINE: u64 = 4;

    let maximum = getrlimit(Resource::Nofile).maximum;
    setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum }).unwrap();
    let server = Server::answering();
    // The usual soft limit, which the proxy has to raise.
    let proxy =
        Launch::before(&server).with(flags).in_shell(r#"ulimit -Sn 1024; exec "$@""#).start();
    let mut clients: Vec<_> = (0..CLIENTS).map(|_| proxy.connect()).collect();
    let mut bytes = 0;
    for round in 0..ROUNDS {
        let batch = |client| requests(client, round * PIPELINE + 1..=(round + 1) * PIPELINE);
        for (number, client) in clients.iter_mut().enumerate() {
            let text: String = batch(number).collect();
            bytes += text.len() as u64;
            client.send(text);
        }
        for (number, client) in clients.iter_mut().enumerate() {
            batch(number).for_each(|request| client.expect(reply_to(&request)));
        }
    }

    let sent = CLIENTS as u64 * ROUNDS * PIPELINE;
    let messages = proxy.counts(["msg_total", "msg_req", "msg_ack", "msg_nak", "msg_invalid"]);
    assert_eq!(messages, [2 * sent, sent, sent / 5 * 4, sent / 5, 0]);
    assert_eq!(proxy.counts(["bytes_from_clients", "bytes_from_servers"]), [bytes; 2]);
    assert_eq!(proxy.counts(["connections_active", "connections_total"]), [CLIENTS as u64; 2]);
    let [first, second] = proxy.counts(["workers/0/msg_total", "workers/1/msg_total"]);
    assert!(first + second == 2 * sent && first.min(second) > sent / 2, "{first} and {second}");

    drop(clients);
    proxy.wait_for_count("connections_closed/client_closed", CLIENTS as u64);
    assert_eq!(proxy.counts(["connections_active", "requests_untimed"]), [0, 0]);
}

#[test]
fn a_thousand_clients_with_plain_sends() {
    a_thousand_clients_are_counted_exactly("--zero-copy never");
}

#[test]
fn a_thousand_clients_with_zero_copy_sends() {
    a_thousand_clients_are_counted_exactly("--zero-copy always");
}

/// There are several resets for each buffer, so if they kept theirs, the bystanders would starve.
#[test]
fn resets_with_replies_in_flight_hurt_no_bystander_and_leak_nothing() {
    const RESETS: usize = 2000;

    fn converse(number: usize, client: &mut Peer, seq: u64) {
        for request in requests(number, seq..=seq) {
            client.send(&request);
            client.expect(reply_to(&request));
        }
    }

    for mode in zero_copy_modes() {
        let server = Server::answering();
        let proxy = Launch::before(&server).with("--no-recovery").with(mode).start();
        proxy.stats();
        let descriptors = proxy.process.descriptor_count();
        let mut bystanders: Vec<_> = (0..10).map(|_| proxy.connect()).collect();
        thread::scope(|scope| {
            let rude = scope.spawn(|| {
                for number in 10..10 + RESETS {
                    let mut client = proxy.connect();
                    // Some last long enough to enter the table of registered files.
                    let rounds = if number % 8 == 1 { 20 } else { number as u64 % 3 };
                    (1..=rounds).for_each(|seq| converse(number, &mut client, seq));
                    client.send(requests(number, 21..=24).collect::<String>());
                    if number % 2 == 0 {
                        client.stream().peek(&mut [0]).unwrap();
                    }
                    client.reset();
                }
            });
            for seq in (1..).take_while(|_| !rude.is_finished()) {
                bystanders
                    .iter_mut()
                    .enumerate()
                    .for_each(|(number, client)| converse(number, client, seq));
                // Steady, and not so fast that they leave the rude one no CPU.
                thread::sleep(Duration::from_millis(5));
            }
        });
        // This client's requests need the large buffers.
        (1..=3).for_each(|seq| converse(0, &mut proxy.connect(), seq));
        drop(bystanders);
        wait_until("every client to be gone", || {
            proxy.counts(["connections_total", "connections_active"]) == [RESETS as u64 + 13, 0]
        });
        wait_until("the descriptors to be back", || {
            proxy.process.descriptor_count() <= descriptors
        });
    }
}
