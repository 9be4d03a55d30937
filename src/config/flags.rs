//! The flags of `foo-proxy`. Their doc comments are its `--help`.

use std::path::PathBuf;
use std::time::Duration;

use clap::builder::{BoolishValueParser, PossibleValue};
use clap::{Parser, ValueEnum};

use super::values::{
    duration, duration_or_off, one_to, positive_duration, server_address, tcp_address,
};
use super::{Address, CONNECTIONS_MAX};
use crate::io::{Engine, EngineChoice, ZeroCopy};
use crate::log;
use crate::relay::{Balance, LINKS_MAX};

const WORKERS_MAX: u64 = 1024;
const LINE_BYTES_MAX: u64 = 16 << 20;

const AFTER_HELP: &str = "\
Examples:
  Try it, with a built-in server and clients:
    foo-proxy --demo
  Relay port 8002 to a server on another host, and read the stats:
    foo-proxy --listen 8002 --forward 10.0.0.5:8001
    curl http://localhost:8088/stats
  Spread the clients over two servers, on four shared connections to each:
    foo-proxy --forward 10.0.0.5:8001 --forward 10.0.0.6:8001 --pool 4
  Single dashes work too, as in the Go proxy:
    foo-proxy -listen=:8002 -forward=:8001 -http=0.0.0.0:8088

Signals:
  SIGUSR2          Print the stats to stdout, as one line of JSON
  SIGTERM, SIGINT  Finish the replies that are owed, save and exit. A second one exits at once
";

/// Relays Foo clients to a server, and counts and times every message.
#[derive(Debug, Parser)]
#[command(name = "foo-proxy", version, after_help = AFTER_HELP, next_line_help = true)]
pub struct Flags {
    /// Where clients connect: host:port or unix:PATH. Port 0 picks a free port, and logs it
    #[arg(long, env = "FOO_PROXY_LISTEN", value_name = "ADDR", default_value = ":8002")]
    pub listen: Address,

    /// A Foo server: host:port or unix:PATH. Repeat it, or use commas, for several
    #[arg(long, env = "FOO_PROXY_FORWARD", value_name = "ADDR", default_value = ":8001")]
    #[arg(value_parser = server_address, value_delimiter = ',')]
    pub forward: Vec<Address>,

    /// Where the live page, /stats, /metrics and /health are served
    #[arg(long, env = "FOO_PROXY_HTTP", value_name = "ADDR", default_value = "0.0.0.0:8088")]
    #[arg(value_parser = tcp_address)]
    pub http: Address,

    /// Where the stats are kept across restarts
    #[arg(long, env = "FOO_PROXY_RECOVERY_PATH", value_name = "FILE")]
    #[arg(default_value = ".data/recovery.json")]
    pub recovery_path: PathBuf,

    /// Neither load nor save the stats
    #[arg(long, env = "FOO_PROXY_NO_RECOVERY", value_parser = BoolishValueParser::new())]
    pub no_recovery: bool,

    /// How many threads relay [default: one per allowed CPU]
    #[arg(long, env = "FOO_PROXY_WORKERS", value_name = "N", value_parser = one_to(WORKERS_MAX))]
    pub workers: Option<usize>,

    /// Refuse clients beyond this many [default: what the descriptor limit allows]
    #[arg(long, env = "FOO_PROXY_MAX_CONNECTIONS", value_name = "N")]
    #[arg(value_parser = one_to(CONNECTIONS_MAX as u64))]
    pub max_connections: Option<usize>,

    /// How long a client waits for a connection to a server, before the next is tried
    #[arg(long, env = "FOO_PROXY_CONNECT_TIMEOUT", value_name = "TIME", default_value = "5s")]
    #[arg(value_parser = positive_duration)]
    pub connect_timeout: Duration,

    /// Close a connection on which no byte has moved for this long
    #[arg(long, env = "FOO_PROXY_IDLE_TIMEOUT", value_name = "TIME", default_value = "off")]
    #[arg(value_parser = duration_or_off)]
    pub idle_timeout: Duration,

    /// How long a shutdown waits for the replies that are owed
    #[arg(long, env = "FOO_PROXY_DRAIN_TIMEOUT", value_name = "TIME", default_value = "10s")]
    #[arg(value_parser = duration)]
    pub drain_timeout: Duration,

