//! Which client a reply goes to.

use super::*;

#[test]
fn replies_find_their_clients_in_any_order_and_nothing_is_rewritten() {
    let (mut rig, [a, b], shared) = RelayRig::sharing(by_seq(1));
    rig.say(a, "REQ\t+001 a\r\nREQ 3 a\n");
    rig.say(b, "REQ 2 b\n");
    rig.expect(shared, "REQ\t+001 a\r\nREQ 3 a\nREQ 2 b\n");
    rig.wait_ms(2);
    rig.say(shared, "ACK 3 a\nNAK 0");
    rig.say(shared, "2 b\nACK 1 a\n");
    rig.expect(a, "ACK 3 a\nACK 1 a\n");
    rig.expect(b, "NAK 02 b\n");
    let stats = rig.stats();
    assert_eq!(
        [stats[Count::Requests], stats[Count::Acks], stats[Count::Naks], stats[Count::ProxyNaks]],
        [4, 3, 1, 0]
    );
    assert_eq!([stats[Count::BytesFromClients], stats[Count::BytesFromServers]], [35, 32]);
    assert_eq!((stats.latency_1s.count, stats.latency_1s.p50_us), (4, Some(2007)));
}

#[test]
fn clients_with_the_same_seq_take_turns_in_the_order_they_came() {
    let (mut rig, [a, b, c], shared) = RelayRig::sharing(by_seq(1));
    rig.say(a, "REQ 1 a\nREQ 1 a2\n");
    rig.say(c, "REQ 1 c\n");
    rig.say(b, "REQ 1 b\nREQ 2 b\n");
    for (client, tag) in [(a, "a"), (a, "a2"), (c, "c")] {
        rig.expect(shared, &format!("REQ 1 {tag}\n"));
        rig.say(shared, &format!("ACK 1 {tag}\n"));
        rig.expect(client, &format!("ACK 1 {tag}\n"));
    }
    rig.expect(shared, "REQ 1 b\nREQ 2 b\n");
}

#[test]
fn a_seq_that_falls_free_is_not_snatched_from_the_client_that_waits() {
    let (mut rig, [a, b, c], shared) = RelayRig::sharing(by_seq(1));
    rig.say(a, "REQ 1 a\n");
    rig.say(b, "REQ 1 b\n");
    rig.receive(shared, "ACK 1 a\n");
    rig.say(c, "REQ 1 c\n");
    rig.expect(shared, "REQ 1 a\nREQ 1 b\n");
}

#[test]
fn a_client_that_leaves_as_its_turn_comes_passes_it_on() {
    let (mut rig, [a, b, c], shared) = RelayRig::sharing(by_seq(1));
    [a, b, c].into_iter().for_each(|client| rig.say(client, &format!("REQ 1 {client}\n")));
    rig.receive(shared, "ACK 1 0\n");
    rig.happen(b, SocketEvent::ReceiveFailed);
    rig.expect(shared, "REQ 1 0\nREQ 1 2\n");
}

#[test]
fn repeats_and_unknown_seqs_are_counted_and_dropped() {
    let (mut rig, [a, b], shared) = RelayRig::sharing(by_seq(1));
    rig.say(a, "REQ 1 a\n");
    rig.receive(shared, "ACK 1 a\nACK 1 a\nACK 7\njunk\nREQ 1\n");
    // These began to arrive before b's request was queued, or in the same turn.
    rig.receive(b, "REQ 1 b\n");
    rig.say(shared, "ACK 1 a\nAC");
    rig.say(shared, "K 1 a\nACK 1 b\n");
    rig.expect(a, "ACK 1 a\n");
    rig.expect(b, "ACK 1 b\n");
    assert_eq!(rig.stats()[Count::StrayReplies], 6);
}

#[test]
fn nak_0_reaches_a_client_only_if_its_request_was_alone() {
    let (mut rig, [a, b], shared) = RelayRig::sharing(by_seq(1));
    rig.say(a, "REQ 5 two words\n");
    rig.say(shared, "NAK 0 ERRDECODE\n");
    rig.expect(a, "NAK 0 ERRDECODE\n");

    rig.say(a, "REQ 6 two words\n");
    rig.say(b, "REQ 0\n");
    rig.say(shared, "NAK 0 ERRDECODE\nACK 0\n");
    rig.expect(b, "ACK 0\n");
    rig.wait_ms(TIMEOUT_MS);
    rig.expect(a, "NAK 6 PROXY_TIMEOUT\n");
    assert_eq!(rig.stats()[Count::StrayReplies], 1);
}

