//! `--accept-proxy` and `--send-proxy`.

use super::peers::{HaProxy, curl};
use super::{Site, TERMINATE};
use crate::support::{Launch, Peer, Server, wait_until};

#[test]
fn between_two_haproxies_the_clients_address_survives_in_every_version() {
    let (web, site) = (HaProxy::web("accept-proxy", "%[src]"), Site::new());
    for (theirs, ours) in
        [("send-proxy", "v2"), ("send-proxy-v2 proxy-v2-options crc32c,unique-id", "v1")]
    {
        let flags =
            format!("--accept-proxy 127.0.0.0/24 --send-proxy {ours} --forward-protocol tcp");
        let proxy = Launch::bare().with("--listen 127.0.0.1:0 --http 127.0.0.1:0");
        let proxy = proxy.with(format!("--forward {} {flags}", web.address)).start();
        let front = HaProxy::start("", &format!("server foo {} {theirs}", proxy.address));
        let seen = curl(front.address, &site.pki.ca, "http://localhost/", "--interface 127.0.9.9");
        assert_eq!(seen.as_deref(), Some("127.0.9.9"));
    }
}

#[test]
fn version_2_tells_the_server_the_name_and_a_route_can_read_that() {
    let web = HaProxy::web("accept-proxy", "%[fc_pp_authority]");
    let keys = "protocol = 'tcp'\nsend_proxy = 'v2'";
    let back = Site::new().upstream("web", web.address, keys).start(&[
        "accept_proxy.from = '127.0.0.1'",
        "match.tlv = { type = 1, value = 'h2' }, forward = 'web'",
    ]);
    let site = Site::new().upstream("back", back.address, keys);
    let front = site.start(&[&format!("{TERMINATE}, forward = 'back'")]);
    let get = |flags| curl(front.address, &site.pki.ca, "https://inner/", flags);
    assert_eq!([get("--http2"), get("--http1.1")], [Some("inner".into()), None]);
}

#[test]
fn haproxys_health_checks_are_neither_failures_nor_logged() {
    let server = Server::answering();
    let proxy = Launch::before(&server).with("--accept-proxy 127.0.0.1").start();
    let front =
        HaProxy::start("", &format!("server foo {} send-proxy-v2 check inter 5ms", proxy.address));
    wait_until("some checks", || proxy.counts(["connections_total"])[0] > 20);
    Peer::connect(front.address).ask(1);
    assert_eq!(
        proxy.counts(["connections_closed/detection_failed", "msg_invalid", "msg_req"]),
        [0, 0, 1]
    );
    assert!(!proxy.stop().stderr.contains("WARN"));
}

#[test]
fn trusted_peers_must_send_a_header_and_others_must_not() {
    const HEADER: &str = "PROXY TCP4 1.2.3.4 5.6.7.8 1 2\r\n";
    let server = Server::answering();
    for (flags, header, failure) in [
        ("--accept-proxy 127.0.0.1", HEADER, None),
        ("--accept-proxy 127.0.0.1", "", Some("missing_proxy_header")),
        ("--accept-proxy 127.0.0.1 --proxy-optional --pool 1", "", None),
        ("--accept-proxy 127.0.0.1 --proxy-optional --pool 1", HEADER, None),
        ("--accept-proxy 10.0.0.0/8", "", None),
        ("--accept-proxy 10.0.0.0/8 --proxy-optional", HEADER, Some("untrusted_proxy_header")),
    ] {
        let proxy = Launch::before(&server).with(flags).with("--match-timeout 1h").start();
        let mut client = proxy.connect();
        client.send(format!("{header}REQ 1\n"));
        match failure {
            None => client.expect("ACK 1\n"),
            Some(failure) => {
                assert!(client.is_dropped());
                assert_eq!(
                    proxy.counts([&format!("detection_failures/{failure}"), "msg_total"]),
                    [1, 0]
                );
            }
        }
    }
}

#[test]
fn the_source_hash_goes_by_the_address_in_the_header() {
    let (a, b) = (Server::answering(), Server::answering());
    let flags = format!("--forward {} --balance source-hash --accept-proxy 127.0.0.1", b.address);
    let proxy = Launch::before(&a).with(flags).start();
    let ask_from = |host: u8| {
        let mut client = proxy.connect();
        client.send(format!("PROXY TCP4 10.0.0.{host} 10.1.1.1 1 2\r\n"));
        client.ask(1);
    };
    let spread = || proxy.counts(["servers/0/msg_req", "servers/1/msg_req"]);
    (0..40).for_each(|_| ask_from(1));
    assert!(spread().contains(&40));
    (0..40).for_each(ask_from);
    assert!(spread().iter().all(|&count| count > 0));
}

#[test]
fn a_health_check_sends_a_header_that_names_nobody() {
    let server = Server::scripted();
    let _proxy = Launch::before(&server).with("--send-proxy v1 --health-interval 1h").start();
    assert_eq!(server.accept().read_to_end(), "PROXY UNKNOWN\r\n");
}
