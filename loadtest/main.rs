//! `foo-loadtest`: a Foo server and a load generator, on the proxy's own drivers.
//!
//! Imports point one way: `main` → `run` → `generator`, `server` → `reactor` → `report` → `flags`.

mod flags;
mod generator;
mod reactor;
mod report;
mod run;
mod server;

use std::io::{self, IsTerminal, Write};
use std::process::ExitCode;
use std::{env, fs};

use anyhow::{Context, Result};
use foo_protocol_proxy::abort_on_panic;
use foo_protocol_proxy::config::Refusal;

use self::flags::{Command, MergeFlags, OutputFlags};
use self::report::Report;
use self::report::text::tell;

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
        Err(Refusal::Answer(text)) => print(&text).map(|()| ExitCode::SUCCESS),
        Err(Refusal::Mistake(text)) => {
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

fn publish(flags: &OutputFlags, make: impl FnOnce() -> Result<Report>) -> Result<ExitCode> {
    let cannot_write = |path| format!("cannot write {path:?} (--html)");
    // A bad path must show before the test and not after it, and must not cost an earlier page.
    if let Some(path) = &flags.html {
        let is_new = path.symlink_metadata().is_err();
        fs::File::options().append(true).create(true).open(path).context(cannot_write(path))?;
        if is_new {
            fs::remove_file(path).context(cannot_write(path))?;
        }
    }
    let report = make()?;
    let printed = if flags.json {
        report.remarks().for_each(tell);
        print(&report.to_json_line())
    } else {
        print(&report::text::summary(&report, io::stdout().is_terminal()))
    };
    if let Some(path) = &flags.html {
        fs::write(path, report::html::page(&report)).context(cannot_write(path))?;
    }
    printed?;
    Ok(match report {
        Report { interrupted: true, .. } => INTERRUPTED.into(),
        Report { failures, .. } if !failures.is_empty() => CHECK_FAILED.into(),
        _ => ExitCode::SUCCESS,
    })
}

fn print(text: &str) -> Result<()> {
    match io::stdout().write_all(text.as_bytes()) {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(()),
        result => result.context("cannot write to stdout"),
    }
}
