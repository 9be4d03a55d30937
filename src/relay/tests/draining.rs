use super::*;

#[test]
fn a_client_that_is_owed_nothing_is_closed_at_once() {
    let mut rig = RelayRig::connected(settings());
    rig.pass(CLIENT, "REQ 1\nnot Foo");
    rig.pass(SERVER, "ACK 1\n");
    rig.drain();
    assert!(rig.driver.has_stopped_accepting && rig.socket(CLIENT).is_shut_down);
    rig.wait_ms(50);
    rig.assert_closed(CloseReason::Drained);
    assert!(rig.relay.is_drained());
}

#[test]
fn requests_that_had_arrived_are_served_and_later_ones_are_not() {
    let mut rig = RelayRig::connected(settings());
    rig.pass(CLIENT, "REQ 1\n");
    rig.socket(CLIENT).unread = "REQ 2\nREQ".len();
    rig.drain();
    rig.pass(SERVER, "ACK 1\n");
    rig.receive(CLIENT, "REQ 2\nREQ 3 cut ");
    rig.receive(CLIENT, "twice\nREQ 4\n");
    rig.receive(CLIENT, "REQ 5\n");
    assert_eq!(rig.flush(SERVER), "REQ 2\nREQ 3 cut twice\n");
    rig.pass(SERVER, "ACK 3\nACK 2 in two ");
    assert!(!rig.socket(SERVER).is_closed);
    rig.pass(SERVER, "pieces\n");
    rig.event(CLIENT, SocketEvent::Ended);
    rig.assert_closed(CloseReason::Drained);
    assert_eq!(rig.stats()[Count::Requests], 3);
}

#[test]
fn nak_0_answers_a_bad_line_first_and_then_a_request() {
    let mut rig = RelayRig::connected(settings());
    rig.pass(CLIENT, "nonsense\nREQ 1 two words\n");
    rig.drain();
    rig.pass(SERVER, "NAK 0 ERRDECODE\n");
    assert!(!rig.socket(SERVER).is_closed);
    rig.pass(SERVER, "NAK 0 ERRDECODE\n");
    assert!(rig.socket(SERVER).is_closed);
}

#[test]
fn a_client_that_was_not_even_accepted_is_served() {
    let mut rig = RelayRig::new(settings());
    rig.driver.queued_clients = 1;
    rig.drain();
    assert!(!rig.relay.is_drained());
    rig.socket(CLIENT).unread = 6;
    rig.event(SERVER, SocketEvent::Connected);
    rig.pass(CLIENT, "REQ 1\n");
    rig.pass(SERVER, "ACK 1\n");
    rig.wait_ms(50);
    rig.assert_closed(CloseReason::Drained);
}

#[test]
fn replies_are_not_awaited_from_a_server_that_has_ended() {
    let mut rig = RelayRig::connected(settings());
    rig.pass(CLIENT, "REQ 1\n");
    rig.drain();
    rig.event(SERVER, SocketEvent::Ended);
    rig.wait_ms(50);
    rig.assert_closed(CloseReason::Drained);
}

#[test]
fn the_drain_timeout_ends_the_wait() {
    let mut rig = RelayRig::connected(settings());
    rig.pass(CLIENT, "REQ 1\n");
    rig.drain();
    rig.wait_ms(4999);
    rig.drain();
    assert!(!rig.relay.is_drained());
    rig.wait_ms(1);
    rig.assert_closed(CloseReason::DrainTimeout);
}

#[test]
fn requests_that_the_driver_has_yet_to_tell_of_are_served() {
    let mut rig = RelayRig::connected(settings());
    rig.driver.is_behind = true;
    rig.drain();
    rig.pass(CLIENT, "REQ 1\n");
    rig.driver.is_behind = false;
    rig.drain();
    rig.pass(SERVER, "ACK 1\n");
    rig.wait_ms(50);
    rig.assert_closed(CloseReason::Drained);
}
