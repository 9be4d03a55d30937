//! Which driver a process uses, and the way from that choice to code that is generic over it.

use std::sync::Arc;
use std::{fmt, fs, io};

use socket2::Socket;

use super::epoll::Epoll;
use super::uring::{Footprint, Uring};
use super::{Driver, Errno, Waker, ZeroCopy};

/// A driver looks at each of them in every turn.
pub const LISTENERS_MAX: usize = 1024;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Engine {
    IoUring,
    Epoll,
}

/// What `--engine` asks for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum EngineChoice {
    /// io_uring where it works, and epoll elsewhere.
    Auto,
    Only(Engine),
}

/// Why `auto` came to epoll. It displays as the warning that the user is owed.
#[derive(Debug)]
pub struct Fallback(SetupError);

/// Code that is generic over the driver, as a closure cannot be.
pub trait DriverJob {
    type Output;

    fn run<D: KernelDriver>(self) -> Self::Output;
}

/// A driver for real sockets. Make it on the thread that will use it.
pub trait KernelDriver: Driver + Sized + 'static {
    /// It takes at most [`LISTENERS_MAX`].
    fn new(
        listeners: Vec<Socket>,
        waker: Arc<Waker>,
        options: DriverOptions,
    ) -> Result<Self, SetupError>;

    /// Pins as many buffers for zero-copy sends as fit. Sends from the others are plain ones. Call
    /// it once every driver of the process is made, since their queues matter more.
    fn pin_buffers(&mut self, lockable_bytes: usize) -> Footprint;
}

#[derive(Clone, Copy, Debug)]
pub struct DriverOptions {
    pub zero_copy: ZeroCopy,
    pub sockets_max: usize,
    /// This driver's share of the memory that may be locked.
    pub lockable_bytes: usize,
}

#[derive(Debug, thiserror::Error)]
pub enum SetupError {
    #[error("cannot set up io_uring: {0}{advice}", advice = advice_on(.0))]
    IoUring(io::Error),
    #[error("cannot set up epoll: {0}")]
    Epoll(io::Error),
}

impl Engine {
    /// As `--engine` and `/stats` spell it.
    pub fn name(self) -> &'static str {
        match self {
            Self::IoUring => "io-uring",
            Self::Epoll => "epoll",
        }
    }

    /// The only dynamic dispatch: from here on, the job knows its driver's type.
    pub fn run<J: DriverJob>(self, job: J) -> J::Output {
        match self {
            Self::IoUring => job.run::<Uring>(),
            Self::Epoll => job.run::<Epoll>(),
        }
    }
}

impl EngineChoice {
    /// Call it once, for a process that will hold so many `rings` if it gets io_uring. It may block
    /// for a second. A choice of epoll makes no io_uring call, which a sandbox might punish.
    pub fn settle(self, rings: usize) -> Result<(Engine, Option<Fallback>), SetupError> {
        if self == Self::Only(Engine::Epoll) {
            return Ok((Engine::Epoll, None));
        }
        match Uring::try_out(rings).map_err(SetupError::IoUring) {
            Ok(()) => Ok((Engine::IoUring, None)),
            Err(error) if self == Self::Auto => Ok((Engine::Epoll, Some(Fallback(error)))),
            Err(error) => Err(error),
        }
    }
}

impl fmt::Display for Fallback {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        write!(formatter, "falling back to epoll: {}", self.0)
    }
}

/// The likely cause, and its cure.
fn advice_on(error: &io::Error) -> &'static str {
    match Errno::from_io_error(error) {
        Some(Errno::PERM) if is_disabled_by_sysctl() => {
            "; the sysctl kernel.io_uring_disabled denies it: set that to 0, or pass --engine epoll"
        }
        Some(Errno::PERM) => {
            "; a seccomp profile, such as Docker's default, probably denies it: allow \
             io_uring_setup, io_uring_enter and io_uring_register, or pass --engine epoll"
        }
        Some(Errno::NOSYS) => {
            "; a seccomp profile hides it, or the kernel was built without it: allow \
             io_uring_setup, io_uring_enter and io_uring_register, or pass --engine epoll"
        }
        Some(Errno::ACCESS) => {
            "; SELinux or AppArmor probably denies it: allow it there, or pass --engine epoll"
        }
        Some(Errno::INVAL) => "; it needs Linux 6.1 or later: upgrade, or pass --engine epoll",
        Some(Errno::NOMEM) => {
            "; locked memory is short: raise `ulimit -l`, use fewer threads, or pass --engine epoll"
        }
        _ => "",
    }
}

fn is_disabled_by_sysctl() -> bool {
    fs::read_to_string("/proc/sys/kernel/io_uring_disabled").is_ok_and(|value| value.trim() != "0")
}