    /// Which server a client gets
    #[arg(long, env = "FOO_PROXY_BALANCE", value_name = "HOW", default_value = "round-robin")]
    pub balance: Balance,

    /// How often to check that each server takes a connection
    #[arg(long, env = "FOO_PROXY_HEALTH_INTERVAL", value_name = "TIME", default_value = "off")]
    #[arg(value_parser = duration_or_off)]
    pub health_interval: Duration,

    /// How often to look the servers' names up again
    #[arg(long, env = "FOO_PROXY_RESOLVE_INTERVAL", value_name = "TIME", default_value = "30s")]
    #[arg(value_parser = duration_or_off)]
    pub resolve_interval: Duration,

    /// Let a worker's clients share at most N connections to each server [default: one per client]
    #[arg(long, env = "FOO_PROXY_POOL", value_name = "N", value_parser = one_to(LINKS_MAX as u64))]
    pub pool: Option<usize>,

    /// Promise that the servers answer every request, in order. If not, clients can get each
    /// other's replies
    #[arg(long, env = "FOO_PROXY_POOL_IN_ORDER", value_parser = BoolishValueParser::new())]
    pub pool_in_order: bool,

    /// With --pool: how long a request may take before the proxy answers it with a NAK
    #[arg(long, env = "FOO_PROXY_REQUEST_TIMEOUT", value_name = "TIME", default_value = "30s")]
    #[arg(value_parser = positive_duration)]
    pub request_timeout: Duration,

    /// With --pool: the longest line that a client may send, LF included
    #[arg(long, env = "FOO_PROXY_MAX_LINE", value_name = "BYTES", default_value = "65536")]
    #[arg(value_parser = one_to(LINE_BYTES_MAX))]
    pub max_line: usize,

    /// With --pool: the longest reply that is passed on, LF included
    #[arg(long, env = "FOO_PROXY_MAX_REPLY", value_name = "BYTES", default_value = "1048576")]
    #[arg(value_parser = one_to(LINE_BYTES_MAX))]
    pub max_reply: usize,

    /// How sockets are driven; auto is io-uring, or epoll where that is denied
    #[arg(long, env = "FOO_PROXY_ENGINE", value_name = "NAME", default_value = "auto")]
    pub engine: EngineChoice,

    /// When to send without a copy; auto does so for large sends to other hosts
    #[arg(long, env = "FOO_PROXY_ZERO_COPY", value_name = "WHEN", default_value = "auto")]
    pub zero_copy: ZeroCopy,

    /// The least that is logged; debug adds each HTTP request
    #[arg(long, env = "FOO_PROXY_LOG_LEVEL", value_name = "LEVEL", default_value = "info")]
    pub log_level: log::Level,

    /// How the log on stderr is written; json is one object a line
    #[arg(long, env = "FOO_PROXY_LOG_FORMAT", value_name = "FORMAT", default_value = "text")]
    pub log_format: log::Format,

    /// Run with a built-in server and clients, on loopback, and write no file
    #[arg(long, env = "FOO_PROXY_DEMO", value_parser = BoolishValueParser::new())]
    pub demo: bool,
}

impl ValueEnum for Balance {
    fn value_variants<'a>() -> &'a [Self] {
        &[Self::RoundRobin, Self::LeastConnections, Self::SourceHash]
    }

    fn to_possible_value(&self) -> Option<PossibleValue> {
        Some(PossibleValue::new(match self {
            Self::RoundRobin => "round-robin",
            Self::LeastConnections => "least-connections",
            Self::SourceHash => "source-hash",
        }))
    }
}

impl ValueEnum for EngineChoice {
    fn value_variants<'a>() -> &'a [Self] {
        &[Self::Auto, Self::Only(Engine::IoUring), Self::Only(Engine::Epoll)]
    }

    fn to_possible_value(&self) -> Option<PossibleValue> {
        Some(PossibleValue::new(match self {
            Self::Auto => "auto",
            Self::Only(engine) => engine.name(),
        }))
    }
}

impl ValueEnum for ZeroCopy {
    fn value_variants<'a>() -> &'a [Self] {
        &[Self::Auto, Self::Always, Self::Never]
    }

    fn to_possible_value(&self) -> Option<PossibleValue> {
        Some(PossibleValue::new(match self {
            Self::Auto => "auto",
            Self::Always => "always",
            Self::Never => "never",
        }))
    }
}
