use super::*;
use crate::relay::budget::BACKLOG_BYTES_MAX;

fn with_idle_timeout(seconds: u64) -> RelayRig {
    RelayRig::connected(Settings { idle_timeout: Some(Duration::from_secs(seconds)), ..settings() })
}

fn of_another_protocol() -> RelayRig {
    RelayRig::connected(settings_for(&[&[1]], Policy { payload: Payload::Tcp, ..policy() }))
}

fn too_much() -> String {
    "x".repeat(BACKLOG_BYTES_MAX + 1)
}

#[test]
fn a_backlog_pauses_its_source_and_not_the_other_direction() {
    let mut rig = RelayRig::connected(settings());
    rig.receive(CLIENT, &too_much());
    assert!(!rig.socket(CLIENT).is_read && rig.socket(SERVER).is_read);
    rig.pass(SERVER, "ACK 1\n");
    rig.flush_some(SERVER, BACKLOG_BYTES_MAX / 2);
    assert!(!rig.socket(CLIENT).is_read);
    rig.flush_some(SERVER, 1);
    assert!(rig.socket(CLIENT).is_read);
}

#[test]
fn a_half_close_follows_the_backlog_and_leaves_the_replies_alone() {
    let mut rig = RelayRig::connected(settings());
    rig.receive(CLIENT, "REQ 1\n");
    rig.event(CLIENT, SocketEvent::Ended);
    assert!(!rig.socket(SERVER).is_shut_down);
    rig.flush(SERVER);
    assert!(rig.socket(SERVER).is_shut_down);
    rig.wait_ms(3_600_000);
    rig.receive(SERVER, "ACK 1\n");
    rig.event(SERVER, SocketEvent::Ended);
    assert_eq!(rig.flush(CLIENT), "ACK 1\n");
    rig.assert_closed(CloseReason::ClientClosed);
}

#[test]
fn a_client_may_go_on_after_the_servers_half_close() {
    let mut rig = RelayRig::connected(settings());
    rig.event(SERVER, SocketEvent::Ended);
    assert!(rig.socket(CLIENT).is_shut_down);
    rig.pass(CLIENT, "REQ 1\n");
    rig.event(CLIENT, SocketEvent::Ended);
    rig.assert_closed(CloseReason::ServerClosed);
}

#[test]
fn what_came_before_a_reset_is_delivered_before_the_close() {
    let mut rig = RelayRig::connected(settings());
    rig.receive(SERVER, "ACK 1\nACK");
    rig.event(SERVER, SocketEvent::ReceiveFailed);
    assert!(rig.socket(SERVER).is_closed);
    rig.receive(CLIENT, "REQ 2\n");
    rig.socket(CLIENT).unacknowledged = 9;
    assert_eq!(rig.flush(CLIENT), "ACK 1\nACK");
    assert!(rig.socket(CLIENT).is_shut_down);
    rig.wait_ms(5000);
    rig.assert_open();
    rig.socket(CLIENT).unacknowledged = 0;
    rig.wait_ms(50);
    rig.assert_closed(CloseReason::ServerError);
}

#[test]
fn a_side_that_cannot_be_written_is_still_read_to_its_end() {
    let mut rig = RelayRig::connected(settings());
    rig.receive(CLIENT, &too_much());
    rig.socket(SERVER).backlog.clear();
    rig.event(SERVER, SocketEvent::SendFailed);
    assert!(rig.socket(CLIENT).is_read);
    rig.receive(CLIENT, "more");
    assert_eq!(rig.flush(SERVER), "");
    rig.pass(SERVER, "NAK 0 too long\n");
    rig.event(SERVER, SocketEvent::Ended);
    rig.event(CLIENT, SocketEvent::Ended);
    rig.assert_closed(CloseReason::ServerError);
}

#[test]
fn a_survivor_gets_time_only_while_it_reads() {
    for failure in [SocketEvent::ReceiveFailed, SocketEvent::SendFailed] {
        let mut rig = RelayRig::connected(settings());
        rig.receive(SERVER, &too_much());
        rig.event(SERVER, failure);
        for _ in 0..3 {
            rig.wait_ms(59_000);
            rig.flush_some(CLIENT, 1);
        }
        for _ in 0..63 {
            if !rig.socket(CLIENT).is_closed {
                rig.receive(CLIENT, "talking is not reading\n");
            }
            rig.wait_ms(1000);
        }
        rig.assert_closed(CloseReason::ServerError);
    }
}

