//! Sockets: the [`Driver`] interface, and io_uring and epoll behind it. All unsafe code lives here.

mod dial;
mod driver;
mod engine;
mod epoll;
mod listener;
mod location;
pub mod net;
pub(crate) mod outbox;
pub mod process;
#[cfg(test)]
mod tests;
mod uring;
mod waker;

pub use driver::{
    Addresses, BufferPool, Chunk, Driver, Errno, Event, Owner, SocketEvent, SocketId, ZeroCopy,
};
pub use engine::{
    DriverJob, DriverOptions, Engine, EngineChoice, Fallback, KernelDriver, LISTENERS_MAX,
    SetupError,
};
pub use location::Location;
pub use uring::Footprint;
pub use waker::Waker;
