//! Every metric. Each has a row in `docs/monitoring.md`, and no label holds a peer's text.

use std::fmt;
use std::time::UNIX_EPOCH;

use super::Scrape;
use super::families::{Families, by, by_name, name_of};
use crate::stats::snapshot::WorkerShare;
use crate::stats::{CloseReason, ServerReport, ServerState, Snapshot};

pub fn write(scrape: &Scrape, out: &mut Families) -> fmt::Result {
    process(scrape, out)?;
    messages(&scrape.stats, out)?;
    out.histogram(
        "foo_proxy_request_duration_seconds",
        "Time from reading a request to reading its reply.",
        &scrape.latency,
    )?;
    connections(&scrape.stats, out)?;
    front_door(&scrape.stats, out)?;
    pool(&scrape.stats, out)?;
    workers(&scrape.stats.workers, out)?;
    servers(&scrape.stats.servers, out)
}

fn process(scrape: &Scrape, out: &mut Families) -> fmt::Result {
    let Scrape { stats, started_at, is_draining, .. } = scrape;
    let build = [("version", env!("CARGO_PKG_VERSION")), ("engine", stats.engine)];
    out.gauges("foo_proxy_build_info", "The version and the engine.", [(build, 1_u64)])?;
    let started_at = started_at.duration_since(UNIX_EPOCH).unwrap_or_default().as_secs_f64();
    out.gauge("process_start_time_seconds", "When this run began, in Unix time.", started_at)?;
    out.gauge("foo_proxy_draining", "Whether the proxy is stopping.", u64::from(*is_draining))?;
    out.counter("foo_proxy_recovery_save_failures", "Failed saves.", stats.recovery_save_failures)?;
    let reloads = by("outcome", [("taken", stats.reloads), ("refused", stats.reloads_refused)]);
    out.counters("foo_proxy_reloads", "SIGHUPs, by what came of them.", reloads)?;
    let cut_off = by_name("limit", stats.http_cut_off);
    out.counters("foo_proxy_http_cut_off", "HTTP clients that met a limit.", cut_off)?;
    out.counter("foo_proxy_log_lines_dropped", "Lines of output lost.", stats.log_lines_dropped)
}

fn messages(stats: &Snapshot, out: &mut Families) -> fmt::Result {
    out.counter("foo_proxy_requests", "REQ messages.", stats.msg_req)?;
    let replies = [("ack", stats.msg_ack), ("nak", stats.msg_nak)];
    out.counters("foo_proxy_replies", "ACK and NAK messages.", by("type", replies))?;
    out.counter("foo_proxy_invalid_lines", "Lines that are not messages.", stats.msg_invalid)?;
    let untimed = stats.requests_untimed;
    out.counter("foo_proxy_untimed_requests", "Requests that give no latency sample.", untimed)?;
    let bytes = [("client", stats.bytes_from_clients), ("server", stats.bytes_from_servers)];
    out.counters("foo_proxy_received_bytes", "Bytes from each side.", by("from", bytes))?;
    out.counter("foo_proxy_zero_copy_sends", "Sends made with SEND_ZC.", stats.zero_copy_sends)
}

fn connections(stats: &Snapshot, out: &mut Families) -> fmt::Result {
    out.gauge("foo_proxy_connections_active", "Clients connected now.", stats.connections_active)?;
    out.counter("foo_proxy_connections_accepted", "Clients accepted.", stats.connections_total)?;
    // Only earlier runs have connections that a crash closed.
    let closed = stats.connections_closed.into_iter().filter(|&(why, _)| why != CloseReason::Crash);
    let closed = by_name("reason", closed);
    out.counters("foo_proxy_connections_closed", "Clients closed, by reason.", closed)?;
    out.counter("foo_proxy_accept_failures", "Failed attempts to accept.", stats.accept_failures)
}

