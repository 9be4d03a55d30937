//! `foo-proxy`: parse, start, wait.

use std::io::{self, Write};
use std::process::{self, ExitCode};
use std::{env, panic};

use foo_protocol_proxy::config::{Config, Refusal};
use foo_protocol_proxy::output::Outlet;
use foo_protocol_proxy::startup;

const USAGE_ERROR: u8 = 2;

fn main() -> ExitCode {
    abort_on_panic();
    match Config::from_arguments(env::args_os().collect()) {
        Ok(config) => match run(&config) {
            Ok(()) => ExitCode::SUCCESS,
            Err(error) => fail(&error, ExitCode::FAILURE),
        },
        Err(Refusal::Answer(text)) => {
            let _ = io::stdout().write_all(text.as_bytes());
            ExitCode::SUCCESS
        }
        Err(Refusal::Mistake(text)) => fail(&text, USAGE_ERROR.into()),
    }
}

fn run(config: &Config) -> Result<(), startup::Error> {
    let stdout = Outlet::start("stdout", io::stdout())?;
    let stderr = Outlet::start("stderr", io::stderr())?;
    stderr.receive_log();
    let result = startup::run(config, stdout.clone(), &stderr);
    stdout.finish();
    stderr.finish();
    result
}

fn fail(cause: &dyn std::fmt::Display, code: ExitCode) -> ExitCode {
    let _ = io::stderr().write_all(format!("foo-proxy: {cause}\n").as_bytes());
    code
}

/// A proxy that lost one thread would go on accepting clients that nobody serves.
fn abort_on_panic() {
    let report = panic::take_hook();
    panic::set_hook(Box::new(move |info| {
        report(info);
        process::abort();
    }));
}
