//! What a pooled client may send, when it is held up, and how it ends.

use super::*;
use crate::io::Driver;
use crate::relay::routing::{Condition, Destination, Route};

#[test]
fn other_lines_are_refused_in_their_turn_and_never_reach_the_server() {
    let (mut rig, [a], shared) = RelayRig::sharing(by_seq(1));
    rig.say(a, "REQ 1\n\nACK 5\nREQ 99999999999999999999\nREQ 2\n");
    rig.expect(shared, "REQ 1\n");
    rig.expect(a, "");
    rig.say(shared, "ACK 1\n");
    rig.expect(a, "ACK 1\n");
    rig.expect(a, &"NAK 0 PROXY_BAD_REQUEST\n".repeat(3));
    rig.expect(shared, "REQ 2\n");
    let stats = rig.stats();
    assert_eq!(
        [stats[Count::ProxyNaks], stats[Count::Naks], stats[Count::InvalidLines]],
        [3, 0, 1]
    );
}

#[test]
fn a_line_over_the_limit_gets_a_nak_and_ends_that_client_only() {
    let (mut rig, [a, b], shared) =
        RelayRig::sharing(PoolPolicy { request_bytes_max: 10, ..by_seq(1) });
    rig.say(a, "REQ 1 fit\nREQ 2 long");
    rig.say(a, "\nREQ 3\n");
    rig.say(b, "REQ 4\n");
    rig.expect(shared, "REQ 1 fit\nREQ 4\n");
    rig.say(shared, "ACK 1\nACK 4\n");
    rig.expect(a, "ACK 1\n");
    rig.expect(a, "NAK 2 PROXY_LINE_TOO_LONG\n");
    rig.wait_ms(50);
    assert!(rig.socket(a).is_shut_down && rig.socket(a).is_closed);
    assert_eq!(rig.closed_as(CloseReason::LineTooLong), 1);
    rig.expect(b, "ACK 4\n");
}

#[test]
fn clients_that_leave_take_their_fragments_and_replies_with_them() {
    for pool in [by_seq(1), in_order(1)] {
        let (mut rig, [a, b], shared) = RelayRig::sharing(pool);
        rig.say(a, "REQ 1 a\nREQ 2 cut");
        rig.say(b, "REQ 2 cu");
        rig.happen(a, SocketEvent::ReceiveFailed);
        rig.happen(b, SocketEvent::Ended);
        rig.accept();
        let newcomer = shared + 1;
        rig.say(newcomer, "REQ 2 new\n");
        rig.expect(shared, "REQ 1 a\nREQ 2 new\n");
        rig.say(shared, "ACK 1 a\nACK 2 new\n");
        rig.expect(newcomer, "ACK 2 new\n");
        let stats = rig.stats();
        assert_eq!(
            [
                stats[Count::InvalidLines],
                stats[Count::DiscardedReplies],
                stats[Count::UntimedRequests]
            ],
            [2, 1, 1]
        );
        assert_eq!((stats.connections_active, rig.servers()[0].clients_active), (1, 1));
    }
}

#[test]
fn a_client_that_half_closes_gets_all_its_replies_first() {
    let (mut rig, [a], shared) = RelayRig::sharing(by_seq(1));
    rig.say(a, "REQ 1\nREQ 1\n");
    rig.happen(a, SocketEvent::Ended);
    for _ in 0..2 {
        rig.wait_ms(5000);
        rig.expect(shared, "REQ 1\n");
        rig.say(shared, "ACK 1\n");
        assert!(!rig.socket(a).is_closed);
        rig.expect(a, "ACK 1\n");
    }
    assert_eq!(rig.closed_as(CloseReason::ClientClosed), 1);
    assert!(!rig.socket(shared).is_closed && !rig.socket(shared).is_shut_down);
}

