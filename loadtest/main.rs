//! `foo-loadtest`: a Foo server and a load generator, on the proxy's own drivers.
//!
//! Imports point one way: `main` → `run`, `render` → `generator`, `server`, `compare` → `requests`,
//! `reactor` → `report` → `lines`, `flags`, `units`, `terminal`.

mod compare;
mod flags;
mod generator;
mod lines;
mod reactor;
mod render;
mod report;
mod requests;
mod run;
mod server;
mod terminal;
mod units;

use std::io::{self, IsTerminal};
use std::process::ExitCode;
use std::{env, fs};

use anyhow::{Context, Result};
use foo_protocol_proxy::abort_on_panic;
use foo_protocol_proxy::config::EarlyExit;

use self::flags::{Command, MergeFlags, OutputFlags};
use self::render::{Output, Verdict};
use self::report::Report;
use self::terminal::{print, tell};

const CHECK_FAILED: u8 = 1;
const USAGE_ERROR: u8 = 2;
const COULD_NOT_RUN: u8 = 3;
const INTERRUPTED: u8 = 130;

fn main() -> ExitCode {
    abort_on_panic();
    let result = match Command::from_arguments(env::args_os().collect()) {
        Ok(Command::Server(flags)) => server::serve(&flags).map(|()| ExitCode::SUCCESS),
        Ok(Command::Run(flags)) => publish(&flags.output, || run::run(&flags)),
        Ok(Command::Merge(flags)) => publish(&flags.output, || merge(&flags)),
        Ok(Command::Compare(flags)) => publish(&flags.output, || compare::compare(&flags)),
        Err(EarlyExit::Info(text)) => print(&text).map(|()| ExitCode::SUCCESS),
        Err(EarlyExit::UsageError(text)) => {
            tell(text);
            Ok(USAGE_ERROR.into())
        }
    };
    result.unwrap_or_else(|error| {
        tell(format_args!("{error:#}"));
        COULD_NOT_RUN.into()
    })
}

fn merge(flags: &MergeFlags) -> Result<Report> {
    let mut merged = report::merge_files(&flags.results)?;
    merged.judge(flags.thresholds);
    if std::mem::take(&mut merged.interrupted) {
        merged.failures.push("a run was interrupted".into());
    }
    Ok(merged)
}

fn publish<T: Output>(flags: &OutputFlags, make: impl FnOnce() -> Result<T>) -> Result<ExitCode> {
    let cannot_write = |path| format!("cannot write {path:?} (--html)");
    // A bad path must show before the test and not after it, and must not cost an earlier page.
    if let Some(path) = &flags.html {
        let is_new = path.symlink_metadata().is_err();
        fs::File::options().append(true).create(true).open(path).context(cannot_write(path))?;
        if is_new {
            fs::remove_file(path).context(cannot_write(path))?;
        }
    }
    let output = make()?;
    let printed = if flags.json {
        output.notes().iter().for_each(tell);
        output.failures().iter().for_each(|failure| tell(format_args!("failed: {failure}")));
        print(&(serde_json::to_string(&output)? + "\n"))
    } else {
        print(&output.summary(io::stdout().is_terminal()))
    };
    if let Some(path) = &flags.html {
        fs::write(path, output.page()).context(cannot_write(path))?;
    }
    printed?;
    Ok(match output.verdict() {
        Verdict::Interrupted => INTERRUPTED.into(),
        Verdict::Failed => CHECK_FAILED.into(),
        Verdict::Passed | Verdict::Doubtful(_) => ExitCode::SUCCESS,
    })
}
