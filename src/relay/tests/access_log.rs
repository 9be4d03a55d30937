//! What the access log is told.

use std::sync::mpsc;

use super::*;
use crate::io::Driver;
use crate::relay::access_log::{
    ClosedConnection, ConnectionRecord, FailureKind, Origin, RecordSink, Traffic,
};
use crate::relay::routing::{Action, Condition, Destination, Route};
use crate::stats::DetectionFailure;

/// Events go through the driver, so that the bytes which a route puts back come again.
struct Logged {
    relay: Relay,
    driver: Layers<FakeDriver>,
    records: mpsc::Receiver<(ClosedConnection, bool)>,
    now: Moment,
}

impl RecordSink for mpsc::Sender<(ClosedConnection, bool)> {
    fn take(&mut self, closed: ClosedConnection, is_draining: bool) {
        self.send((closed, is_draining)).unwrap();
    }
}

impl Logged {
    fn new(settings: Settings) -> Self {
        let (RelayRig { mut relay, driver, now, .. }, (sender, records)) =
            (RelayRig::new(settings), mpsc::channel());
        relay.set_access_log(AccessLog::new(sender));
        Self { relay, driver, records, now }
    }

    fn routed(routes: Vec<Route>) -> Self {
        let routing = Routing::for_test(routes, settings().routing.upstreams.clone());
        Self::new(Settings { routing: Arc::new(routing), ..settings() })
    }

    /// It comes 1 ms after the last.
    fn turn(&mut self, event: Event) {
        self.now = self.now + Duration::from_millis(1);
        self.driver.events.push_back(event);
        while let Some(event) = self.driver.next_event() {
            self.relay.handle_event(&mut self.driver, self.now, event);
        }
        self.relay.handle_time(&mut self.driver, self.now);
    }

    fn accept(&mut self) {
        let client = self.driver.new_socket();
        self.driver.sockets[client.index()].peer_ip = Some([10, 0, 0, 1].into());
        self.turn(Event::Accepted(client));
    }

    fn event(&mut self, socket: usize, event: SocketEvent) {
        self.turn(Event::Socket(self.driver.sockets[socket].owner, event));
    }

    fn receive(&mut self, socket: usize, text: &str) {
        let chunk = self.driver.pool.chunk(text.as_bytes());
        self.event(socket, SocketEvent::Received(chunk));
    }

    /// Ends all connections by a drain that times out.
    fn stop(&mut self) -> Vec<ClosedConnection> {
        self.relay.drain(&mut self.driver, self.now);
        self.relay.handle_time(&mut self.driver, self.now + Duration::from_secs(5));
        let (records, in_drain): (Vec<_>, Vec<_>) = self.records.try_iter().unzip();
        assert!(self.relay.is_drained() && !in_drain.contains(&false));
        records
    }

    #[track_caller]
    fn only_record(&self) -> ClosedConnection {
        let [(closed, is_draining)] = Vec::from_iter(self.records.try_iter()).try_into().unwrap();
        assert!(!is_draining);
        closed
    }
}

fn origin(text: &str) -> Origin {
    Origin::Tcp(text.parse().unwrap())
}

/// Bytes and messages from the client, and then to it.
fn traffic(record: &ConnectionRecord) -> [(u64, u64); 2] {
    [record.from_client, record.to_client].map(|Traffic { bytes, messages }| (bytes, messages))
}

