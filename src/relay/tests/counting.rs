use super::*;

#[test]
fn messages_count_by_their_type_whichever_way_they_travel() {
    let mut rig = RelayRig::connected(settings());
    rig.pass(CLIENT, "REQ 1 a\nACK 7\n\nRE");
    rig.pass(SERVER, "REQ 9\nNAK 1\nhello\n");
    rig.pass(CLIENT, "Q 2\n");
    let stats = rig.stats();
    assert_eq!(
        [
            stats[Count::Requests],
            stats[Count::Acks],
            stats[Count::Naks],
            stats[Count::InvalidLines]
        ],
        [3, 1, 1, 2]
    );
    assert_eq!([stats[Count::BytesFromClients], stats[Count::BytesFromServers]], [21, 18]);
}

#[test]
fn an_unfinished_line_counts_once_however_the_stream_ends() {
    let mut rig = RelayRig::connected(settings());
    rig.pass(CLIENT, "REQ 1");
    rig.pass(SERVER, "ACK 1");
    rig.event(CLIENT, SocketEvent::Ended);
    assert_eq!(rig.stats()[Count::InvalidLines], 1);
    rig.event(SERVER, SocketEvent::ReceiveFailed);
    let stats = rig.stats();
    assert_eq!((stats.msg_total, stats[Count::InvalidLines]), (0, 2));
}

#[test]
fn a_reply_is_timed_against_the_request_with_its_seq() {
    let mut rig = RelayRig::connected(settings());
    rig.pass(CLIENT, "REQ 005\n");
    rig.now = rig.now + Duration::from_micros(200);
    rig.pass(CLIENT, "REQ 6\n");
    rig.now = rig.now + Duration::from_micros(10);
    rig.pass(SERVER, "ACK 6\nNAK 5\nACK 5\n");
    let latency = rig.stats().latency_1s;
    assert_eq!((latency.count, latency.p50_us, latency.max_us), (2, Some(10), Some(210)));
}

#[test]
fn in_the_end_every_request_is_timed_or_counted_as_untimed() {
    let mut rig = RelayRig::connected(settings());
    let scattered: String = (0..2000).map(|number| format!("REQ {}\n", 2 * number)).collect();
    rig.pass(CLIENT, &scattered);
    rig.pass(CLIENT, "REQ 99999999999999999999\n");
    rig.pass(SERVER, "ACK 0\nACK 2\nREQ 1\n");
    assert_eq!(rig.stats()[Count::UntimedRequests], 2000 - foo::send_times::RUNS_MAX as u64 + 2);
    rig.event(CLIENT, SocketEvent::ReceiveFailed);
    let stats = rig.stats();
    assert_eq!(
        (stats[Count::Requests], stats.latency_1s.count, stats[Count::UntimedRequests]),
        (2002, 2, 2000)
    );
}
