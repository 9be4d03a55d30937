//! The threads that do the I/O: how many, and on which engine.

use std::sync::Arc;

use anyhow::Result;
use foo_protocol_proxy::host;
use foo_protocol_proxy::io::{DriverOptions, Engine, KernelDriver, Waker, ZeroCopy};
use rustix::process::Resource;
use socket2::Socket;

use crate::flags::ReactorFlags;
use crate::terminal::tell;

/// A server and the clients in one process have so many threads each.
#[derive(Clone, Copy, Debug)]
pub struct Reactors {
    pub engine: Engine,
    pub threads: usize,
}

impl Reactors {
    /// By default it leaves half the CPUs to whatever is being tested on the same host.
    pub fn from_flags(flags: ReactorFlags) -> Result<Self> {
        let threads = flags.threads.unwrap_or_else(|| host::default_worker_count().div_ceil(2));
        let (engine, fallback) = flags.engine.resolve(2 * threads)?;
        fallback.into_iter().for_each(tell);
        Ok(Self { engine, threads })
    }

    pub fn open<D: KernelDriver>(self, listener: Option<Socket>) -> Result<D> {
        let options = DriverOptions {
            splices: false,
            zero_copy: ZeroCopy::Never,
            sockets_max: host::raise_limit(Resource::Nofile),
            lockable_bytes: host::claim_lockable_bytes() / (2 * self.threads),
        };
        Ok(D::new(Vec::from_iter(listener), Arc::new(Waker::new()?), options)?)
    }
}
