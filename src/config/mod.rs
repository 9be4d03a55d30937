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
use crate::log;
use crate::relay::{Policy, PoolPolicy, SERVERS_MAX};

/// Both sockets of so many connections fit the 24 bits that a driver has for a slot, twice over.
pub const CONNECTIONS_MAX: usize = 4_000_000;

#[derive(Debug, PartialEq, Eq)]
pub struct Config {
    pub listen: Listen,
    pub http: Listen,
    pub upstream: Upstream,
    /// The demo's own server takes the place of the upstream's.
    pub is_demo: bool,
    pub recovery_path: Option<PathBuf>,
    /// `None` leaves it to the host, here and in the next field.
    pub workers: Option<usize>,
    pub connections_max: Option<usize>,
    pub idle_timeout: Option<Duration>,
    pub drain_timeout: Duration,
    pub engine: EngineChoice,
    pub zero_copy: ZeroCopy,
    pub log: log::Settings,
}

#[derive(Debug, PartialEq, Eq)]
pub struct Listen {
    pub address: Address,
    /// If the port is busy, any other will do.
    pub may_move: bool,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Upstream {
    pub name: String,
    /// Never empty, and all different.
    pub servers: Vec<Address>,
    pub policy: Policy,
}

impl Config {
    /// `arguments` start with the program's name. Variables come from the environment.
    pub fn from_arguments(arguments: Vec<OsString>) -> Result<Self, Refusal> {
        let matches = command_line::parse(Flags::command(), arguments)?;
        let flags = Flags::from_arg_matches(&matches).expect("they were matched against `Flags`");
        // Saving there would replace the device with a file.
        let has_recovery = !flags.no_recovery && flags.recovery_path != Path::new("/dev/null");
        let config = Self {
            upstream: Upstream::from_flags(&flags).map_err(Refusal::Mistake)?,
            is_demo: flags.demo,
            listen: Listen { address: flags.listen, may_move: false },
            http: Listen { address: flags.http, may_move: false },
            recovery_path: has_recovery.then_some(flags.recovery_path),
            workers: flags.workers,
            connections_max: flags.max_connections,
            idle_timeout: unless_off(flags.idle_timeout),
            drain_timeout: flags.drain_timeout,
            engine: flags.engine,
            zero_copy: flags.zero_copy,
            log: log::Settings { level: flags.log_level, format: flags.log_format },
        };
        if flags.demo { config.into_demo(&matches).map_err(Refusal::Mistake) } else { Ok(config) }
    }

    fn into_demo(self, matches: &ArgMatches) -> Result<Self, String> {
        if matches.value_source("forward") == Some(ValueSource::CommandLine) {
            return Err("--demo brings its own server, so it takes no --forward".into());
        }
        let on_loopback = |flag, Listen { address, .. }| {
            let may_move = matches.value_source(flag) == Some(ValueSource::DefaultValue);
            let port = address.port().filter(|_| may_move);
            match port.map(Address::loopback).or_else(|| address.on_loopback()) {
                Some(address) => Ok(Listen { address, may_move }),
                None => Err(format!("--demo runs on loopback only, and --{flag} is {address}")),
            }
        };
        Ok(Self {
            listen: on_loopback("listen", self.listen)?,
            http: on_loopback("http", self.http)?,
            recovery_path: None,
            ..self
        })
    }
}

impl Upstream {
    fn from_flags(flags: &Flags) -> Result<Self, String> {
        if flags.forward.len() > SERVERS_MAX {
            return Err(format!("--forward takes at most {SERVERS_MAX} servers"));
        }
        if flags.pool_in_order && flags.pool.is_none() {
            return Err("--pool-in-order needs --pool".into());
        }
        let mut servers = Vec::new();
        for server in &flags.forward {
            if !servers.contains(server) {
                servers.push(server.clone());
            }
        }
        let pool = flags.pool.map(|connections_max| PoolPolicy {
            connections_max,
            is_in_order: flags.pool_in_order,
            request_timeout: flags.request_timeout,
            request_bytes_max: flags.max_line,
            reply_bytes_max: flags.max_reply,
        });
        let policy = Policy {
            balance: flags.balance,
            connect_timeout: flags.connect_timeout,
            health_interval: unless_off(flags.health_interval),
            resolve_interval: unless_off(flags.resolve_interval),
            pool,
        };
        Ok(Self { name: "default".into(), servers, policy })
    }
}

fn unless_off(duration: Duration) -> Option<Duration> {
    Some(duration).filter(|duration| !duration.is_zero())
}