#[test]
fn a_burst_gets_only_so_far_ahead_of_other_clients() {
    let (mut rig, [a, b], shared) = RelayRig::sharing(in_order(1));
    rig.say(a, &lines("REQ", 1..=10_000));
    assert!(!rig.socket(a).is_read);
    rig.say(b, "REQ 1 b\n");
    rig.expect(shared, &(lines("REQ", 1..=256) + "REQ 1 b\n"));
    rig.say(shared, &(lines("ACK", 1..=256) + "ACK 1 b\n"));
    let mut replies = rig.hear(a);
    while let requests @ [_, ..] = rig.hear(shared).as_bytes() {
        rig.wait_ms(2000);
        rig.say(shared, &String::from_utf8_lossy(requests).replace("REQ", "ACK"));
        replies += &rig.hear(a);
    }
    assert!(replies == lines("ACK", 1..=10_000) && rig.socket(a).is_read);
}

#[test]
fn a_client_that_stops_reading_holds_up_nobody_and_loses_nothing() {
    let (mut rig, [a, b, c], shared) = RelayRig::sharing(by_seq(1));
    rig.say(b, "REQ 2 b\n");
    rig.say(a, "REQ 1\nREQ 2 a\n");
    rig.say(c, "REQ 2 c\n");
    rig.say(shared, &format!("ACK 1 {}\nACK 2 b\n", "x".repeat(200_000)));
    rig.expect(shared, "REQ 2 b\nREQ 1\nREQ 2 c\n");
    rig.say(shared, "ACK 2 c\n");
    rig.say(a, &"REQ 3\n".repeat(20_000));
    assert!(!rig.socket(a).is_read && rig.socket(shared).is_read);
    rig.wait_ms(TIMEOUT_MS + 5000);
    assert_eq!(rig.hear(a).len(), 200_007);
    rig.expect(shared, "REQ 2 a\nREQ 3\n");
    assert_eq!(rig.stats()[Count::ProxyNaks], 0);
}

#[test]
fn a_client_that_is_slow_to_read_large_replies_is_held_and_gets_them_all() {
    let (mut rig, [a]) = RelayRig::with_clients(pooled(&[&[1]], in_order(1)));
    rig.say(a, &"REQ 1\n".repeat(40));
    let shared = rig.answer_dial(CONNECTED);
    let reply = format!("ACK 1 {}\n", "x".repeat((1 << 20) - 7));
    for batch in [16, 4, 4, 4, 4, 4, 4] {
        rig.expect(shared, &"REQ 1\n".repeat(batch));
        (0..batch).for_each(|_| rig.say(shared, &reply));
        assert_eq!(rig.hear(a).len(), batch * reply.len());
    }
}

#[test]
fn a_client_whose_unread_replies_pass_the_limit_is_closed() {
    let (mut rig, [a], shared) = RelayRig::sharing(in_order(1));
    rig.say(a, &"REQ 1\n".repeat(40));
    let reply = format!("ACK 1 {}\n", "x".repeat((1 << 20) - 7));
    (0..32).for_each(|_| rig.say(shared, &reply));
    assert!(!rig.socket(a).is_closed);
    rig.say(shared, &reply);
    assert_eq!(rig.closed_as(CloseReason::UnreadReplies), 1);
    assert!(!rig.socket(shared).is_closed);
}

#[test]
fn the_idle_timeout_closes_a_quiet_client_and_leaves_the_connection() {
    let idle_timeout = Some(Duration::from_secs(3));
    let (mut rig, [a]) =
        RelayRig::with_clients(Settings { idle_timeout, ..pooled(&[&[1]], by_seq(1)) });
    rig.wait_ms(2000);
    rig.say(a, "REQ 1\n");
    let shared = rig.answer_dial(CONNECTED);
    rig.wait_ms(2999);
    rig.assert_open();
    rig.wait_ms(1);
    assert_eq!(rig.closed_as(CloseReason::IdleTimeout), 1);
    assert!(!rig.socket(shared).is_closed);
}

