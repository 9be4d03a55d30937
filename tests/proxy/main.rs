// The real binary, over real sockets on loopback. `proxy_on_epoll.rs` includes this file, which can
// therefore have no inner doc comment.

mod command_line;
mod crashes;
mod demo;
mod engines;
mod host;
mod http;
mod limits;
mod load;
mod recovery;
mod relay;
mod signals;
mod stats;
mod support;
