//! foo-proxy beside HAProxy, nginx, a plain tokio-uring relay, and no proxy at all.
//! `docs/performance.md` gives the method.
#![expect(clippy::print_stdout, clippy::print_stderr, reason = "printing is what a bench is for")]

#[path = "../../src/testing/certificates.rs"]
mod authority;
mod contender;
mod measure;
mod process;
mod tables;
mod tokio_relay;
mod workload;

use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::Result;
use clap::Parser;
use foo_protocol_proxy::config::values::{one_to, positive_duration};
use foo_protocol_proxy::host;
use foo_protocol_proxy::tls::Identity;
use rustix::process::Resource;

use self::contender::Contender;
use self::tables::Results;
use self::workload::{Load, Workload};

/// Run it as `cargo bench --bench side_by_side -- [OPTIONS] [WORKLOAD]...`.
#[derive(Debug, Parser)]
#[command(name = "side_by_side")]
struct Options {
    /// Only the workloads with these names: many, pipelined, large, huge, tls, tls-large, fixed-rate, scale, idle, churn
    #[arg(value_name = "WORKLOAD")]
    workloads: Vec<String>,

    /// How often each contender runs a workload. The slow ones, and those with a wide margin, get a third
    #[arg(long, default_value = "21", value_parser = one_to(100))]
    rounds: usize,

    /// How long a run with few clients is measured. Short runs are close enough to share a noisy
    /// machine's mood
    #[arg(long, default_value = "300ms", value_parser = positive_duration)]
    duration: Duration,

    /// Only the contenders whose names hold one of these words
    #[arg(long, value_delimiter = ',', value_name = "WORD,…")]
    only: Vec<String>,

    /// Another build of foo-proxy to compare with
    #[arg(long, value_name = "PATH")]
    also: Vec<PathBuf>,

    /// `cargo bench` passes it, and `cargo test` does not.
    #[arg(long, hide = true)]
    bench: bool,

    /// This program is also the tokio-uring relay.
    #[arg(long, hide = true, num_args = 3, value_names = ["LISTEN", "SERVER", "BUFFER_BYTES"])]
    relay: Vec<String>,
}

fn main() -> Result<()> {
    let options = Options::parse();
    if let [listen, server, buffer_bytes] = &options.relay[..] {
        let (listen, server): (SocketAddr, _) = (listen.parse()?, server.parse()?);
        return Ok(tokio_relay::run(listen, server, buffer_bytes.parse()?)?);
    }
    let descriptors = host::raise_limit(Resource::Nofile);
    let workloads = Workload::named(&options.workloads, descriptors);
    if !options.bench || workloads.is_empty() {
        return Ok(());
    }
    let contenders = Contender::present(&options.also, &options.only);
    println!("{}\n", process::share_one_cpu()?);

    let mut results = Results::new(&contenders);
    for mut workload in workloads {
        if let Load::FixedRate(rate) = &mut workload.load {
            *rate = results.half_of_slower_peer();
        }
        let mut samples = vec![Vec::new(); contenders.len()];
        let rounds = workload.share_of(options.rounds);
        for round in 0..rounds {
            eprintln!("{}: round {} of {}", workload.name, round + 1, rounds);
            // Each goes first in its turn, so that a drift of the machine favours nobody.
            for index in (0..contenders.len()).cycle().skip(round).take(contenders.len()) {
                let contender = &contenders[index];
                if contender.takes_part_in(&workload) {
                    samples[index].push(measure::once(contender, &workload, options.duration)?);
                }
            }
        }
        println!("{}", results.add(workload, samples));
    }
    println!("{}", results.against_targets());
    Ok(())
}
