//! When shared connections are opened, replaced and closed.

use super::*;
use crate::stats::ServerState;

#[test]
fn connections_are_opened_on_demand_up_to_the_limit_and_closed_when_long_idle() {
    let (mut rig, [a, b, c], first) = RelayRig::sharing(in_order(2));
    rig.say(a, "REQ 1 a\nREQ 2 a\n");
    assert_eq!(rig.dialled_ports().len(), 1);
    rig.say(b, "REQ 1 b\n");
    let second = rig.answer_dial(CONNECTED);
    rig.say(c, "REQ 1 c\n");
    rig.say(a, "REQ 3 a\n");
    rig.expect(first, "REQ 1 a\nREQ 2 a\nREQ 3 a\n");
    rig.expect(second, "REQ 1 b\nREQ 1 c\n");
    rig.say(first, &lines("ACK", 1..=3));
    rig.say(second, "ACK 1\nACK 1\n");
    [a, b, c].into_iter().for_each(|client| rig.happen(client, SocketEvent::ReceiveFailed));
    rig.wait_ms(59_000);
    assert_eq!(
        (
            rig.servers()[0].connections_active,
            rig.servers()[0].counts[ServerCount::ConnectionsOpened]
        ),
        (2, 2)
    );
    rig.wait_ms(2000);
    assert!(rig.driver.sockets.iter().all(|socket| socket.is_closed));
    assert_eq!((rig.servers()[0].connections_active, rig.relay.next_deadline()), (0, None));
}

#[test]
fn a_clash_takes_whichever_connection_frees_the_seq_first() {
    let (mut rig, [a, b, c], _) = RelayRig::sharing(by_seq(2));
    rig.say(a, "REQ 1 never answered\n");
    rig.say(b, "REQ 1 b\n");
    let second = rig.answer_dial(CONNECTED);
    rig.say(c, "REQ 1 c\n");
    rig.say(second, "ACK 1 b\n");
    rig.expect(second, "REQ 1 b\nREQ 1 c\n");
}

#[test]
fn requests_that_are_lost_with_their_connection_are_refused_and_never_sent_again() {
    let (mut rig, [a, b], shared) = RelayRig::sharing(by_seq(1));
    rig.say(a, &lines("REQ", 1..=20));
    rig.say(b, "REQ 1 b\n");
    rig.say(shared, "ACK 2 cut");
    rig.happen(shared, SocketEvent::Ended);
    rig.expect(a, &lines("NAK", 1..=20).replace('\n', " PROXY_CONNECTION_LOST\n"));
    let next = rig.answer_dial(CONNECTED);
    rig.expect(next, "REQ 1 b\n");
    assert_eq!(
        (rig.stats()[Count::LostRequests], rig.servers()[0].counts[ServerCount::ConnectionsLost]),
        (20, 1)
    );
}

#[test]
fn after_a_failed_send_the_replies_that_came_are_still_delivered() {
    let (mut rig, [a, b], shared) = RelayRig::sharing(by_seq(1));
    rig.say(a, "REQ 1\nREQ 2\n");
    rig.happen(shared, SocketEvent::SendFailed);
    rig.say(b, "REQ 3\n");
    rig.say(shared, "ACK 1\n");
    rig.happen(shared, SocketEvent::ReceiveFailed);
    rig.expect(a, "ACK 1\nNAK 2 PROXY_CONNECTION_LOST\n");
    let next = rig.answer_dial(CONNECTED);
    rig.expect(next, "REQ 3\n");
}

#[test]
fn a_connection_is_replaced_to_free_a_seq_once_its_other_requests_are_answered() {
    let (mut rig, [a, b, c], shared) = RelayRig::sharing(by_seq(1));
    rig.say(a, "REQ 1 a\n");
    rig.wait_ms(TIMEOUT_MS + 100);
    rig.say(c, "REQ 2 c\n");
    rig.say(b, "REQ 1 b\n");
    rig.wait_ms(100);
    rig.say(c, "REQ 3 c\n");
    rig.expect(shared, "REQ 1 a\nREQ 2 c\n");
    rig.say(shared, "ACK 2 c\n");
    let next = rig.answer_dial(CONNECTED);
    rig.expect(next, "REQ 1 b\nREQ 3 c\n");
    assert!(rig.socket(shared).is_closed && rig.servers()[0].state == ServerState::Up);
}

