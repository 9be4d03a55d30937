//! The CPU time and memory of a process on this host.

use std::fs;
use std::time::Duration;

use anyhow::{Context, Result};
use nix::time::{ClockId, clock_getcpuclockid};
use nix::unistd::Pid;

#[derive(Clone, Copy, Debug)]
pub struct Process {
    pid: i32,
    cpu_clock: ClockId,
}

impl Process {
    pub fn find(pid: i32) -> Result<Self> {
        let cpu_clock = clock_getcpuclockid(Pid::from_raw(pid));
        Ok(Self {
            pid,
            cpu_clock: cpu_clock.with_context(|| format!("cannot watch process {pid}"))?,
        })
    }

    /// Of all its threads, in user space and in the kernel. `None` once it has ended.
    pub fn cpu_time(self) -> Option<Duration> {
        self.cpu_clock.now().ok().map(Duration::from)
    }

    pub fn resident_bytes(self) -> Option<u64> {
        let status = fs::read_to_string(format!("/proc/{}/status", self.pid)).ok()?;
        let line = status.lines().find_map(|line| line.strip_prefix("VmRSS:"))?;
        Some(line.split_whitespace().next()?.parse::<u64>().ok()? << 10)
    }
}
