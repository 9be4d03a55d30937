use super::*;

fn three_addresses() -> RelayRig {
    RelayRig::new(settings_for(&[&[1, 2, 3]], policy()))
}

#[test]
fn the_client_is_not_read_until_the_server_has_answered() {
    let mut rig = RelayRig::new(settings());
    rig.accept();
    assert!(!rig.socket(CLIENT).is_read);
    rig.event(SERVER, SocketEvent::Connected);
    assert!(rig.socket(CLIENT).is_read && rig.socket(SERVER).is_read);
}

#[test]
fn every_address_is_tried_before_the_client_is_closed() {
    let mut rig = three_addresses();
    rig.accept();
    rig.event(1, REFUSED);
    rig.event(2, SocketEvent::ConnectFailed(Errno::NETUNREACH));
    rig.assert_open();
    rig.event(3, SocketEvent::ConnectFailed(Errno::NETUNREACH));
    assert_eq!(rig.dialled_ports(), [1, 2, 3]);
    rig.assert_closed(CloseReason::ConnectFailed);
    let reported = rig.relay.worker.tap.counters.last_connect_error();
    assert_eq!(reported.kind(), std::io::ErrorKind::ConnectionRefused);
}

#[test]
fn silent_addresses_share_the_timeout() {
    let mut rig = three_addresses();
    rig.accept();
    rig.wait_ms(1999);
    assert_eq!(rig.dialled_ports(), [1]);
    rig.wait_ms(4000);
    assert_eq!(rig.dialled_ports(), [1, 2, 3]);
    rig.assert_open();
    rig.wait_ms(1);
    rig.assert_closed(CloseReason::ConnectTimeout);
}

#[test]
fn the_address_that_answered_is_the_next_clients_first() {
    let mut rig = three_addresses();
    rig.accept();
    rig.event(1, REFUSED);
    rig.event(2, SocketEvent::Connected);
    rig.accept();
    rig.event(4, REFUSED);
    rig.event(5, REFUSED);
    assert_eq!(rig.dialled_ports(), [1, 2, 2, 3, 1]);
}

#[test]
fn past_the_limit_clients_are_refused_until_one_leaves() {
    let mut rig = RelayRig::new(settings());
    (0..=CONNECTIONS_MAX).for_each(|_| rig.accept());
    assert!(rig.driver.sockets.last().unwrap().is_closed);
    assert_eq!(rig.dialled_ports().len(), CONNECTIONS_MAX);
    rig.event(SERVER, REFUSED);
    rig.accept();
    let stats = rig.stats();
    assert_eq!((stats[Count::Connections], stats.connections_active), (4, 2));
    assert_eq!(stats.connections_closed[CloseReason::ConnectionLimit], 1);
}

#[test]
fn a_client_waits_for_a_descriptor_until_its_timeout() {
    let mut rig = RelayRig::new(settings());
    rig.accept();
    while !rig.socket(CLIENT).is_closed {
        rig.event(rig.driver.sockets.len() - 1, SocketEvent::ConnectFailed(Errno::MFILE));
        rig.wait_ms(10);
    }
    assert_eq!(rig.now, Moment::START + policy().connect_timeout);
    rig.assert_closed(CloseReason::ConnectFailed);
}

#[test]
fn a_queue_that_stays_full_is_tried_less_often_until_the_timeout() {
    let mut rig = RelayRig::new(settings());
    rig.accept();
    let mut tries = 0;
    while !rig.socket(CLIENT).is_closed {
        if tries < rig.dialled_ports().len() {
            tries += 1;
            rig.event(tries, SocketEvent::ConnectFailed(Errno::AGAIN));
        }
        rig.wait_ms(1);
    }
    assert!((60..90).contains(&tries), "{tries} tries");
    assert!(rig.now.since(Moment::START) >= Duration::from_millis(5990));
    rig.assert_closed(CloseReason::ConnectFailed);
}