fn front_door(stats: &Snapshot, out: &mut Families) -> fmt::Result {
    let routes =
        by("route", stats.routes.iter().map(|it| (it.name.as_str(), it.connections_total)));
    out.counters("foo_proxy_route_connections", "Clients that matched it.", routes)?;
    let undetected = by_name("reason", stats.detection_failures);
    out.counters("foo_proxy_detection_failures", "Clients with no destination.", undetected)?;
    let failed = by_name("reason", stats.handshake_failures);
    out.counters("foo_proxy_handshake_failures", "Failed handshakes of clients.", failed)
}

fn pool(stats: &Snapshot, out: &mut Families) -> fmt::Result {
    out.counter(
        "foo_proxy_own_naks",
        "NAKs that the proxy gave, for any cause.",
        stats.proxy_naks,
    )?;
    let failed = [
        ("timed_out", stats.requests_timed_out),
        ("lost", stats.requests_lost),
        ("without_server", stats.requests_without_server),
    ];
    let failed = by("reason", failed);
    out.counters("foo_proxy_failed_requests", "Pooled requests that no server answered.", failed)?;
    let dropped = [("stray", stats.replies_stray), ("discarded", stats.replies_discarded)];
    let dropped = by("reason", dropped);
    out.counters("foo_proxy_dropped_replies", "Replies that no pooled client got.", dropped)?;
    let violations = stats.order_violations;
    out.counter("foo_proxy_order_violations", "Breaches of --pool-in-order.", violations)
}

fn workers(workers: &[WorkerShare], out: &mut Families) -> fmt::Result {
    let each = |value: fn(&WorkerShare) -> u64| by("worker", workers.iter().map(value).enumerate());
    out.counters("foo_proxy_worker_messages", "Messages relayed.", each(|it| it.msg_total))?;
    let clients = each(|it| it.connections_active);
    out.gauges("foo_proxy_worker_connections_active", "Clients connected now.", clients)?;
    let stalled = each(|it| it.stalled.into());
    out.gauges("foo_proxy_worker_stalled", "Whether it has stopped making progress.", stalled)
}

fn servers(servers: &[ServerReport], out: &mut Families) -> fmt::Result {
    let each =
        |value: fn(&ServerReport) -> u64| servers.iter().map(move |it| (labels(it), value(it)));

    let states = servers.iter().flat_map(|server| {
        let states = [ServerState::Up, ServerState::Down, ServerState::Retrying];
        let states = states.map(|state| (name_of(state), u64::from(state == server.state)));
        by("state", states).map(|(state, is_in_it)| ((labels(server), state), is_in_it))
    });
    out.gauges("foo_proxy_server_state", "1 for the state that it is in.", states)?;
    out.gauges("foo_proxy_server_clients", "Clients that use it.", each(|it| it.clients_active))?;
    let open = each(|it| it.connections_active);
    out.gauges("foo_proxy_server_connections_active", "Connections to it now.", open)?;

    let replies = servers.iter().flat_map(|server| {
        let replies = by("type", [("ack", server.msg_ack), ("nak", server.msg_nak)]);
        replies.map(|(kind, count)| ((labels(server), kind), count))
    });
    out.counters("foo_proxy_server_replies", "ACK and NAK messages from it.", replies)?;
    let mut counter = |name, help, value| out.counters(name, help, each(value));
    counter("foo_proxy_server_requests", "REQ messages to it.", |it| it.msg_req)?;
    counter("foo_proxy_server_timed_out_requests", "Timeouts.", |it| it.requests_timed_out)?;
    counter("foo_proxy_server_connections_opened", "Connections made.", |it| it.connections_total)?;
    counter("foo_proxy_server_connections_lost", "Connections lost.", |it| it.connections_lost)?;
    counter("foo_proxy_server_connect_failures", "Failed connects.", |it| it.connect_failures)?;
    counter("foo_proxy_server_check_failures", "Failed health checks.", |it| it.check_failures)
}

fn labels(server: &ServerReport) -> [(&'static str, &str); 2] {
    [("upstream", &server.upstream), ("server", &server.address)]
}
