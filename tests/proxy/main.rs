//! The real binary, over real sockets on loopback.

mod command_line;
mod demo;
mod http;
mod limits;
mod load;
mod recovery;
mod relay;
mod signals;
mod stats;
mod support;
