//! `foo-loadtest`, against its own proxy and against servers that misbehave.

mod accounting;
mod local;
mod results;
mod server;

use std::net::SocketAddr;

use serde_json::Value;

use crate::support::{Exit, Launch, Process, engine, eventually};

fn load_test(command: &str, arguments: impl AsRef<str>) -> Launch {
    let launch = Launch::bare().of_program(env!("CARGO_BIN_EXE_foo-loadtest")).with(command);
    let engine =
        if command == "merge" { String::new() } else { format!("--engine {}", engine().name()) };
    launch.with(engine).with(arguments)
}

/// A short run of few clients, unless `arguments` say otherwise.
pub fn run(arguments: impl AsRef<str>) -> Launch {
    load_test("run", "--json --clients 4 --warmup 0s --duration 300ms --timeout 60s")
        .with(arguments)
}

pub fn start_server(arguments: &str) -> (Process, SocketAddr) {
    let process = load_test("server", "--listen 127.0.0.1:0").with(arguments).spawn();
    let line = eventually("its port", || process.stderr.line_with("listening on"));
    (process, line.rsplit(' ').next().unwrap().parse().unwrap())
}

/// What a run with `--json` printed.
#[derive(Debug)]
struct Outcome {
    json: Value,
    exit: Exit,
}

impl Outcome {
    /// Checks the exit code, and that every request is accounted for.
    #[track_caller]
    fn of(process: Process, code: i32) -> Self {
        let exit = process.wait();
        assert_eq!(exit.code, Some(code), "{exit:?}");
        let outcome = Self { json: serde_json::from_str(&exit.stdout).unwrap(), exit };
        let [sent, ack, nak, timed_out, lost, samples] =
            outcome.counts(["sent", "ack", "nak", "timed_out", "lost", "latency/count"]);
        assert_eq!((sent, samples), (ack + nak + timed_out + lost, ack + nak));
        outcome
    }

    #[track_caller]
    fn counts<const N: usize>(&self, keys: [&str; N]) -> [u64; N] {
        keys.map(|key| self.json.pointer(&format!("/{key}")).and_then(Value::as_u64).expect(key))
    }

    #[track_caller]
    fn says(&self, text: &str) {
        assert!(self.exit.stderr.contains(text), "{text:?} is not in {:?}", self.exit.stderr);
    }
}
