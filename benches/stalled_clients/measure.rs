//! One run: a crowd comes, stalls and leaves, while a bystander is served.

use std::fmt::Write;
use std::fs;
use std::net::SocketAddr;
use std::path::Path;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::thread::{self, sleep};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use serde_json::Value;

use crate::authority::Pki;
use crate::clients::{self, StalledClient, Transport};
use crate::process::{self, Service};
use crate::server::Server;
use crate::{Crowd, Identity, network};

pub const HEAD: &str = "\
| Crowd | Clients | Engine | Buffered | Peak resident | Peak address space | Time to close | Resident afterwards | Closed | Bystander's replies | Its longest waits: small, large |
|---|--:|---|--:|--:|--:|--:|--:|--:|--:|--:|";

const ADDRESS_SPACE_BYTES_MAX: usize = 1_000_000_000;
const PAUSE: Duration = Duration::from_millis(500);
const STALL: Duration = Duration::from_secs(4);
const AFTERWARDS: Duration = Duration::from_secs(3);
const CLOSING_MAX: Duration = Duration::from_secs(60);

/// The proxy, whose own address is a plain listener for the bystander.
struct Proxy {
    service: Service,
    for_crowd: SocketAddr,
    http: SocketAddr,
}

/// Returns the figures, as the end of a table's row.
pub fn once(crowd: &Crowd, program: &Path, flags: &str) -> Result<String> {
    let (receive_bytes, send_bytes) =
        if crowd.is_pooled { (256 << 10, 64 << 10) } else { (32 << 10, 8 << 10) };
    network::prepare(receive_bytes, send_bytes)?;
    let (server, pki, is_over) = (Server::start()?, Pki::new("ca"), AtomicBool::new(false));
    let proxy = Proxy::start(crowd, program, flags, server.address, &pki)?;
    let (stats, bystander) = thread::scope(|scope| {
        let bystander =
            scope.spawn(|| clients::stand_by(proxy.service.address, crowd.reply_bytes, &is_over));
        let stats =
            come_and_stall(crowd, &proxy, &pki).and_then(|it| Ok((it, proxy.wait_for_closes()?)));
        sleep(AFTERWARDS);
        is_over.store(true, Relaxed);
        (stats, bystander.join().expect("it does not panic"))
    });
    let after = proxy.mebibytes("VmRSS")?;
    let ((stats, closing), (replies, [small_wait, large_wait])) =
        (stats?, bystander.context("the bystander failed")?);
    let buffered =
        stats["buffered_bytes"].as_u64().map_or("–".into(), |it| format!("{} MiB", it >> 20));
    let closed =
        ["buffer_limit", "unread_replies"].map(|it| stats["connections_closed"][it].as_u64());
    Ok(format!(
        "{buffered} | {} MiB | {} MiB | {closing:.1} s | {after} MiB | {} | {replies} | {}, {} ms |",
        proxy.mebibytes("VmHWM")?,
        proxy.mebibytes("VmPeak")?,
        closed.into_iter().flatten().sum::<u64>(),
        small_wait.as_millis(),
        large_wait.as_millis(),
    ))
}

/// Returns the stats from just before the crowd leaves.
fn come_and_stall(crowd: &Crowd, proxy: &Proxy, pki: &Pki) -> Result<Value> {
    let (tls, padding) = (clients::tls_config(&pki.ca)?, "x".repeat(crowd.request_bytes));
    let requests = |client: usize| {
        let seqs = (0..crowd.requests).map(|number| 100 * (client + 1) + number);
        seqs.fold(String::new(), |mut text, seq| {
            let _ = writeln!(text, "REQ {seq} {} {padding}", crowd.reply_bytes);
            text
        })
    };
    let mut stalled = Vec::new();
    for index in 0..crowd.clients {
        let mut client = StalledClient::connect(proxy.for_crowd, crowd.transport, &tls)?;
        let sent = if crowd.asks_at_once {
            client.send(format!("REQ {} 1\n", 100 * index + 99).as_bytes()).map(|_| 0)?
        } else {
            client.send(requests(index).as_bytes())?
        };
        stalled.push((client, sent));
    }
    sleep(PAUSE);
    // Requests that are larger than a socket's buffer take several rounds.
    for _ in 0..if crowd.request_bytes > 0 { 20 } else { usize::from(crowd.asks_at_once) } {
        for (index, (client, sent)) in stalled.iter_mut().enumerate() {
            *sent += client.send(&requests(index).as_bytes()[*sent..])?;
        }
    }
    sleep(STALL);
    proxy.stats()
}

impl Proxy {
    fn start(
        crowd: &Crowd,
        program: &Path,
        flags: &str,
        server: SocketAddr,
        pki: &Pki,
    ) -> Result<Self> {
        let (plain, for_crowd, http) =
            (process::free_address()?, process::free_address()?, process::free_address()?);
        let Identity { cert, key } = pki.issue("proxy", &["localhost"]);
        let action = match crowd.transport {
            Transport::Plain => String::new(),
            Transport::Tls => format!("terminate_tls = {{ cert = {cert:?}, key = {key:?} }},"),
            Transport::WebSocket => "accept_websocket = { path = '/' },".into(),
        };
        let pool = if crowd.is_pooled { "pool = 4" } else { "" };
        let config = format!(
            "[upstreams.foo]\nservers = '{server}'\n{pool}\n\
             [[listeners]]\nlisten = '{for_crowd}'\nroutes = [{{ {action} forward = 'foo' }}]\n\
             [[listeners]]\nlisten = '{plain}'\nroutes = [{{ forward = 'foo' }}]\n"
        );
        let folder = tempfile::tempdir()?;
        fs::write(folder.path().join("foo.toml"), config)?;
        let mut command =
            process::command(Path::new("prlimit"), &format!("--as={ADDRESS_SPACE_BYTES_MAX}"));
        let flags = format!("--config foo.toml --http {http} --no-recovery --workers 2 {flags}");
        command.arg(fs::canonicalize(program)?).args(flags.split_whitespace());
        Ok(Self { service: Service::start(command, plain, folder)?, for_crowd, http })
    }

    fn stats(&self) -> Result<Value> {
        let mut response = ureq::get(format!("http://{}/stats", self.http)).call()?;
        Ok(serde_json::from_str(&response.body_mut().read_to_string()?)?)
    }

    /// Returns how many seconds it took until only the bystander was left.
    fn wait_for_closes(&self) -> Result<f64> {
        let started = Instant::now();
        while self.stats()?["connections_active"].as_u64() > Some(1) {
            ensure!(started.elapsed() < CLOSING_MAX, "the crowd's connections stay open");
            sleep(Duration::from_millis(100));
        }
        Ok(started.elapsed().as_secs_f64())
    }

    /// A figure of the process's status file.
    fn mebibytes(&self, name: &str) -> Result<u64> {
        let field = process::field_of(&format!("/proc/{}/status", self.service.pid()), name);
        let last_words =
            || self.service.log().lines().rfind(|it| it.contains("memory")).map(String::from);
        let field = field
            .with_context(|| format!("the proxy died: {}", last_words().unwrap_or_default()))?;
        Ok(field.trim_end_matches(" kB").parse::<u64>()? >> 10)
    }
}
