//! The command line of `foo-loadtest`. Its doc comments are its `--help`.

mod values;

use std::ffi::OsString;
use std::net::IpAddr;
use std::path::PathBuf;
use std::time::Duration;

use clap::{Args, CommandFactory, FromArgMatches, Parser};
use foo_protocol_proxy::config::values::{one_to, positive_duration};
use foo_protocol_proxy::config::{Address, Refusal, ServerAddress, command_line};
use foo_protocol_proxy::io::EngineChoice;

pub use self::values::{DATA_BYTES_MAX, Span};
use self::values::{data_bytes, delay, length, positive_length, rate, share, stats_url, timeout};

const EXAMPLES: &str = "\
Examples:
  Test the foo-proxy beside this program, with a built-in server:
    foo-loadtest run
  Hold a rate against a running proxy, and check its counts:
    foo-loadtest run --connect proxy:8002 --stats-url http://proxy:8088/stats --rate 50000
  Find the highest rate that keeps p99 under 5 ms:
    foo-loadtest run --find-max-rate --max-p99 5ms --html report.html

Exit codes: 0 passed, 1 a check failed, 2 a bad flag, 3 could not run, 130 interrupted
";

/// A load generator and a server for the Foo protocol.
#[derive(Debug, Parser)]
#[command(name = "foo-loadtest", version, after_help = EXAMPLES, next_line_help = true)]
#[command(arg_required_else_help = false, propagate_version = true)]
pub enum Command {
    /// Send requests, check every reply, and report rate and latency
    #[command(after_help = EXAMPLES)]
    Run(Box<RunFlags>),
    /// Answer each request with its own Seq and Data
    Server(ServerFlags),
    /// Combine the --json results of runs that were made at the same time
    Merge(MergeFlags),
}

#[derive(Debug, Args)]
pub struct RunFlags {
    /// A Foo server or proxy: host:port or tls://host:port [default: start a server and the foo-proxy beside this program]
    #[arg(long, value_name = "ADDR")]
    #[arg(conflicts_with_all = ["Manner", "proxy_arguments"])]
    pub connect: Option<ServerAddress>,

    /// Verify a tls:// target against this PEM file [default: the system's roots]
    #[arg(long, value_name = "FILE", requires = "connect")]
    pub ca: Option<PathBuf>,

    /// How many connections
    #[arg(long, value_name = "N", default_value = "1000", value_parser = one_to(4_000_000))]
    pub clients: usize,

    /// How long to measure
    #[arg(long, value_name = "TIME", default_value = "10s", value_parser = positive_length)]
    pub duration: Duration,

    /// How long to send before measuring
    #[arg(long, value_name = "TIME", default_value = "1s", value_parser = length)]
    pub warmup: Duration,

    /// How many requests a client may have in flight
    #[arg(long, value_name = "N", default_value = "1", value_parser = one_to(1_000_000))]
    pub pipeline: usize,

    /// The size of a request's Data, or a range to draw from, as in 24, 16kB or 10-1000
    #[arg(long, value_name = "SIZE", default_value = "24", value_parser = data_bytes)]
    pub data_bytes: Span<usize>,

    /// Connect anew after this many requests [default: never]
    #[arg(long, value_name = "N", value_parser = one_to(u32::MAX.into()))]
    pub requests_per_connection: Option<usize>,

    /// How long a reply or a connect may take
    #[arg(long, value_name = "TIME", default_value = "5s", value_parser = timeout)]
    pub timeout: Duration,

    /// Local addresses to spread the connections over [default: several, on loopback]
    #[arg(long, value_name = "IP,…", value_delimiter = ',')]
    pub source: Vec<IpAddr>,

    #[command(flatten)]
    pub reactors: ReactorFlags,

    /// Send so many requests a second, and time each from when it was due [default: closed loop]
    #[arg(long, value_name = "N", value_parser = rate, help_heading = "Rate")]
    pub rate: Option<f64>,

    /// Go from --rate to this rate, in --steps that share --duration
    #[arg(long, value_name = "N", value_parser = rate, requires = "rate", help_heading = "Rate")]
    pub ramp_to: Option<f64>,

    /// How many rates the ramp holds
    #[arg(long, value_name = "N", default_value = "5", requires = "ramp_to")]
    #[arg(value_parser = clap::value_parser!(u32).range(2..=100), help_heading = "Rate")]
    pub steps: u32,