#[test]
fn a_seq_that_timed_out_stays_reserved_until_its_reply_comes() {
    let (mut rig, [a, b], shared) = RelayRig::sharing(by_seq(1));
    rig.say(a, "REQ 1 a\n");
    rig.wait_ms(TIMEOUT_MS - 1);
    rig.expect(a, "");
    rig.wait_ms(10);
    rig.expect(a, "NAK 1 PROXY_TIMEOUT\n");
    rig.say(b, "REQ 1 b\n");
    rig.expect(shared, "REQ 1 a\n");
    rig.say(shared, "ACK 1 a\n");
    rig.expect(shared, "REQ 1 b\n");
    rig.say(shared, "ACK 1 b\n");
    rig.expect(a, "");
    rig.expect(b, "ACK 1 b\n");
    let stats = rig.stats();
    assert_eq!(
        [
            stats[Count::TimedOutRequests],
            stats[Count::DiscardedReplies],
            stats[Count::UntimedRequests]
        ],
        [1; 3]
    );
    assert_eq!((stats[Count::ProxyNaks], stats[Count::Naks]), (1, 0));
}

#[test]
fn a_reply_that_is_too_long_costs_only_its_own_request() {
    for pool in [by_seq(1), in_order(1)] {
        let (mut rig, [a, b], shared) =
            RelayRig::sharing(PoolPolicy { reply_bytes_max: 10, ..pool });
        rig.say(a, "REQ 1\n");
        rig.say(b, "REQ 2\n");
        rig.say(shared, "ACK 1 far too");
        rig.expect(a, "NAK 1 PROXY_REPLY_TOO_LONG\n");
        rig.say(shared, "ACK 2 long\nACK 2 fit\n");
        rig.expect(b, "ACK 2 fit\n");
    }
}

#[test]
fn in_order_one_seq_flies_many_times_and_nak_0_answers_the_oldest() {
    let (mut rig, [a, b, c], shared) = RelayRig::sharing(in_order(1));
    [a, b, c].into_iter().for_each(|client| rig.receive(client, &format!("REQ 1 {client}\n")));
    rig.expect(shared, "REQ 1 0\nREQ 1 1\nREQ 1 2\n");
    rig.say(shared, "ACK 1 0\nNAK 0 ERRDECODE\nNAK 1 2\n");
    assert_eq!([a, b, c].map(|it| rig.hear(it)), ["ACK 1 0\n", "NAK 0 ERRDECODE\n", "NAK 1 2\n"]);
}

#[test]
fn in_order_any_other_mismatch_closes_the_connection() {
    for wrong in ["ACK 2\n", "ACK 0\n", "junk\n", "REQ 1\n"] {
        let (mut rig, [a, b], shared) = RelayRig::sharing(in_order(1));
        rig.say(a, "REQ 1\n");
        rig.say(b, "REQ 2\n");
        rig.say(shared, &format!("{wrong}ACK 1\n"));
        assert!(rig.socket(shared).is_closed);
        rig.expect(a, "NAK 1 PROXY_CONNECTION_LOST\n");
        rig.expect(b, "NAK 2 PROXY_CONNECTION_LOST\n");
        assert_eq!(rig.stats()[Count::OrderViolations], 1);
    }
}

#[test]
fn in_order_a_connection_takes_nothing_more_after_a_timeout() {
    let (mut rig, [a, b, c], shared) = RelayRig::sharing(in_order(1));
    rig.say(a, "REQ 1 a\n");
    rig.wait_ms(1000);
    rig.say(b, "REQ 1 b\n");
    rig.wait_ms(TIMEOUT_MS - 500);
    rig.say(c, "REQ 1 c\n");
    rig.expect(shared, "REQ 1 a\nREQ 1 b\n");
    rig.say(shared, "ACK 1 a\nACK 1 b\n");
    assert_eq!([a, b].map(|it| rig.hear(it)), ["NAK 1 PROXY_TIMEOUT\n", "ACK 1 b\n"]);
    let next = rig.answer_dial(CONNECTED);
    rig.expect(next, "REQ 1 c\n");
}

#[test]
fn only_a_crowd_that_waits_for_a_seq_is_counted() {
    for (pool, expected) in [(by_seq(1), 1), (in_order(1), 0)] {
        let (mut rig, clients) = RelayRig::with_clients::<17>(pooled(&[&[1]], pool));
        clients.into_iter().for_each(|client| rig.say(client, "REQ 1\n"));
        let shared = rig.answer_dial(CONNECTED);
        clients.into_iter().for_each(|_| rig.say(shared, "ACK 1\n"));
        assert_eq!(
            [rig.stats()[Count::SeqQueues], rig.stats()[Count::StrayReplies]],
            [expected, 0]
        );
    }
}
