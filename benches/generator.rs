//! What `foo-loadtest run` itself costs: its requests per CPU-second, against its own server and
//! with no proxy. `docs/performance.md` gives the method.
#![expect(clippy::print_stdout, reason = "printing is what a bench is for")]

#[path = "side_by_side/process.rs"]
#[expect(dead_code, reason = "the other bench uses the rest")]
mod process;

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use clap::Parser;
use foo_protocol_proxy::config::values::one_to;
use serde_json::Value;

use self::process::Service;

const LOAD_TEST: &str = env!("CARGO_BIN_EXE_foo-loadtest");

const SCENARIO: &str = r#"
[[request]]
name = "get"
weight = 9
data = "get:user{random 1-1000}"
expect = "ack"

[[request]]
name = "set"
data = "set:user{random 1-1000}:{client}-{seq}"
expect = { regex = '^set:user\d+:' }
"#;

const WORKLOADS: [&str; 4] = [
    "--clients 1000",
    "--clients 100 --pipeline 32",
    "--clients 1000 --rate 10000",
    "--clients 32 --pipeline 4 --data-bytes 16000",
];

/// What this build sends. The other build sends filler.
const VARIANTS: [(&str, &str); 3] =
    [("Filler", ""), ("`--expect echo`", "--expect echo"), ("A scenario", "--scenario s.toml")];

/// Run it as `cargo bench --bench generator -- [OPTIONS]`.
#[derive(Debug, Parser)]
#[command(name = "generator")]
struct Options {
    /// How often each variant runs each workload
    #[arg(long, default_value = "21", value_parser = one_to(100))]
    rounds: usize,

    /// The build of foo-loadtest to compare with
    #[arg(long, value_name = "PATH", default_value = LOAD_TEST)]
    baseline: PathBuf,

    /// `cargo bench` passes it, and `cargo test` does not.
    #[arg(long, hide = true)]
    bench: bool,

    /// `cargo bench NAME` passes it to every bench.
    #[arg(hide = true)]
    filter: Option<String>,
}

fn main() -> Result<()> {
    let options = Options::parse();
    if !options.bench || options.filter.is_some_and(|filter| filter != "generator") {
        return Ok(());
    }
    let baseline = options.baseline.canonicalize().context("cannot find --baseline")?;
    println!("{}\n", process::share_one_cpu()?);
    let (address, folder) = (process::free_address()?, tempfile::tempdir()?);
    let server =
        process::command(LOAD_TEST.as_ref(), &format!("server --threads 1 --listen {address}"));
    let _server = Service::start(server, address, tempfile::tempdir()?)?;
    fs::write(folder.path().join("s.toml"), SCENARIO)?;

    println!("| Workload | Baseline, per CPU-second | {} |", VARIANTS.map(|it| it.0).join(" | "));
    println!("|---|---|---|---|---|");
    for workload in WORKLOADS {
        let variants = VARIANTS.iter().filter(|(_, flags)| {
            !(flags.contains("--scenario") && workload.contains("--data-bytes"))
        });
        let own = variants.map(|&(_, flags)| (Path::new(LOAD_TEST), flags));
        let contenders: Vec<_> = [(baseline.as_path(), "")].into_iter().chain(own).collect();
        let mut samples = vec![Vec::new(); contenders.len()];
        for round in 0..options.rounds {
            // Each goes first in its turn, so that a drift of the machine favours nobody.
            for index in (0..contenders.len()).cycle().skip(round).take(contenders.len()) {
                let (program, flags) = contenders[index];
                let flags = format!("--connect {address} {workload} {flags}");
                samples[index].push(requests_per_cpu_second(program, &flags, folder.path())?);
            }
        }
        let ratios = samples[1..].iter().map(|own| {
            let [least, median, most] =
                spread(own.iter().zip(&samples[0]).map(|(own, base)| own / base));
            format!("{median:.2} ({least:.2}–{most:.2})")
        });
        let base = spread(samples[0].iter().copied())[1];
        println!("| `{workload}` | {base:.0} | {} |", Vec::from_iter(ratios).join(" | "));
    }
    Ok(())
}

/// The load test watches its own process, so only the measured time counts.
fn requests_per_cpu_second(program: &Path, flags: &str, folder: &Path) -> Result<f64> {
    let mut command = process::command("sh".as_ref(), "-c");
    command.arg(r#"exec "$0" "$@" --watch-pid $$"#).arg(program).current_dir(folder);
    let usual = "run --json --threads 1 --warmup 200ms --duration 500ms --timeout 20s";
    let output = command.args(usual.split(' ')).args(flags.split_whitespace()).output()?;
    ensure!(output.status.success(), "{flags}: {}", String::from_utf8_lossy(&output.stderr));
    let result: Value = serde_json::from_slice(&output.stdout)?;
    Ok(1e9 / result["process"]["cpu_ns_per_request"].as_f64().context("no CPU time was read")?)
}

/// The lowest, the median and the highest.
fn spread(values: impl Iterator<Item = f64>) -> [f64; 3] {
    let mut values = Vec::from_iter(values);
    values.sort_by(f64::total_cmp);
    [values[0], values[values.len() / 2], values[values.len() - 1]]
}