#[test]
fn a_replacement_does_not_stop_everyone_for_another_dropped_request() {
    let (mut rig, [a, b, c], shared) = RelayRig::sharing(by_seq(1));
    rig.say(a, "REQ 1\n");
    rig.wait_ms(TIMEOUT_MS + 100);
    rig.say(a, "REQ 2 dropped\n");
    rig.say(b, "REQ 1 b\n");
    rig.wait_ms(100);
    rig.say(c, "REQ 3 c\n");
    rig.expect(shared, "REQ 1\nREQ 2 dropped\n");
    rig.wait_ms(4000);
    rig.expect(a, "NAK 1 PROXY_TIMEOUT\nNAK 2 PROXY_CONNECTION_LOST\n");
    let next = rig.answer_dial(CONNECTED);
    rig.expect(next, "REQ 1 b\nREQ 3 c\n");
}

#[test]
fn a_replacement_waits_for_a_server_that_is_known_to_be_slow() {
    let (mut rig, [a, b], shared) = RelayRig::sharing(by_seq(1));
    rig.say(a, "REQ 1\nREQ 2\n");
    rig.wait_ms(8000);
    rig.say(shared, "ACK 2\n");
    rig.wait_ms(TIMEOUT_MS - 7000);
    rig.say(a, "REQ 3\n");
    rig.say(b, "REQ 1\n");
    rig.wait_ms(12_000);
    rig.say(shared, "ACK 3\n");
    rig.expect(a, "ACK 2\nNAK 1 PROXY_TIMEOUT\nACK 3\n");
    assert!(rig.socket(shared).is_closed);
}

#[test]
fn a_silent_connection_is_replaced_while_requests_keep_coming() {
    for (has_moved, port) in [(false, 1), (true, 9)] {
        let (mut rig, [a], shared) = RelayRig::sharing(by_seq(1));
        for seq in 1..=TIMEOUT_MS / 1000 + 5 {
            rig.say(a, &format!("REQ {seq}\n"));
            if has_moved && seq == 1 {
                rig.move_server_to(port);
            }
            rig.wait_ms(1000);
            rig.hear(a);
        }
        assert!(rig.socket(shared).is_closed);
        assert_eq!(rig.dialled_ports(), [1, port]);
    }
}

#[test]
fn time_in_the_queue_counts_against_the_request_and_not_against_the_server() {
    let (mut rig, [a, b, c], shared) = RelayRig::sharing(by_seq(1));
    [a, b, c].into_iter().for_each(|client| rig.say(client, "REQ 1\n"));
    rig.wait_ms(TIMEOUT_MS - 1000);
    rig.say(shared, "ACK 1\n");
    rig.expect(shared, "REQ 1\n");
    assert_eq!([b, c].map(|it| rig.hear(it)), ["NAK 1 PROXY_TIMEOUT\n"; 2]);
    assert_eq!(rig.servers()[0].state, ServerState::Up);
}

#[test]
fn under_overload_all_that_the_server_can_answer_is_answered() {
    let (mut rig, [_], shared) = RelayRig::sharing(by_seq(1));
    for _ in 0..50 {
        for _ in 0..2 {
            rig.accept();
            rig.say(rig.driver.sockets.len() - 1, "REQ 1\n");
        }
        rig.expect(shared, "REQ 1\n");
        rig.wait_ms(3100);
        rig.say(shared, "ACK 1\n");
    }
    let stats = rig.stats();
    assert!(stats[Count::TimedOutRequests] > 30);
    assert_eq!((stats[Count::DiscardedReplies], rig.dialled_ports().len()), (0, 1));
}

#[test]
fn a_request_does_not_wait_long_for_a_dial_while_another_connection_works() {
    let (mut rig, [a, b, c], shared) = RelayRig::sharing(by_seq(3));
    rig.say(a, "REQ 1\n");
    rig.say(b, "REQ 2\n");
    rig.wait_ms(50);
    rig.say(c, "REQ 3\n");
    rig.expect(shared, &lines("REQ", 1..=3));
    assert_eq!(rig.dialled_ports().len(), 2);
}

#[test]
fn a_turn_keeps_to_one_connection_until_that_is_twice_as_busy() {
    let (mut rig, [a, b, clients @ ..], first) = RelayRig::sharing::<7>(in_order(2));
    rig.say(a, &lines("REQ", 1..=3));
    rig.say(b, &lines("REQ", 1..=3));
    let second = rig.answer_dial(CONNECTED);
    [first, second].into_iter().for_each(|shared| rig.expect(shared, &lines("REQ", 1..=3)));
    clients.into_iter().for_each(|client| rig.receive(client, &format!("REQ {client}\n")));
    rig.expect(first, &lines("REQ", 2..=5));
    rig.expect(second, "REQ 6\n");
}

