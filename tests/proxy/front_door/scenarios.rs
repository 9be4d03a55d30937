//! Routes in combination.

use std::io::Write;
use std::net::{Ipv4Addr, Ipv6Addr};

use super::peers::{HaProxy, curl, is_served, tcp, tls_over, tls_session};
use super::{Site, TERMINATE};
use crate::support::{Peer, Server, noise, skip};

const PROXY: &str = "match.protocol = 'proxy', accept_proxy.from = '127.0.0.1'";

fn tls_route() -> String {
    format!("match.protocol = 'tls', {TERMINATE}")
}

fn client_hello(site: &Site, name: &str) -> Vec<u8> {
    let mut bytes = Vec::new();
    tls_session(&site.pki.ca, name).write_tls(&mut bytes).unwrap();
    bytes
}

#[test]
fn curl_is_served_plain_with_tls_with_http2_and_behind_a_proxy_header() {
    let web = HaProxy::web("", "HTTP/%[req.ver]");
    let site = Site::new().tcp("web", web.address);
    let proxy = site.start(&[PROXY, &tls_route(), "match.host = 'localhost', forward = 'web'"]);
    for (scheme, flags, version) in [
        ("http", "", "1.1"),
        ("http", "--http2-prior-knowledge", "2.0"),
        ("http", "--haproxy-protocol", "1.1"),
        ("https", "--http1.1", "1.1"),
        ("https", "--http2", "2.0"),
        ("https", "--http2 --haproxy-protocol", "2.0"),
    ] {
        let body = curl(proxy.address, &site.pki.ca, &format!("{scheme}://localhost/"), flags);
        assert_eq!(body, Some(format!("HTTP/{version}")), "{scheme} {flags}");
    }
    let routes =
        ["routes/0/connections_total", "routes/1/connections_total", "routes/2/connections_total"];
    assert_eq!(proxy.counts(routes), [2, 3, 6]);
    assert_eq!(proxy.counts(["msg_total", "msg_invalid"]), [0, 0]);
}

#[test]
fn a_socks5_greeting_of_three_bytes_is_routed_at_once() {
    let (a, b) = (Server::down(), Server::scripted());
    let site = Site::new().tcp("a", a.address).tcp("b", b.address);
    let proxy = site.start(&[
        "match.protocol = 'socks4', forward = 'a'",
        "match.protocol = 'socks5', forward = 'b'",
    ]);
    let mut client = proxy.connect();
    client.send([5, 1, 0]);
    b.accept().expect([5, 1, 0]);
}

#[test]
fn nested_routes_see_the_same_bytes_and_never_lead_back_out() {
    let (a, b) = (Server::scripted(), Server::scripted());
    let site = Site::new().tcp("a", a.address).tcp("b", b.address);
    let nested = "routes = [{ match.sni = 'a.test', forward = 'a' }, { match.sni = '*.b.test', forward = 'b' }]";
    let proxy = site.start(&[&format!("match.protocol = 'tls', {nested}"), "builtin = 'echo'"]);
    for (name, server) in [("a.test", Some(&a)), ("x.B.test", Some(&b)), ("c.test", None)] {
        let (hello, mut client) = (client_hello(&site, name), proxy.connect());
        client.send(&hello);
        match server {
            Some(server) => server.accept().expect(&hello),
            None => assert!(client.is_dropped()),
        }
    }
    assert_eq!(proxy.stats()["routes"][2]["name"], "listener-1/1.2");
}

#[test]
fn tls_inside_tls_is_served_only_if_a_later_route_terminates_it() {
    let server = Server::answering();
    let site = Site::new().upstream("main", server.address, "");
    let inner = format!("match.sni = 'inner', {TERMINATE}, forward = 'main'");
    for (second, is_expected) in
        [(inner.as_str(), true), ("match.protocol = 'http', forward = 'main'", false)]
    {
        let (proxy, ca) = (site.start(&[&tls_route(), second]), &site.pki.ca);
        let mut stream = tls_over(tls_over(tcp(proxy.address), ca, "localhost"), ca, "inner");
        assert_eq!(is_served(&mut stream), is_expected);
        assert_eq!(proxy.counts(["detection_failures/no_route"]), [u64::from(!is_expected)]);
    }
}

