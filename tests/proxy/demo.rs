//! `--demo`.

use std::fs;

use crate::support::{Launch, wait_until};

#[test]
fn the_demo_makes_its_own_traffic_and_leaves_no_file() {
    let launch = Launch::bare().with("--demo --listen 0 --http :0");
    let proxy = launch.start();
    assert!(proxy.address.ip().is_loopback() && proxy.http.ip().is_loopback());
    proxy.wait_for_log(&format!("curl http://{}/stats", proxy.http));
    wait_until("traffic of every kind", || {
        proxy.counts(["msg_ack", "msg_nak", "latency_10s/count"]).iter().all(|&count| count > 0)
    });
    let mut visitor = proxy.connect();
    visitor.send("REQ 1 hello\nnonsense\n");
    visitor.half_close();
    assert_eq!(visitor.read_to_end(), "ACK 1 pong\nNAK 0 ERRDECODE\n");

    assert_eq!(proxy.stop().stdout, "");
    assert_eq!(fs::read_dir(launch.path("")).unwrap().count(), 0);
}
