//! Pooled clients leave a server that has stalled, or that a reload has taken out of service.

use super::*;

fn stalling(servers: &[&[u16]]) -> Settings {
    let stall_timeout = Some(Duration::from_secs(5));
    settings_for(servers, Policy { pool: Some(by_seq(1)), stall_timeout, ..policy() })
}

#[test]
fn a_waiting_client_leaves_a_stalled_server_at_once_and_an_owed_one_after_its_reply() {
    let (mut rig, [owed, other, waiting]) = RelayRig::with_clients(stalling(&[&[1], &[2]]));
    rig.say(owed, "REQ 1\n");
    let stalled = rig.answer_dial(CONNECTED);
    rig.say(other, "REQ 7\n");
    let sound = rig.answer_dial(CONNECTED);
    rig.expect(sound, "REQ 7\n");
    rig.say(sound, "ACK 7\n");
    rig.say(waiting, "REQ 1\n");
    rig.wait_ms(5400);
    assert_eq!(rig.states(), [ServerState::Stalled, ServerState::Up]);
    rig.expect(sound, "REQ 1\n");
    rig.say(sound, "ACK 1\n");

    rig.say(owed, "REQ 2\n");
    rig.expect(stalled, "REQ 1\n");
    rig.wait_ms(TIMEOUT_MS - 5200);
    rig.expect(owed, "NAK 1 PROXY_TIMEOUT\n");
    rig.expect(sound, "REQ 2\n");
}

#[test]
fn a_client_that_retries_a_stalled_server_risks_only_one_request() {
    let (mut rig, [client]) = RelayRig::with_clients(stalling(&[&[1], &[2]]));
    rig.upstream().servers[0].health.record_stall(rig.now, 0);
    rig.wait_ms(1100);
    rig.say(client, "REQ 1\n");
    let stalled = rig.answer_dial(CONNECTED);
    rig.wait_ms(TIMEOUT_MS - 100);
    rig.say(client, "REQ 2\n");
    rig.expect(stalled, "REQ 1\n");
    rig.wait_ms(300);
    rig.expect(client, "NAK 1 PROXY_TIMEOUT\n");
    let sound = rig.answer_dial(CONNECTED);
    rig.expect(sound, "REQ 2\n");
    assert_eq!(rig.dialled_ports(), [1, 2]);
}

#[test]
fn a_stall_is_found_though_each_request_times_out_sooner() {
    let pool = Some(PoolPolicy { request_timeout: Duration::from_secs(1), ..by_seq(1) });
    let stall_timeout = Some(Duration::from_secs(5));
    let settings = settings_for(&[&[1]], Policy { pool, stall_timeout, ..policy() });
    let (mut rig, [a]) = RelayRig::with_clients(settings);
    let has_stalled = |_: &u32| {
        rig.say(a, "REQ 1\n");
        rig.answer_dial(CONNECTED);
        rig.wait_ms(3000);
        rig.expect(a, "NAK 1 PROXY_TIMEOUT\n");
        rig.upstream().servers[0].health.is_stalled()
    };
    assert!(matches!((1..10).find(has_stalled), Some(6 | 7)));
}

#[test]
fn a_server_with_no_weight_loses_its_clients_and_its_connections_and_no_request() {
    let (mut rig, [busy, other, idle]) = RelayRig::with_clients(pooled(&[&[1], &[2]], by_seq(1)));
    rig.say(busy, "REQ 1\n");
    let drained = rig.answer_dial(CONNECTED);
    rig.say(other, "REQ 2\n");
    let kept = rig.answer_dial(CONNECTED);
    rig.say(idle, "REQ 3\n");
    rig.expect(drained, "REQ 1\nREQ 3\n");
    rig.say(drained, "ACK 3\n");

    rig.reweigh(&[0, 1]);
    rig.say(busy, "REQ 4\n");
    rig.wait_ms(200);
    assert_eq!((rig.states()[0], rig.servers()[0].clients_active), (ServerState::Draining, 1));
    rig.expect(kept, "REQ 2\n");
    rig.expect(drained, "");
    rig.say(drained, "ACK 1\n");
    rig.expect(busy, "ACK 1\n");
    rig.expect(kept, "REQ 4\n");
    assert_eq!((rig.states()[0], rig.dialled_ports()), (ServerState::Drained, vec![1, 2]));
}

#[test]
fn open_clients_spread_to_a_server_that_gains_weight() {
    let (mut rig, clients) = RelayRig::with_clients::<4>(pooled(&[&[1], &[2]], in_order(1)));
    rig.reweigh(&[1, 0]);
    clients.iter().for_each(|&client| rig.say(client, "REQ 1\n"));
    let first = rig.answer_dial(CONNECTED);
    rig.expect(first, &"REQ 1\n".repeat(4));
    rig.reweigh(&[1, 1]);
    rig.say(first, &"ACK 1\n".repeat(4));
    clients.iter().for_each(|&client| rig.say(client, "REQ 2\n"));
    let second = rig.answer_dial(CONNECTED);
    assert_eq!([rig.hear(first), rig.hear(second)], ["REQ 2\nREQ 2\n"; 2]);
}

#[test]
fn a_client_that_has_left_a_stalled_server_makes_room() {
    let mut rig = RelayRig::new(stalling(&[&[1]]));
    (0..CONNECTIONS_MAX).for_each(|_| rig.accept());
    rig.say(0, "REQ 1\n");
    rig.say(1, "REQ 2\n");
    rig.answer_dial(CONNECTED);
    rig.happen(1, SocketEvent::Ended);
    rig.wait_ms(5400);
    rig.accept();
    rig.end_turn();
    assert_eq!(
        [rig.closed_as(CloseReason::Evicted), rig.closed_as(CloseReason::ConnectionLimit)],
        [1, 0]
    );
    assert!(rig.socket(1).is_closed && !rig.socket(0).is_closed);
}
