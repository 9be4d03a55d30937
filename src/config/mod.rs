//! From flags and variables to one validated value.

mod address;
pub mod command_line;
mod flags;
#[cfg(test)]
mod tests;
pub mod values;

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::time::Duration;

use clap::parser::ValueSource;
use clap::{ArgMatches, CommandFactory, FromArgMatches};

pub use self::address::Address;
pub use self::command_line::Refusal;
use self::flags::Flags;
use crate::io::{EngineChoice, ZeroCopy};

/// Both sockets of so many connections fit the 24 bits that a driver has for a slot, twice over.
pub const CONNECTIONS_MAX: usize = 4_000_000;

#[derive(Debug, PartialEq, Eq)]
pub struct Config {
    pub listen: Listen,
    pub http: Listen,
    pub server: Server,
    pub recovery_path: Option<PathBuf>,
    /// `None` leaves it to the host, here and in the next field.
    pub workers: Option<usize>,
    pub connections_max: Option<usize>,
    pub connect_timeout: Duration,
    pub idle_timeout: Option<Duration>,
    pub drain_timeout: Duration,
    pub engine: EngineChoice,
    pub zero_copy: ZeroCopy,
}

#[derive(Debug, PartialEq, Eq)]
pub struct Listen {
    pub address: Address,
    /// If the port is busy, any other will do.
    pub may_move: bool,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Server {
    At(Address),
    Demo,
}

impl Config {
    /// `arguments` start with the program's name. Variables come from the environment.
    pub fn from_arguments(arguments: Vec<OsString>) -> Result<Self, Refusal> {
        let matches = command_line::parse(Flags::command(), arguments)?;
        let flags = Flags::from_arg_matches(&matches).expect("they were matched against `Flags`");
        // Saving there would replace the device with a file.
        let has_recovery = !flags.no_recovery && flags.recovery_path != Path::new("/dev/null");
        let config = Self {
            listen: Listen { address: flags.listen, may_move: false },
            http: Listen { address: flags.http, may_move: false },
            server: Server::At(flags.forward),
            recovery_path: has_recovery.then_some(flags.recovery_path),
            workers: flags.workers,
            connections_max: flags.max_connections,
            connect_timeout: flags.connect_timeout,
            idle_timeout: Some(flags.idle_timeout).filter(|timeout| !timeout.is_zero()),
            drain_timeout: flags.drain_timeout,
            engine: flags.engine,
            zero_copy: flags.zero_copy,
        };
        if flags.demo { config.into_demo(&matches).map_err(Refusal::Mistake) } else { Ok(config) }
    }

    fn into_demo(self, matches: &ArgMatches) -> Result<Self, String> {
        if matches.value_source("forward") == Some(ValueSource::CommandLine) {
            return Err("--demo brings its own server, so it takes no --forward".into());
        }
        let on_loopback = |flag, Listen { address, .. }| {
            if matches.value_source(flag) == Some(ValueSource::DefaultValue) {
                return Ok(Listen { address: Address::loopback(address.port()), may_move: true });
            }
            match address.on_loopback() {
                Some(address) => Ok(Listen { address, may_move: false }),
                None => Err(format!("--demo runs on loopback only, and --{flag} is {address}")),
            }
        };
        Ok(Self {
            listen: on_loopback("listen", self.listen)?,
            http: on_loopback("http", self.http)?,
            server: Server::Demo,
            recovery_path: None,
            ..self
        })
    }
}
