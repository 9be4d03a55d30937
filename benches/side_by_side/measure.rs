//! One contender through one workload, with a fresh server and a fresh proxy.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::path::Path;
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use enum_map::{Enum, EnumMap};
use serde_json::Value;

use crate::authority::Pki;
use crate::contender::Contender;
use crate::process::{self, Service};
use crate::workload::{Load, Workload};

const LOAD_TEST: &str = env!("CARGO_BIN_EXE_foo-loadtest");

/// For a proxy that has just opened its port to finish starting.
const SETTLE_TIME: Duration = Duration::from_millis(200);

#[derive(Clone, Copy, Debug, Enum)]
pub enum Figure {
    Rate,
    CpuMicros,
    P50Millis,
    P99Millis,
    ResidentMebibytes,
    BytesPerConnection,
}

pub type Sample = EnumMap<Figure, Option<f64>>;

/// One wrong, lost or late reply is an error.
pub fn once(contender: &Contender, workload: &Workload, duration: Duration) -> Result<Sample> {
    let address = process::free_address()?;
    let server =
        process::command(Path::new(LOAD_TEST), &format!("server --threads 1 --listen {address}"));
    let server = Service::start(server, address, tempfile::tempdir()?)?;
    let pki = Pki::new("bench");
    let proxy = contender.start(server.address, workload, &pki)?;
    let sample = match (workload.load, &proxy) {
        (Load::Idle, Some(proxy)) => hold_idle(proxy, workload.clients),
        _ => put_under_load(server.address, proxy.as_ref(), workload, duration, &pki.ca),
    };
    let log = || proxy.as_ref().map(Service::log).unwrap_or_default();
    sample.with_context(|| format!("{} failed `{}`\n{}", contender.name, workload.name, log()))
}

fn put_under_load(
    server: SocketAddr,
    proxy: Option<&Service>,
    workload: &Workload,
    duration: Duration,
    ca: &Path,
) -> Result<Sample> {
    let Workload { clients, pipeline, data_bytes, load, .. } = *workload;
    // A proxy takes a second or so to connect many thousands of clients.
    let warmup_ms = 150 + clients / 6;
    // Their replies come in waves, of which it has to cover several.
    let duration = duration * (1 + clients as u32 / 900);
    let mut arguments = format!(
        "run --json --threads 1 --clients {clients} --pipeline {pipeline} --data-bytes {data_bytes} \
         --warmup {warmup_ms}ms --duration {}ms --timeout 20s ",
        duration.as_millis(),
    );
    arguments += &match load {
        Load::OneRequestPerConnection => "--requests-per-connection 1 ".into(),
        Load::FixedRate(rate) => format!("--rate {rate} "),
        Load::ClosedLoop | Load::Idle => String::new(),
    };
    arguments += &match proxy {
        Some(proxy) if workload.has_tls => format!(
            "--connect tls://{} --ca {} --watch-pid {}",
            proxy.address,
            ca.display(),
            proxy.pid()
        ),
        Some(proxy) => format!("--connect {} --watch-pid {}", proxy.address, proxy.pid()),
        None => format!("--connect {server}"),
    };
    let output = process::command(Path::new(LOAD_TEST), &arguments).output()?;
    ensure!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    let result: Value = serde_json::from_slice(&output.stdout)?;
    let read = |key, unit: f64| Some(result.pointer(key)?.as_f64()? / unit);
    Ok(Sample::from_fn(|figure| match figure {
        Figure::Rate => read("/rate", 1.0),
        Figure::CpuMicros => read("/process/cpu_ns_per_request", 1e3),
        Figure::P50Millis => read("/latency/p50_us", 1e3),
        Figure::P99Millis => read("/latency/p99_us", 1e3),
        Figure::ResidentMebibytes => read("/process/resident_bytes", f64::from(1 << 20)),
        Figure::BytesPerConnection => None,
    }))
}

/// All that the proxy grows by is put down to the connections.
fn hold_idle(proxy: &Service, clients: usize) -> Result<Sample> {
    thread::sleep(SETTLE_TIME);
    let before = proxy.resident_bytes()?;
    let ask_once = |_| -> Result<TcpStream> {
        let (mut stream, mut reply) = (TcpStream::connect(proxy.address)?, [0; 6]);
        stream.set_read_timeout(Some(Duration::from_secs(20)))?;
        stream.write_all(b"REQ 1\n")?;
        stream.read_exact(&mut reply)?;
        ensure!(&reply == b"ACK 1\n", "a wrong reply");
        Ok(stream)
    };
    let _held = (0..clients).map(ask_once).collect::<Result<Vec<_>>>()?;
    let (after, mut sample) = (proxy.resident_bytes()?, Sample::default());
    sample[Figure::ResidentMebibytes] = Some(after / f64::from(1 << 20));
    sample[Figure::BytesPerConnection] = Some((after - before) / clients as f64);
    Ok(sample)
}
