use super::*;
use crate::stats::ServerState;

/// Servers on ports 1, 2 and 3.
fn three_servers(balance: Balance) -> RelayRig {
    let mut rig = RelayRig::new(settings_for(&[&[1], &[2], &[3]], Policy { balance, ..policy() }));
    rig.lift_connection_limit();
    rig
}

/// A client from this source, for which the servers on `dead` refuse. Returns the ports it tried.
fn visit_from(rig: &mut RelayRig, source: u8, dead: &[u16]) -> Vec<u16> {
    let client = rig.driver.new_socket();
    let first = rig.driver.sockets.len();
    rig.socket(first - 1).peer_ip = Some([198, 51, 100, source].into());
    rig.relay.handle_event(&mut rig.driver, rig.now, Event::Accepted(client));
    let mut tried = Vec::new();
    while let Some(socket) = rig.driver.sockets.get(first + tried.len()) {
        let port = socket.dialled.unwrap().port();
        rig.event(first + tried.len(), if dead.contains(&port) { REFUSED } else { CONNECTED });
        tried.push(port);
    }
    tried
}

fn visits(rig: &mut RelayRig, count: usize, dead: &[u16]) -> Vec<u16> {
    (0..count).flat_map(|_| visit_from(rig, 0, dead)).collect()
}

#[test]
fn servers_take_turns_and_each_has_its_own_counts() {
    let mut rig = three_servers(Balance::RoundRobin);
    assert_eq!(visits(&mut rig, 4, &[]), [1, 2, 3, 1]);
    rig.pass(CLIENT, "REQ 1\nREQ 2\n");
    rig.pass(SERVER, "NAK 1\n");
    let counts = |rig: &RelayRig| {
        Vec::from_iter(rig.servers().iter().map(|it| {
            [
                it.clients_active,
                it.connections_active,
                it.counts[ServerCount::ConnectionsLost],
                it.counts[ServerCount::Requests],
                it.counts[ServerCount::Naks],
            ]
        }))
    };
    assert_eq!(counts(&rig), [[2, 2, 0, 2, 1], [1, 1, 0, 0, 0], [1, 1, 0, 0, 0]]);
    rig.event(SERVER, SocketEvent::ReceiveFailed);
    assert_eq!(counts(&rig)[0], [1, 1, 1, 2, 1]);
}

#[test]
fn the_server_with_the_fewest_clients_gets_the_next() {
    let mut rig = three_servers(Balance::LeastConnections);
    assert_eq!(visits(&mut rig, 6, &[]), [1, 2, 3, 1, 2, 3]);
    rig.event(3, SocketEvent::ReceiveFailed);
    rig.event(9, SocketEvent::ReceiveFailed);
    assert_eq!(visits(&mut rig, 2, &[]), [2, 2]);
}

#[test]
fn a_source_keeps_its_server_and_only_those_of_a_dead_one_move() {
    let mut rig = three_servers(Balance::SourceHash);
    let mut homes = |dead: &[u16]| {
        Vec::from_iter((0..=255).map(|source| *visit_from(&mut rig, source, dead).last().unwrap()))
    };
    let before = homes(&[]);
    assert_eq!(homes(&[]), before);
    for port in 1..=3 {
        let share = before.iter().filter(|&&home| home == port).count();
        assert!((60..110).contains(&share), "{share} of 256 on {port}");
    }
    for (was, is) in before.into_iter().zip(homes(&[2])) {
        assert!(if was == 2 { is != 2 } else { is == was });
    }
}

#[test]
fn a_failed_server_is_passed_over_until_one_client_finds_it_back() {
    let mut rig = three_servers(Balance::RoundRobin);
    assert_eq!(visits(&mut rig, 5, &[1]), [1, 3, 2, 3, 2, 3]);
    assert_eq!(rig.stats().connections_active, 5);
    assert_eq!(
        (rig.servers()[0].state, rig.servers()[0].counts[ServerCount::ConnectFailures]),
        (ServerState::Down, 1)
    );

    rig.wait_ms(1000);
    assert_eq!(rig.servers()[0].state, ServerState::Retrying);
    let trial = rig.driver.sockets.len() + 1;
    (0..6).for_each(|_| rig.accept());
    assert_eq!(rig.dialled_ports()[6..], [1, 3, 2, 3, 2, 3]);
    rig.event(trial, CONNECTED);
    assert_eq!(visits(&mut rig, 3, &[]), [1, 2, 3]);
}

#[test]
fn a_silent_server_has_the_whole_timeout_and_so_has_the_next() {
    let mut rig = three_servers(Balance::RoundRobin);
    rig.accept();
    rig.wait_ms(11_999);
    assert_eq!(rig.dialled_ports(), [1, 3]);
    rig.wait_ms(6001);
    rig.assert_closed(CloseReason::ConnectTimeout);
}

#[test]
fn with_every_server_out_each_client_still_tries_one() {
    let mut rig = three_servers(Balance::SourceHash);
    assert_eq!(visits(&mut rig, 1, &[1, 2, 3]).len(), 3);
    assert!(!rig.upstream().has_server(&[ServerState::Up, ServerState::Retrying], rig.now));
    let mut tried = visits(&mut rig, 3, &[1, 2, 3]);
    tried.sort_unstable();
    assert_eq!(tried, [1, 2, 3]);
    visits(&mut rig, 1, &[]);
    assert!(rig.upstream().has_server(&[ServerState::Up, ServerState::Retrying], rig.now));
}

#[test]
fn an_address_that_this_host_cannot_use_does_not_hide_a_dead_server() {
    let mut rig = RelayRig::new(settings_for(&[&[1, 2]], policy()));
    rig.accept();
    rig.event(SERVER, SocketEvent::ConnectFailed(Errno::ADDRNOTAVAIL));
    rig.event(SERVER + 1, REFUSED);
    assert_eq!(rig.servers()[0].state, ServerState::Down);
}

#[test]
fn new_connections_follow_a_server_that_has_moved() {
    let mut rig = RelayRig::connected(settings());
    rig.move_server_to(9);
    rig.accept();
    assert_eq!(rig.dialled_ports(), [1, 9]);
    rig.pass(CLIENT, "REQ 1\n");
}
