//! The real Prometheus and promtool, on the files in `deploy/prometheus/`.

use std::fs;
use std::net::SocketAddr;

use serde_json::Value;

use crate::metrics::scrape;
use crate::support::{Launch, Peer, Response, Server, eventually, wait_until};
use crate::tools::{deploy_file, tool};

/// A server's name that a label has to escape.
const ODD_SERVER: &str = r#"unix:a"b\n}"#;

fn copy_examples(launch: &Launch, changes: &[(&str, &str)]) {
    for (name, changes) in
        [("prometheus.yml", changes), ("alerts.yml", &[]), ("alerts.test.yml", &[])]
    {
        fs::write(launch.path(name), deploy_file(&format!("prometheus/{name}"), changes)).unwrap();
    }
}

/// The one number that a query gives, if it gives any yet.
fn query(prometheus: SocketAddr, expression: &str) -> Option<f64> {
    let encoded: String = expression.bytes().map(|byte| format!("%{byte:02x}")).collect();
    let mut client = Peer::connect(prometheus);
    client.send(format!("GET /api/v1/query?query={encoded} HTTP/1.0\r\n\r\n"));
    let answer: Value = serde_json::from_str(&Response::parse(&client.read_to_end()).body).ok()?;
    answer.pointer("/data/result/0/value/1")?.as_str()?.parse().ok()
}

#[test]
fn promtool_accepts_the_metrics_and_the_examples() {
    let promtool = tool("promtool");
    let proxy = Launch::forwarding(ODD_SERVER).start();
    fs::write(promtool.path("metrics"), scrape(&proxy)).unwrap();
    copy_examples(&promtool, &[]);
    for command in ["check metrics", "check config prometheus.yml", "test rules alerts.test.yml"] {
        promtool.clone().with(command).in_shell(r#"exec "$@" <metrics"#).spawn().succeed();
    }
}

#[test]
fn the_sum_over_two_proxies_is_what_was_sent() {
    let prometheus = tool("prometheus");
    let server = Server::answering();
    let launch = || Launch::before(&server).with(format!("--forward {ODD_SERVER}"));
    let proxies = [launch().start(), launch().with("--pool 1").start()];
    let targets = format!(r#"["{}", "{}"]"#, proxies[0].http, proxies[1].http);
    let examples = r#"["127.0.0.1:8088", "127.0.0.1:8089"]"#;
    copy_examples(&prometheus, &[(examples, &targets), ("15s", "1s")]);
    let process = prometheus.with("--config.file prometheus.yml --web.listen-address 127.0.0.1:0");
    let process = process.with("--storage.tsdb.path data").spawn();

    for (proxy, requests) in proxies.iter().zip([300, 45]) {
        let mut client = proxy.connect();
        (1..=requests).for_each(|seq| client.ask(seq));
    }

    let line = eventually("its port", || process.stderr.line_with("Listening on"));
    let address = line.rsplit("address=").next().unwrap().parse().unwrap();
    for (expression, value) in [
        ("sum(up)", 2.0),
        ("sum(foo_proxy_requests_total)", 345.0),
        ("sum(foo_proxy_replies_total)", 345.0),
        ("sum(foo_proxy_server_requests_total)", 345.0),
        ("sum(foo_proxy_worker_messages_total)", 690.0),
        (r#"sum(foo_proxy_request_duration_seconds_bucket{le="+Inf"})"#, 345.0),
        (&format!("count(foo_proxy_server_clients{{server={ODD_SERVER:?}}})"), 2.0),
    ] {
        wait_until(expression, || query(address, expression) == Some(value));
    }
}
