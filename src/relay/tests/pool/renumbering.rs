//! A pool that gives each request a Seq of its own.

use super::*;

fn renumber() -> PoolPolicy {
    PoolPolicy { mode: PoolMode::Renumber, ..by_seq(1) }
}

/// With one connection open, which has used Seq 1.
fn sharing<const N: usize>(pool: PoolPolicy) -> (RelayRig, [usize; N], usize) {
    let (mut rig, clients) = RelayRig::with_clients(pooled(&[&[1]], pool));
    rig.say(0, "REQ -1\n");
    let shared = rig.answer_dial(CONNECTED);
    rig.expect(shared, "REQ 1\n");
    rig.say(shared, "ACK 1\n");
    rig.expect(0, "ACK -1\n");
    (rig, clients, shared)
}

#[test]
fn nothing_waits_for_a_seq_and_each_client_gets_its_own_back_as_it_spelled_it() {
    let (mut rig, [a, b], shared) = sharing(renumber());
    rig.say(a, "REQ\t +007 a 7\r\nREQ 7\r\n");
    rig.say(b, "REQ 7 b\nREQ -0\n");
    rig.expect(shared, "REQ\t 2 a 7\r\nREQ 3\r\nREQ 4 b\nREQ 5\n");
    rig.say(shared, "NAK  +05\r\nACK 3\nACK 0");
    rig.say(shared, "4 b\nACK 2\ta 2\n");
    rig.expect(a, "ACK 7\nACK +007\ta 2\n");
    rig.expect(b, "NAK  -0\r\nACK 7 b\n");
    assert_eq!(rig.stats().latency_1s.count, 5);
}

#[test]
fn late_and_repeated_replies_and_nak_0_reach_nobody() {
    let (mut rig, [a, b], shared) = sharing(renumber());
    rig.say(a, "REQ +01 a\n");
    rig.wait_ms(TIMEOUT_MS + 10);
    rig.expect(a, "NAK +01 PROXY_TIMEOUT\n");
    rig.say(b, "REQ 1 b\n");
    rig.expect(shared, "REQ 2 a\nREQ 3 b\n");
    rig.say(shared, "ACK 1\nACK 2 a\nACK 2 a\nNAK 0 ERRDECODE\nACK 3 b\nACK 3 b\n");
    assert_eq!([a, b].map(|it| rig.hear(it)), ["", "ACK 1 b\n"]);
    let stats = rig.stats();
    assert_eq!([stats[Count::DiscardedReplies], stats[Count::StrayReplies]], [1, 4]);
}

#[test]
fn an_ignored_request_costs_the_connection_only_if_that_stays_silent() {
    for is_silent in [false, true] {
        let (mut rig, [a], shared) = sharing(renumber());
        rig.say(a, "REQ 1 ignored\n");
        rig.wait_ms(TIMEOUT_MS + 10);
        if !is_silent {
            rig.say(a, "REQ 2\n");
            rig.say(shared, "ACK 3\n");
        }
        rig.wait_ms(TIMEOUT_MS);
        assert_eq!(rig.socket(shared).is_closed, is_silent);
    }
}

#[test]
fn the_proxys_own_naks_spell_the_seq_too_unless_it_is_too_long_to_keep() {
    let pool = PoolPolicy { request_bytes_max: 80, reply_bytes_max: 10, ..renumber() };
    let (mut rig, [a], shared) = sharing(pool);
    let longest = format!("+{:063}", 7);
    rig.say(a, &format!("REQ {longest}\nREQ {:065}\nREQ 08 {:80}\n", 7, ""));
    rig.expect(shared, "REQ 2\n");
    rig.say(shared, "ACK 2 far too long\n");
    rig.expect(a, &format!("NAK {longest} PROXY_REPLY_TOO_LONG\n"));
    rig.expect(a, "NAK 0 PROXY_BAD_REQUEST\nNAK 08 PROXY_LINE_TOO_LONG\n");
}
