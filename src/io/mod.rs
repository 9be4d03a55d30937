//! Sockets: the [`Driver`] interface, and io_uring behind it. All unsafe code lives here.

mod driver;
#[cfg(test)]
pub mod fake;
pub mod net;
mod outbox;
pub mod uring;
mod waker;

pub use driver::{BufferPool, Chunk, Driver, Errno, Event, Owner, SocketEvent, SocketId, ZeroCopy};
pub use waker::Waker;
