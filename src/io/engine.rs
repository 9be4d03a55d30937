//! Which driver a process uses, and the way from that choice to code that is generic over it.

use super::epoll::Epoll;
use super::kernel_driver::{KernelDriver, SetupError};
use super::uring::Uring;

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

/// The reason why `auto` chose epoll. It displays as a warning for the user.
#[derive(Debug, thiserror::Error)]
#[error("falling back to epoll: {0}")]
pub struct Fallback(SetupError);

/// Code that is generic over the driver, as a closure cannot be.
pub trait DriverJob {
    type Output;

    fn run<D: KernelDriver>(self) -> Self::Output;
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
    pub fn resolve(self, rings: usize) -> Result<(Engine, Option<Fallback>), SetupError> {
        if self == Self::Only(Engine::Epoll) {
            return Ok((Engine::Epoll, None));
        }
        match Uring::probe(rings).map_err(SetupError::IoUring) {
            Ok(()) => Ok((Engine::IoUring, None)),
            Err(error) if self == Self::Auto => Ok((Engine::Epoll, Some(Fallback(error)))),
            Err(error) => Err(error),
        }
    }
}
