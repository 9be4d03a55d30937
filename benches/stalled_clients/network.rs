//! A network namespace with small socket buffers. On the host's loopback the kernel would take
//! megabytes for each stalled client, and run out of memory before the proxy held any.

use std::os::unix::process::CommandExt;
use std::process::Command;
use std::{env, fs};

use anyhow::{Context, Result, ensure};

/// Replaces this process, so it returns only on an error.
pub fn start_again_in_namespace() -> Result<()> {
    let mut command = Command::new("unshare");
    command.args(["--map-root-user", "--net"]).arg(env::current_exe()?);
    let error = command.args(env::args_os().skip(1)).arg("--isolated").exec();
    Err(error).context("cannot run unshare, which is in util-linux")
}

/// Brings loopback up with Ethernet's packet size, and fixes the buffers of new sockets.
pub fn prepare(receive_bytes: usize, send_bytes: usize) -> Result<()> {
    let links = fs::read_to_string("/proc/net/route")?;
    ensure!(links.lines().count() <= 1, "this network namespace is not the bench's own");
    let status = Command::new("ip").args(["link", "set", "lo", "up", "mtu", "1500"]).status();
    ensure!(status.context("cannot run ip, which is in iproute2")?.success(), "no loopback");
    for (name, bytes) in [("tcp_rmem", receive_bytes), ("tcp_wmem", send_bytes)] {
        fs::write(format!("/proc/sys/net/ipv4/{name}"), format!("4096 {bytes} {bytes}"))?;
    }
    Ok(())
}
