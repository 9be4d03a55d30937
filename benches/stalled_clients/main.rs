//! The proxy's memory while a crowd of clients asks for large replies and reads none.
//! `docs/performance.md` gives the method.
#![expect(clippy::print_stdout, reason = "printing is what a bench is for")]

#[path = "../../src/testing/certificates.rs"]
mod authority;
mod clients;
mod measure;
mod network;
#[path = "../side_by_side/process.rs"]
#[expect(dead_code, reason = "this bench does not pin its processes")]
mod process;
mod server;

use std::path::PathBuf;

use anyhow::Result;
use clap::Parser;
use foo_protocol_proxy::host;
use foo_protocol_proxy::tls::Identity;
use rustix::process::Resource;

use self::clients::Transport;

/// Run it as `cargo bench --bench stalled_clients -- [OPTIONS] [CROWD]...`.
#[derive(Debug, Parser)]
#[command(name = "stalled_clients")]
struct Options {
    /// Only the crowds with these names: dedicated, at-once, both-ways, pooled-48, pooled-480, surprise, tls, websocket
    #[arg(value_name = "CROWD")]
    crowds: Vec<String>,

    /// The engines to run on
    #[arg(long, value_delimiter = ',', default_value = "io-uring,epoll")]
    engines: Vec<String>,

    /// The build of foo-proxy to run
    #[arg(long, value_name = "PATH", default_value = env!("CARGO_BIN_EXE_foo-proxy"))]
    proxy: PathBuf,

    /// More flags for it
    #[arg(long, default_value = "", allow_hyphen_values = true)]
    flags: String,

    /// `cargo bench` passes it, and `cargo test` does not.
    #[arg(long, hide = true)]
    bench: bool,

    /// This program starts itself again in a network namespace.
    #[arg(long, hide = true)]
    isolated: bool,
}

/// Clients that send their requests and then read nothing.
#[derive(Clone, Copy, Debug)]
struct Crowd {
    name: &'static str,
    clients: usize,
    is_pooled: bool,
    transport: Transport,
    /// All connect and get one small reply before the first one asks for large ones. Otherwise
    /// each asks for those as it connects.
    asks_at_once: bool,
    /// How many requests each one sends, as far as the proxy takes them.
    requests: usize,
    request_bytes: usize,
    reply_bytes: usize,
}

const DEDICATED: Crowd = Crowd {
    name: "dedicated",
    clients: 9000,
    is_pooled: false,
    transport: Transport::Plain,
    asks_at_once: false,
    requests: 58,
    request_bytes: 0,
    reply_bytes: 500_000,
};

const CROWDS: [Crowd; 8] = [
    DEDICATED,
    Crowd { name: "at-once", asks_at_once: true, ..DEDICATED },
    Crowd { name: "both-ways", request_bytes: 10_000, reply_bytes: 10_000, ..DEDICATED },
    Crowd { name: "pooled-48", clients: 48, is_pooled: true, ..DEDICATED },
    Crowd { name: "pooled-480", clients: 480, is_pooled: true, ..DEDICATED },
    Crowd { name: "surprise", clients: 48, is_pooled: true, asks_at_once: true, ..DEDICATED },
    Crowd { name: "tls", clients: 4000, transport: Transport::Tls, ..DEDICATED },
    Crowd {
        name: "websocket",
        clients: 4000,
        transport: Transport::WebSocket,
        reply_bytes: 10_000,
        ..DEDICATED
    },
];

fn main() -> Result<()> {
    let options = Options::parse();
    if !options.bench {
        return Ok(());
    }
    if !options.isolated {
        return network::start_again_in_namespace();
    }
    host::raise_limit(Resource::Nofile);
    let kernel = std::fs::read_to_string("/proc/sys/kernel/osrelease")?;
    println!("Linux {}, {} CPUs.\n\n{}", kernel.trim(), host::allowed_cpus().len(), measure::HEAD);
    let is_wanted =
        |it: &&Crowd| options.crowds.is_empty() || options.crowds.contains(&it.name.into());
    for crowd in CROWDS.iter().filter(is_wanted) {
        for engine in &options.engines {
            let row = measure::once(
                crowd,
                &options.proxy,
                &format!("--engine {engine} {}", options.flags),
            );
            let row = row.unwrap_or_else(|error| format!("{error:#} |"));
            println!("| {} | {} | {engine} | {row}", crowd.name, crowd.clients);
        }
    }
    Ok(())
}