#[test]
fn one_port_serves_https_and_the_proxys_own_stats() {
    let site = Site::new();
    let pem = ["cert.pem", "key.pem"].map(|name| std::fs::read(site.launch.path(name)).unwrap());
    let web = HaProxy::web(
        &format!("ssl crt {}", site.pki.write("both.pem", pem.concat()).display()),
        "web",
    );
    let site = site.tcp("web", web.address);
    let (to_web, own) = ("match.protocol = 'tls', forward = 'web'", "builtin = 'http'");
    for routes in [&[to_web, own][..], &[to_web, "match.protocol = 'http'", own]] {
        let proxy = site.start(routes);
        let get = |url| curl(proxy.address, &site.pki.ca, url, "").unwrap();
        assert_eq!(get("https://localhost/"), "web");
        assert!(get("http://localhost/stats").starts_with(r#"{"msg_total":0,"#));
    }
}

#[test]
fn a_range_of_sources_is_judged_without_a_read_so_a_server_may_speak_first() {
    if Server::down_on("[::1]:0").is_err() {
        skip("this host has no IPv6");
    }
    let server = Server::scripted();
    let site = Site::new().tcp("web", server.address);
    let route = "routes = { match.source = '0.0.0.0/0', forward = 'web' }";
    site.write_listeners(&format!("[[listeners]]\nlisten = ':0'\nmatch_timeout = '1h'\n{route}"));
    let proxy = site.launch.start();
    let mut client = Peer::connect((Ipv4Addr::LOCALHOST, proxy.address.port()).into());
    let mut greeter = server.accept();
    greeter.send("220 hello\r\n");
    client.expect("220 hello\r\n");
    assert!(Peer::connect((Ipv6Addr::LOCALHOST, proxy.address.port()).into()).is_dropped());
}

#[test]
fn a_silent_client_goes_to_the_first_route_that_needs_nothing_or_to_on_silence() {
    let server = Server::scripted();
    let site = Site::new().tcp("greeter", server.address);
    let after_deadline =
        "match_timeout = '50ms'\non_silence = 'greeter'\nroutes = { match.protocol = 'tls' }";
    for rest in ["match_timeout = '1h'\nroutes = { forward = 'greeter' }", after_deadline] {
        site.write_listeners(&format!("[[listeners]]\nlisten = '127.0.0.1:0'\n{rest}"));
        let proxy = site.launch.start();
        let (mut client, mut greeter) = proxy.connect_to(&server);
        greeter.send("hello\n");
        client.expect("hello\n");
        client.send("and you\n");
        greeter.expect("and you\n");
    }
}

#[test]
fn an_http_host_picks_its_route_and_any_other_falls_through() {
    let (a, b) = (HaProxy::web("", "a"), HaProxy::web("", "b"));
    let site = Site::new().tcp("a", a.address).tcp("b", b.address);
    let proxy = site.start(&["match.host = 'a.test', forward = 'a'", "forward = 'b'"]);
    for flags in ["", "--http2-prior-knowledge"] {
        let get = |url| curl(proxy.address, &site.pki.ca, url, flags).unwrap();
        assert_eq!([get("http://A.test:81/"), get("http://other.test/")], ["a", "b"]);
    }
}

#[test]
fn a_route_that_was_passed_is_not_gone_back_to() {
    let web = HaProxy::web("", "web");
    let site = Site::new().tcp("web", web.address);
    let proxy = site.start(&[&tls_route(), PROXY, "match.protocol = 'http', forward = 'web'"]);
    assert_eq!(curl(proxy.address, &site.pki.ca, "https://localhost/", "--haproxy-protocol"), None);
    assert_eq!(proxy.counts(["detection_failures/no_route"]), [1]);
}

#[test]
fn a_client_hello_that_comes_byte_by_byte_arrives_unchanged() {
    let (a, other) = (Server::scripted(), Server::down());
    let site = Site::new().tcp("a", a.address).tcp("other", other.address);
    let proxy = site.start(&[
        "match.sni = 'a', forward = 'a'",
        "match.protocol = 'ssh', forward = 'other'",
        "forward = 'other'",
    ]);
    let (hello, mut client) = (client_hello(&site, "a"), proxy.connect());
    for byte in &hello {
        client.send([*byte]);
        std::thread::yield_now();
    }
    a.accept().expect(&hello);
}

#[test]
fn a_prefix_leads_to_echo_discard_or_close() {
    let proxy = Site::new().start(&[
        "match.prefix = 'echo', builtin = 'echo'",
        "match.prefix_hex = '00 ff', builtin = 'discard'",
        "builtin = 'close'",
    ]);
    let (mut echoed, bytes) = (proxy.connect(), [b"echo".into(), noise(8 << 20, 1)].concat());
    let mut writer = echoed.stream().try_clone().unwrap();
    std::thread::scope(|scope| {
        scope.spawn(|| writer.write_all(&bytes).unwrap());
        echoed.expect(&bytes);
    });
    let mut discarded = proxy.connect();
    discarded.send([&[0, 0xff], &bytes[..]].concat());
    for client in [&mut echoed, &mut discarded] {
        client.half_close();
        assert_eq!(client.read_to_end(), "");
    }
    let mut closed = proxy.connect();
    closed.send("x");
    assert!(closed.is_dropped());
    proxy.wait_for_count("connections_closed/client_closed", 2);
    assert_eq!(proxy.counts(["connections_closed/closed_by_route"]), [1]);
}

#[test]
fn each_of_many_listeners_has_its_own_routes_and_may_lead_to_another_but_not_in_a_circle() {
    let site = Site::new();
    let listener = |name: String, route: String| {
        format!("[[listeners]]\nlisten = 'unix:./{name}'\nroutes = {{ {route} }}\n")
    };
    let echoes = (0..300)
        .map(|it| listener(format!("{it}"), format!("match.prefix = '{it}.', builtin = 'echo'")));
    let chain = |name: &str, to: &str| {
        format!("[upstreams.{name}]\nservers = 'unix:./{to}'\n")
            + &listener(name.into(), format!("forward = '{name}'"))
    };
    site.write_listeners(&(echoes.collect::<String>() + &chain("front", "299")));
    let process = site.launch.spawn();
    crate::support::eventually("the start", || process.stderr.line_with("serving HTTP"));
    for (name, prefix) in [("0", "0."), ("299", "299."), ("front", "299.")] {
        let mut stream = std::os::unix::net::UnixStream::connect(site.launch.path(name)).unwrap();
        stream.write_all(prefix.as_bytes()).unwrap();
        stream.shutdown(std::net::Shutdown::Write).unwrap();
        assert_eq!(std::io::read_to_string(stream).unwrap(), prefix);
    }
    drop(process);

    site.write_listeners(&(chain("a", "b") + &chain("b", "a")));
    assert!(
        site.launch.fail(1).contains("unix:./b (foo.toml:1) is the proxy's own listening address")
    );
}

#[test]
fn check_reports_on_the_file_and_starts_nothing() {
    let site = Site::new();
    site.write(&["builtin = 'echo'"]);
    let check = site.launch.clone().with("--check");
    assert_eq!(check.spawn().succeed().stdout, "foo.toml is valid\n");
    site.write(&["builtin = 'echo'", "builtin = 'close'"]);
    assert!(check.fail(2).starts_with("foo-proxy: foo.toml:5: this route is unreachable"));
    assert!(!site.launch.path(".data").exists());
}