#[test]
fn a_dedicated_connection_tells_its_last_server_and_counts_messages_only_of_foo() {
    for (payload, expected) in
        [(Payload::Foo, [(17, 2), (6, 1)]), (Payload::Tcp, [(17, 0), (6, 0)])]
    {
        let mut rig = Logged::new(settings_for(&[&[1], &[2]], Policy { payload, ..policy() }));
        rig.accept();
        rig.event(SERVER, REFUSED);
        rig.event(2, CONNECTED);
        rig.receive(CLIENT, "REQ 1\njunk\nRE");
        rig.receive(CLIENT, "Q 2\n");
        rig.receive(2, "NAK 1\n");
        rig.event(CLIENT, SocketEvent::ReceiveFailed);
        rig.event(2, SocketEvent::SendFailed);
        let ClosedConnection { record, closed_at, reason } = rig.only_record();
        assert_eq!((traffic(&record), record.server_name()), (expected, Some("192.0.2.1:2")));
        assert_eq!(
            (closed_at.since(record.opened_at).as_millis(), reason),
            (7, CloseReason::ClientError)
        );
        assert_eq!((record.client, record.failure), (origin("10.0.0.1:40000"), None));
        assert_eq!(record.route.unwrap().name, "test");
    }
}

#[test]
fn pooled_clients_are_each_told_their_own_share_with_the_proxys_naks() {
    let pool = PoolPolicy {
        connections_max: 1,
        mode: crate::relay::PoolMode::BySeq,
        request_timeout: Duration::from_secs(30),
        request_bytes_max: 100,
        reply_bytes_max: 100,
    };
    let (mut rig, shared) =
        (Logged::new(settings_for(&[&[1]], Policy { pool: Some(pool), ..policy() })), 2);
    rig.accept();
    rig.accept();
    rig.receive(0, "REQ 1\nREQ 2\n");
    rig.event(shared, CONNECTED);
    rig.receive(1, "REQ 3 abc\n");
    rig.receive(shared, "ACK 1\nACK 3 abc\n");
    rig.event(shared, SocketEvent::Ended);
    let to_first = "ACK 1\nNAK 2 PROXY_CONNECTION_LOST\n".len() as u64;
    let records = rig.stop();
    let told =
        Vec::from_iter(records.iter().map(|it| (traffic(&it.record), it.record.server_name())));
    let server = Some("192.0.2.1:1");
    assert_eq!(told, [([(12, 2), (to_first, 2)], server), ([(10, 1), (10, 1)], server)]);
}

#[test]
fn bytes_that_a_route_has_read_count_once_and_a_header_not_at_all() {
    for (destination, bytes_out) in [(Destination::Echo, 6), (Destination::Discard, 0)] {
        let header =
            Action::ProxyHeader { trusted: "10.0.0.0/8".parse().unwrap(), is_optional: false };
        let mut rig = Logged::routed(vec![
            Route::for_test([], [header], None),
            Route::for_test([Condition::Prefix(vec!["REQ".into()])], [], Some(destination)),
        ]);
        rig.accept();
        for text in ["PROXY TCP4 1.2.3.4 5.6.7.8 11 22\r\nR", "EQ", " 1\n"] {
            rig.receive(CLIENT, text);
        }
        let [ClosedConnection { record, .. }] = rig.stop().try_into().unwrap();
        assert_eq!(traffic(&record), [(6, 0), (bytes_out, 0)]);
        assert_eq!((record.client, record.peer), (origin("1.2.3.4:11"), origin("10.0.0.1:40000")));
        assert!(record.upstream.is_none());
    }
}

#[test]
fn refused_clients_have_records_too() {
    let route = Route::for_test([Condition::Prefix(vec!["A".into()])], [], Some(Destination::Echo));
    let mut rig = Logged::routed(vec![route]);
    (0..=CONNECTIONS_MAX).for_each(|_| rig.accept());
    let ClosedConnection { record, reason, .. } = rig.only_record();
    assert_eq!((record.client, reason), (origin("10.0.0.1:40000"), CloseReason::ConnectionLimit));

    rig.receive(CLIENT, "B");
    let ClosedConnection { record, reason, .. } = rig.only_record();
    let failure = Some(FailureKind::Detection(DetectionFailure::NoRoute));
    assert_eq!(
        (reason, record.failure, record.route.is_none()),
        (CloseReason::DetectionFailed, failure, true)
    );
    assert_eq!(rig.stop().len(), 1);
}