#[test]
fn a_server_that_stops_reading_is_given_no_more_until_it_catches_up() {
    let (mut rig, [a, b], shared) = RelayRig::sharing(in_order(1));
    let request = format!("REQ 1 {}\n", "x".repeat(60_000));
    (0..20).for_each(|_| rig.say(a, &request));
    rig.say(b, "REQ 2\n");
    assert!(!rig.socket(a).is_read);
    assert_eq!(rig.hear(shared).len(), 18 * request.len());
    assert!(rig.hear(shared) == request.repeat(2) + "REQ 2\n");
}

#[test]
fn a_failed_connect_moves_the_request_to_the_next_server_unseen() {
    let (mut rig, [a]) = RelayRig::with_clients(pooled(&[&[1], &[2], &[3]], by_seq(1)));
    rig.say(a, "REQ 1\n");
    rig.answer_dial(REFUSED);
    rig.wait_ms(6010);
    let shared = rig.answer_dial(CONNECTED);
    rig.expect(shared, "REQ 1\n");
    assert_eq!((rig.dialled_ports(), rig.hear(a)), (vec![1, 3, 2], String::new()));
}

#[test]
fn with_no_server_requests_are_refused_and_the_client_stays() {
    let (mut rig, [a]) = RelayRig::with_clients(pooled(&[&[1]], by_seq(4)));
    rig.say(a, "REQ 1\nREQ 2\n");
    rig.answer_dial(REFUSED);
    rig.expect(a, "NAK 1 PROXY_NO_SERVER\nNAK 2 PROXY_NO_SERVER\n");
    rig.say(a, "REQ 3\n");
    let shared = rig.answer_dial(CONNECTED);
    rig.expect(shared, "REQ 3\n");
    assert_eq!((rig.dialled_ports().len(), rig.stats()[Count::RequestsWithoutServer]), (2, 2));
}

#[test]
fn a_server_that_refuses_a_second_connection_goes_on_with_the_first() {
    let (mut rig, [a, b], shared) = RelayRig::sharing(in_order(2));
    rig.say(a, "REQ 1 a\n");
    rig.say(b, "REQ 1 b\n");
    rig.answer_dial(REFUSED);
    rig.expect(shared, "REQ 1 a\nREQ 1 b\n");
    rig.say(shared, "ACK 1 a\n");
    assert_eq!((rig.dialled_ports().len(), rig.servers()[0].state), (2, ServerState::Up));
}

#[test]
fn a_client_leaves_a_server_that_failed_its_check_once_it_is_owed_nothing() {
    let (mut rig, [a]) = RelayRig::with_clients(pooled(&[&[1], &[2]], by_seq(1)));
    rig.say(a, "REQ 1\n");
    let shared = rig.answer_dial(CONNECTED);
    rig.upstream().servers[0]
        .health
        .record_failed_check(rig.now, ServerFault::Connect(Errno::CONNREFUSED));
    rig.say(a, "REQ 2\n");
    rig.expect(shared, "REQ 1\n");
    assert_eq!(rig.dialled_ports(), [1]);
    rig.say(shared, "ACK 1\n");
    rig.expect(a, "ACK 1\n");
    let other = rig.answer_dial(CONNECTED);
    assert_eq!((rig.dialled_ports(), rig.hear(other)), (vec![1, 2], "REQ 2\n".into()));
}

#[test]
fn connections_follow_a_server_that_has_moved() {
    let (mut rig, [a], shared) = RelayRig::sharing(by_seq(1));
    rig.say(a, "REQ 1\n");
    rig.move_server_to(9);
    rig.wait_ms(1000);
    rig.say(shared, "ACK 1\n");
    rig.say(a, "REQ 2\n");
    assert_eq!((rig.dialled_ports(), rig.hear(a)), (vec![1, 9], "ACK 1\n".into()));
}

#[test]
fn room_is_offered_to_one_waiter_at_a_time_in_the_order_they_came() {
    let (mut rig, clients, shared) = RelayRig::sharing::<60>(by_seq(1));
    let request = |client: usize| format!("REQ {client} {}\n", "x".repeat(60_000));
    clients.into_iter().for_each(|client| rig.say(client, &request(client)));
    let mut heard = rig.flush(shared);
    let woken = rig.relay.worker.pools.get(0).state.clients.woken_count();
    assert_eq!(woken, 1);
    rig.end_turn();
    (0..3).for_each(|_| heard += &rig.hear(shared));
    assert!(heard == clients.map(request).concat());
}
