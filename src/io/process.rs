//! Child processes that cannot outlive their parent.

use std::os::unix::process::CommandExt;
use std::process::Command;

use rustix::process::{Signal, getpid, getppid, set_parent_process_death_signal};

use super::Errno;

/// Has the kernel kill the child when the thread that spawns it ends, even by `kill -9`.
#[expect(unsafe_code, reason = "only the child itself can ask for the signal")]
pub fn end_with_this_thread(command: &mut Command) -> &mut Command {
    let parent = getpid();
    let ask = move || {
        set_parent_process_death_signal(Some(Signal::KILL))?;
        if getppid() == Some(parent) { Ok(()) } else { Err(Errno::SRCH.into()) }
    };
    // SAFETY: between fork and exec it makes two system calls, and neither locks nor allocates.
    unsafe { command.pre_exec(ask) }
}
