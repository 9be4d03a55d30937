//! The `foo-proxy` beside this program, as a child that cannot outlive it.

use std::ffi::OsString;
use std::io::{BufRead, BufReader};
use std::net::SocketAddr;
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, Stdio};
use std::{env, thread};

use anyhow::{Context, Result, bail};
use foo_protocol_proxy::io::Engine;
use foo_protocol_proxy::io::process::end_with_this_thread;

use crate::terminal::tell;

#[derive(Debug)]
pub struct OwnProxy {
    child: Reaped,
    pub address: SocketAddr,
    http: SocketAddr,
}

#[derive(Debug)]
struct Reaped(Child);

impl OwnProxy {
    /// Call it on the main thread. `arguments` come after ours, but cannot change the form of the log.
    pub fn start(server: SocketAddr, engine: Engine, arguments: &[OsString]) -> Result<Self> {
        let program = env::current_exe()?.with_file_name("foo-proxy");
        let mut command = Command::new(&program);
        command.args(["--listen", "127.0.0.1:0", "--http", "127.0.0.1:0", "--no-recovery"]);
        command.args(["--engine", engine.name(), "--forward", &server.to_string()]).args(arguments);
        // Its addresses and its warnings are read from the log, which nobody else sees.
        command.args(["--log-level", "info", "--log-format", "text"]);
        // Variables that are meant for a real proxy on this host must not steer this one.
        for (name, _) in env::vars_os() {
            if name.as_encoded_bytes().starts_with(b"FOO_PROXY_") {
                command.env_remove(name);
            }
        }
        // In a group of its own it misses a Ctrl-C, and can still answer what is in flight.
        command.process_group(0).stdin(Stdio::null()).stdout(Stdio::null()).stderr(Stdio::piped());
        let mut child = Reaped(end_with_this_thread(&mut command).spawn().with_context(|| {
            format!(
                "cannot start {program:?}; build it with `cargo build --release`, or pass --connect"
            )
        })?);

        let log = BufReader::new(child.0.stderr.take().expect("it is piped"));
        let mut lines = log.lines().map_while(Result::ok).inspect(|line| pass_on_warning(line));
        let (mut address, mut last_line) = (None, String::from("it said nothing"));
        while let Some(line) = lines.next() {
            address = address.or(address_after("listening on ", &line));
            if let Some(http) = address_after("serving HTTP on ", &line) {
                let address = address.context("the proxy has to listen on a TCP port")?;
                thread::Builder::new()
                    .name("proxy-log".into())
                    .spawn(move || lines.for_each(drop))?;
                return Ok(Self { child, address, http });
            }
            last_line = line;
        }
        bail!("the proxy did not start: {last_line}")
    }

    pub fn pid(&self) -> i32 {
        self.child.0.id() as i32
    }

    pub fn stats_url(&self) -> String {
        format!("http://{}/stats", self.http)
    }

    /// Returns a failure if it had ended by itself.
    pub fn stop(mut self) -> Option<String> {
        let status = self.child.0.try_wait().ok().flatten()?;
        Some(format!("the proxy ended during the test, with {status}"))
    }
}

/// The proxy saves nothing and owes nothing by now, so it needs no orderly stop.
impl Drop for Reaped {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

fn address_after(prefix: &str, line: &str) -> Option<SocketAddr> {
    line.split_once(prefix)?.1.split([' ', '"']).next()?.parse().ok()
}

fn pass_on_warning(line: &str) {
    if let Some((_, warning)) = line.split_once(" WARN ") {
        tell(format_args!("the proxy warns: {warning}"));
    }
}