#[test]
fn a_reply_that_is_told_late_is_neither_timed_out_nor_its_client_idle() {
    let idle_timeout = Some(Duration::from_secs(3));
    let (mut rig, [a]) =
        RelayRig::with_clients(Settings { idle_timeout, ..pooled(&[&[1]], by_seq(1)) });
    rig.say(a, "REQ 1\n");
    let shared = rig.answer_dial(CONNECTED);
    rig.expect(shared, "REQ 1\n");
    rig.stall();
    rig.receive(shared, "ACK 1\n");
    rig.expect(a, "ACK 1\n");
    rig.assert_open();
}

#[test]
fn a_reset_is_noticed_on_a_client_that_is_no_longer_read() {
    let (mut rig, [a], _) = RelayRig::sharing(by_seq(1));
    rig.say(a, "REQ 1\n");
    rig.happen(a, SocketEvent::Ended);
    rig.wait_ms(5000);
    rig.socket(a).is_broken = true;
    rig.wait_ms(2000);
    assert_eq!(rig.closed_as(CloseReason::ClientError), 1);
}

#[test]
fn a_vanished_client_is_noticed_while_its_replies_trickle() {
    let (mut rig, [a], server) = RelayRig::sharing(by_seq(1));
    rig.say(a, &lines("REQ", 1..=20));
    rig.socket(a).is_broken = true;
    for seq in 1..=12 {
        rig.say(server, &lines("ACK", [seq]));
        rig.hear(a);
        rig.wait_ms(1000);
    }
    assert_eq!(rig.closed_as(CloseReason::ClientError), 1);
}

#[test]
fn a_drain_answers_what_had_reached_the_host_and_then_closes_the_connections() {
    let (mut rig, [a, idle], shared) = RelayRig::sharing(in_order(1));
    rig.say(a, "REQ 1\n");
    rig.socket(a).unread = "REQ 2\nRE".len();
    rig.driver.queued_clients = 1;
    rig.drain();
    assert!(rig.socket(idle).is_shut_down && rig.socket(shared + 1).is_shut_down);
    rig.say(a, "REQ 2\nREQ");
    rig.say(a, " 3\nREQ 4\n");
    rig.expect(shared, &lines("REQ", 1..=3));
    rig.say(shared, &lines("ACK", 1..=3));
    rig.expect(a, &lines("ACK", 1..=3));
    rig.wait_ms(50);
    assert!(rig.relay.is_drained() && rig.driver.sockets.iter().all(|socket| socket.is_closed));
    assert_eq!(rig.closed_as(CloseReason::Drained), 3);
}

#[test]
fn a_client_that_is_matched_during_a_drain_loses_no_read_that_is_yet_to_be_told() {
    let upstreams = pooled(&[&[1]], by_seq(1)).routing.upstreams.clone();
    let prefix = Condition::Prefix(vec!["REQ".into()]);
    let route = Route::for_test([prefix], [], Some(Destination::Upstream(0)));
    let routing = Arc::new(Routing::for_test(vec![route], upstreams));
    let (mut rig, [a]) = RelayRig::with_clients(Settings { routing, ..settings() });
    rig.socket(a).unread = "REQ 1\nREQ 2\n".len();
    rig.drain();
    rig.socket(a).unread = 0;
    for line in ["REQ 1\n", "REQ 2\n"] {
        rig.receive(a, line);
        while let Some(event) = rig.driver.next_event() {
            rig.relay.handle_event(&mut rig.driver, rig.now, event);
        }
    }
    let shared = rig.answer_dial(CONNECTED);
    rig.expect(shared, &lines("REQ", 1..=2));
    rig.say(shared, &lines("ACK", 1..=2));
    rig.expect(a, &lines("ACK", 1..=2));
    rig.wait_ms(100);
    assert_eq!(rig.closed_as(CloseReason::Drained), 1);
}