#[test]
fn a_reset_is_noticed_on_a_socket_that_is_no_longer_read() {
    let mut rig = RelayRig::connected(settings());
    rig.event(CLIENT, SocketEvent::Ended);
    rig.wait_ms(60_000);
    rig.socket(CLIENT).is_broken = true;
    rig.wait_ms(2050);
    rig.assert_closed(CloseReason::ClientError);
}

#[test]
fn a_quiet_connection_needs_no_timer() {
    let mut rig = RelayRig::connected(settings());
    rig.pass(CLIENT, "REQ 1\n");
    rig.wait_ms(2000);
    assert_eq!(rig.relay.next_deadline(), None);
    rig.assert_open();
}

#[test]
fn the_idle_timeout_runs_from_the_last_byte_in_either_direction() {
    let mut rig = with_idle_timeout(30);
    for from in [CLIENT, SERVER, SERVER] {
        rig.wait_ms(29_999);
        rig.pass(from, "x");
    }
    rig.wait_ms(29_999);
    rig.assert_open();
    rig.wait_ms(1);
    rig.assert_closed(CloseReason::IdleTimeout);
}

#[test]
fn a_slow_reader_is_not_idle() {
    let mut rig = with_idle_timeout(1);
    for unacknowledged in (1..50).rev() {
        rig.socket(CLIENT).unacknowledged = unacknowledged;
        rig.wait_ms(900);
    }
    rig.assert_open();
    rig.wait_ms(600);
    rig.assert_closed(CloseReason::IdleTimeout);
}

#[test]
fn the_shortest_idle_timeout_ends_the_connection_and_not_the_worker() {
    let mut rig =
        RelayRig::connected(Settings { idle_timeout: Some(Duration::from_nanos(1)), ..settings() });
    rig.socket(CLIENT).unacknowledged = 1;
    rig.wait_ms(10);
    rig.assert_closed(CloseReason::IdleTimeout);
}

#[test]
fn a_survivor_that_is_reset_in_silence_is_not_waited_for() {
    let mut rig = RelayRig::connected(settings());
    rig.socket(CLIENT).unacknowledged = 1;
    rig.event(SERVER, SocketEvent::ReceiveFailed);
    rig.socket(CLIENT).is_broken = true;
    rig.wait_ms(50);
    rig.assert_closed(CloseReason::ServerError);
}

#[test]
fn a_tcp_survivor_is_reset_once_it_has_acknowledged_all() {
    for (lost, survivor, reason) in
        [(SERVER, CLIENT, CloseReason::ServerError), (CLIENT, SERVER, CloseReason::ClientError)]
    {
        for has_half_closed in [false, true] {
            let mut rig = of_another_protocol();
            if has_half_closed {
                rig.event(survivor, SocketEvent::Ended);
            }
            rig.pass(lost, "half a stre");
            rig.socket(survivor).unacknowledged = 11;
            rig.event(lost, SocketEvent::ReceiveFailed);
            rig.wait_ms(5000);
            rig.assert_open();
            rig.socket(survivor).unacknowledged = 0;
            rig.wait_ms(50);
            assert!(rig.socket(survivor).is_reset && !rig.socket(survivor).is_shut_down);
            rig.assert_closed(reason);
        }
    }
}

#[test]
fn a_tcp_stream_that_ended_before_the_failure_stays_orderly() {
    let mut rig = of_another_protocol();
    rig.event(SERVER, SocketEvent::SendFailed);
    rig.pass(SERVER, "the whole stream");
    rig.event(SERVER, SocketEvent::Ended);
    rig.wait_ms(50);
    assert!(rig.socket(CLIENT).is_shut_down && !rig.socket(CLIENT).is_reset);
    rig.assert_closed(CloseReason::ServerError);
}

#[test]
fn a_tcp_survivor_is_reset_if_the_broken_sides_end_is_never_read() {
    let mut rig = of_another_protocol();
    rig.event(SERVER, SocketEvent::SendFailed);
    rig.wait_ms(60_000);
    assert!(rig.socket(CLIENT).is_reset);
    rig.assert_closed(CloseReason::ServerError);
}

#[test]
fn a_vanished_peer_is_noticed_while_the_other_side_trickles() {
    for (gone, other, reason) in
        [(SERVER, CLIENT, CloseReason::ServerError), (CLIENT, SERVER, CloseReason::ClientError)]
    {
        let mut rig = RelayRig::connected(settings());
        rig.event(gone, SocketEvent::Ended);
        for second in 0..42 {
            rig.socket(gone).is_broken = second >= 30;
            if !rig.socket(gone).is_closed {
                rig.pass(other, "x");
            }
            rig.wait_ms(1000);
        }
        rig.assert_closed(reason);
    }
}
