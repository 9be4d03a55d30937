//! The memory budget, for pooled and dedicated clients.

use super::*;

const KIB: usize = 1 << 10;

fn line(start: &str, bytes: usize) -> String {
    format!("{start} {}\n", "x".repeat(bytes - start.len() - 2))
}

impl RelayRig {
    fn set_budget(&mut self, limit: usize) -> Arc<Budget> {
        let budget = Arc::new(Budget::new(limit, 1));
        self.relay.set_budget(Arc::clone(&budget));
        self.keep_budget();
        budget
    }

    fn keep_budget(&mut self) {
        self.relay.keep_budget(&mut self.driver, self.now);
    }

    /// Returns the sockets of each dedicated connection: the client's and the server's.
    fn with_pairs<const N: usize>() -> (Self, [(usize, usize); N]) {
        let mut rig = Self::new(settings());
        rig.lift_connection_limit();
        let pairs = std::array::from_fn(|index| {
            rig.accept();
            rig.event(2 * index + 1, CONNECTED);
            (2 * index, 2 * index + 1)
        });
        (rig, pairs)
    }
}

#[test]
fn sources_are_paused_earlier_while_memory_is_short() {
    let (mut rig, [(stalled, its_server), (client, server)]) = RelayRig::with_pairs();
    let budget = rig.set_budget(400 * KIB);
    rig.receive(its_server, &line("ACK 1", 240 * KIB));
    rig.keep_budget();
    assert_eq!((budget.buffered(), rig.driver.allowance), (240 * KIB, Some(10 * KIB)));

    rig.receive(server, &line("ACK 1", 10 * KIB + 1));
    rig.flush_some(client, 5 * KIB);
    assert!(!rig.socket(server).is_read);
    rig.flush_some(client, 1);
    assert!(rig.socket(server).is_read);

    rig.flush(stalled);
    rig.keep_budget();
    rig.receive(server, &line("ACK 2", 64 * KIB));
    assert!(rig.socket(server).is_read && rig.driver.allowance.is_none());
}

#[test]
fn over_the_budget_only_the_client_that_holds_most_is_closed() {
    let (mut rig, pairs) = RelayRig::with_pairs::<3>();
    let budget = rig.set_budget(100 * KIB);
    for ((_, server), bytes) in pairs.into_iter().zip([30, 50, 40]) {
        rig.receive(server, &line("ACK 1", bytes * KIB));
    }
    rig.keep_budget();
    assert_eq!(pairs.map(|(client, _)| rig.socket(client).is_closed), [false, true, false]);
    assert_eq!((rig.closed_as(CloseReason::BufferLimit), budget.buffered()), (1, 70 * KIB));
}

#[test]
fn a_client_that_has_stopped_is_closed_before_one_that_reads_a_larger_reply() {
    let (mut rig, [(stalled, its_server), (reader, server)]) = RelayRig::with_pairs();
    rig.set_budget(100 * KIB);
    rig.receive(its_server, &line("ACK 1", 20 * KIB));
    rig.wait_ms(500);
    rig.receive(server, &line("ACK 1", 90 * KIB));
    rig.keep_budget();
    assert_eq!([stalled, reader].map(|client| rig.socket(client).is_closed), [true, false]);
}

#[test]
fn a_client_that_holds_little_is_never_closed() {
    let (mut rig, [(_, server)]) = RelayRig::with_pairs();
    rig.set_budget(KIB);
    rig.receive(server, &line("ACK 1", 4 * KIB - 1));
    rig.keep_budget();
    rig.assert_open();
}

#[test]
fn unfinished_lines_count_until_their_sockets_close() {
    let (mut rig, [client], shared) = RelayRig::sharing(by_seq(1));
    let budget = rig.set_budget(1024 * KIB);
    rig.say(client, &"x".repeat(20 * KIB));
    rig.say(shared, &"x".repeat(30 * KIB));
    rig.keep_budget();
    assert!((50 * KIB..51 * KIB).contains(&budget.buffered()));
    rig.happen(client, SocketEvent::ReceiveFailed);
    rig.happen(shared, SocketEvent::ReceiveFailed);
    rig.keep_budget();
    assert_eq!(budget.buffered(), 0);
}

#[test]
fn a_pool_promises_a_quarter_of_the_budget_and_then_a_share_to_each() {
    let (mut rig, [known, first, second], shared) = RelayRig::sharing(in_order(1));
    rig.set_budget(4096 * KIB);
    // A client that has had no reply counts with 256 KiB for each request.
    rig.say(first, &lines("REQ", 1..=10));
    rig.expect(shared, &lines("REQ", 1..=4));
    rig.say(second, &lines("REQ", 11..=20));
    rig.expect(shared, "REQ 11\n");
    rig.say(known, &lines("REQ", 21..=30));
    rig.expect(shared, &lines("REQ", 21..=30));

    rig.say(shared, "ACK 1\n");
    rig.expect(first, "ACK 1\n");
    rig.expect(shared, &lines("REQ", 5..=10));
}

#[test]
fn while_memory_is_short_a_pool_takes_no_request_from_a_client_that_does_not_read() {
    let (mut rig, [client], shared) = RelayRig::sharing(by_seq(1));
    rig.set_budget(100 * KIB);
    rig.say(client, "REQ 1\n");
    rig.expect(shared, "REQ 1\n");
    rig.say(shared, &line("ACK 1", 40 * KIB));
    rig.keep_budget();
    let request = line("REQ 2", 10 * KIB);
    rig.say(client, &request);
    rig.expect(shared, "");
    assert!(!rig.socket(client).is_read);
    rig.hear(client);
    rig.expect(shared, &request);
    assert!(rig.socket(client).is_read);
}
