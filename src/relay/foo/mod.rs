//! The Foo messages of a connection.

pub mod dedicated;
pub mod nak;
pub mod send_times;
pub mod tap;