    /// Search for the highest rate that holds --max-p99. Each trial takes --warmup and --duration
    #[arg(long, requires = "max_p99", conflicts_with = "rate", help_heading = "Rate")]
    pub find_max_rate: bool,

    /// Fail unless the proxy's counts at this URL grow by what was sent and received
    #[arg(long, value_name = "URL", value_parser = stats_url, requires = "connect")]
    #[arg(help_heading = "Checks")]
    pub stats_url: Option<String>,

    /// Report the CPU time and memory of this process [default: the proxy that is started]
    #[arg(long, value_name = "PID", value_parser = clap::value_parser!(i32).range(1..))]
    #[arg(help_heading = "Checks")]
    pub watch_pid: Option<i32>,

    #[command(flatten, next_help_heading = "Checks")]
    pub thresholds: Thresholds,

    #[command(flatten, next_help_heading = "Output")]
    pub output: OutputFlags,

    #[command(flatten, next_help_heading = "Without --connect")]
    pub manner: Manner,

    /// Flags for the foo-proxy that is started
    #[arg(last = true, value_name = "PROXY FLAGS", help_heading = "Without --connect")]
    pub proxy_arguments: Vec<OsString>,
}

#[derive(Debug, Args)]
pub struct ServerFlags {
    /// Where clients connect. Port 0 picks a free port, and logs it
    #[arg(long, value_name = "ADDR", default_value = ":8001")]
    pub listen: Address,

    #[command(flatten)]
    pub reactors: ReactorFlags,

    #[command(flatten)]
    pub manner: Manner,
}

#[derive(Debug, Args)]
pub struct MergeFlags {
    /// Files that `run --json` or `merge --json` wrote
    #[arg(required = true, value_name = "FILE")]
    pub results: Vec<PathBuf>,

    #[command(flatten)]
    pub thresholds: Thresholds,

    #[command(flatten)]
    pub output: OutputFlags,
}

#[derive(Clone, Copy, Debug, Args)]
pub struct ReactorFlags {
    /// How many threads [default: half the allowed CPUs]
    #[arg(long, value_name = "N", value_parser = one_to(1024))]
    pub threads: Option<usize>,

    /// How sockets are driven; auto takes io-uring where it is allowed
    #[arg(long, value_name = "NAME", default_value = "auto")]
    pub engine: EngineChoice,
}

// How the server answers.
#[derive(Clone, Copy, Debug, Args)]
pub struct Manner {
    /// The share of requests that the server refuses, as in 0.1 or 10%
    #[arg(long, value_name = "SHARE", default_value = "0", value_parser = share)]
    pub nak_share: f64,

    /// How long the server holds a reply, or a range to draw from, as in 5ms or 1ms-20ms
    #[arg(long, value_name = "TIME", default_value = "0s", value_parser = delay)]
    pub delay: Span<Duration>,

    /// Have the server hold each reply up to 1 ms more, and let later ones overtake it
    #[arg(long)]
    pub out_of_order: bool,
}

#[derive(Clone, Copy, Debug, Default, Args)]
pub struct Thresholds {
    /// Fail if the 99th percentile of the latency is above this
    #[arg(long, value_name = "TIME", value_parser = positive_duration)]
    pub max_p99: Option<Duration>,

    /// Fail if there are fewer replies a second than this
    #[arg(long, value_name = "N", value_parser = rate)]
    pub min_rate: Option<f64>,
}

#[derive(Debug, Args)]
pub struct OutputFlags {
    /// Print the result as one line of JSON, in place of the summary
    #[arg(long)]
    pub json: bool,

    /// Also write a page with charts, which needs no other file
    #[arg(long, value_name = "FILE")]
    pub html: Option<PathBuf>,
}

impl Command {
    /// `arguments` start with the program's name.
    pub fn from_arguments(arguments: Vec<OsString>) -> Result<Self, Refusal> {
        let command = Self::command().mut_subcommands(|it| it.next_line_help(true));
        let matches = command_line::parse(command, arguments)?;
        Ok(Self::from_arg_matches(&matches).expect("they were matched against `Command`"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_flag_is_in_the_manual() {
        let manual = include_str!("../../docs/load-test.md");
        let command = Command::command();
        let arguments = command.get_subcommands().flat_map(clap::Command::get_arguments);
        for flag in arguments.filter_map(clap::Arg::get_long) {
            assert!(manual.contains(&format!("| `--{flag}")), "--{flag}");
        }
    }
}
