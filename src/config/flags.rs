//! The flags of `foo-proxy`. Their doc comments are its `--help`.

use std::path::PathBuf;
use std::time::Duration;

use clap::builder::{BoolishValueParser, PossibleValue};
use clap::{Parser, ValueEnum};

use super::listener::ListenerFlags;
use super::upstream::UpstreamFlags;
use super::values::{duration, duration_or_off, one_to, tcp_address};
use super::{Address, CONNECTIONS_MAX};
use crate::io::{Engine, EngineChoice, ZeroCopy};
use crate::log;

const WORKERS_MAX: u64 = 1024;

const AFTER_HELP: &str = "\
Examples:
  Try it, with a built-in server and clients:
    foo-proxy --demo
  Relay port 8002 to a server on another host, and read the stats:
    foo-proxy --listen 8002 --forward 10.0.0.5:8001
    curl http://localhost:8088/stats
  Spread the clients over two servers, on four shared connections to each:
    foo-proxy --forward 10.0.0.5:8001 --forward 10.0.0.6:8001 --pool 4
  Take TLS, behind a load balancer that sends PROXY headers:
    foo-proxy --tls-cert cert.pem --tls-key key.pem --accept-proxy 10.0.0.0/8
  Single dashes work too, as in the Go proxy:
    foo-proxy -listen=:8002 -forward=:8001 -http=0.0.0.0:8088

Signals:
  SIGUSR2          Print the stats to stdout, as one line of JSON
  SIGHUP           Read the file and the certificates again, and reopen the access log
  SIGTERM, SIGINT  Finish the replies that are owed, save and exit. A second one exits at once
";

/// Relays Foo clients to a server, and counts and times every message.
#[derive(Debug, Parser)]
#[command(name = "foo-proxy", version, after_help = AFTER_HELP, next_line_help = true)]
pub struct Flags {
    /// Take listeners, routes and upstreams from this TOML file
    #[arg(long, env = "FOO_PROXY_CONFIG", value_name = "FILE")]
    pub config: Option<PathBuf>,

    /// Check the flags, the file and the certificates, and exit
    #[arg(long, env = "FOO_PROXY_CHECK", value_parser = BoolishValueParser::new())]
    pub check: bool,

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

    /// Close a connection on which no byte has moved for this long
    #[arg(long, env = "FOO_PROXY_IDLE_TIMEOUT", value_name = "TIME", default_value = "off")]
    #[arg(value_parser = duration_or_off)]
    pub idle_timeout: Duration,

    /// How long a shutdown waits for the replies that are owed
    #[arg(long, env = "FOO_PROXY_DRAIN_TIMEOUT", value_name = "TIME", default_value = "10s")]
    #[arg(value_parser = duration)]
    pub drain_timeout: Duration,

    /// How sockets are driven; auto is io-uring, or epoll where that is denied
    #[arg(long, env = "FOO_PROXY_ENGINE", value_name = "NAME", default_value = "auto")]
    pub engine: EngineChoice,

    /// When to send without a copy; auto does so for large sends to other hosts
    #[arg(long, env = "FOO_PROXY_ZERO_COPY", value_name = "WHEN", default_value = "auto")]
    pub zero_copy: ZeroCopy,

    /// The least that is logged; debug adds each HTTP request
    #[arg(long, env = "FOO_PROXY_LOG_LEVEL", value_name = "LEVEL", default_value = "info")]
    pub log_level: log::Level,

    /// How the logs are written; json is one object a line
    #[arg(long, env = "FOO_PROXY_LOG_FORMAT", value_name = "FORMAT", default_value = "text")]
    pub log_format: log::Format,

    /// Append a line to this file for each connection that closes [default: off]
    #[arg(long, env = "FOO_PROXY_ACCESS_LOG", value_name = "FILE")]
    pub access_log: Option<PathBuf>,

    /// Run with a built-in server and clients, on loopback, and write no file
    #[arg(long, env = "FOO_PROXY_DEMO", value_parser = BoolishValueParser::new())]
    pub demo: bool,

    #[command(flatten)]
    pub listener: ListenerFlags,

    #[command(flatten)]
    pub upstream: UpstreamFlags,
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
