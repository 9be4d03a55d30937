//! Shared server connections: all of a worker's clients of one upstream, on a few sockets.
//!
//! ```text
//! client ─► Intake::receive ─► Dispatcher::submit ─► ServerPool::submit ─► SharedConnection::send
//!              │ held               ▲                    │ the Seq is taken, or there is no room
//!              ▼                    │                    ▼
//!           Intake::serve_held ─────┘ ◄──── woken ──── WaitQueue
//!
//! client ◄─ PooledClients::answer ◄─ InFlight::take ◄─ SharedConnection::receive ◄─ server
//! ```
//!
//! The pool never calls a client's phase. It writes replies straight to the socket, and lists the
//! clients that can go on. The relay wakes those once it has handled all events of the turn.
//!
//! Of `relay/`, this folder may import `foo`, `access_log`, `upstream`, `budget` and
//! `peer_socket`.

mod client;
mod connection;
mod context;
mod dispatcher;
mod held_lines;
mod ids;
mod in_flight;
mod intake;
mod seq_table;
mod server_pool;
mod table;
mod upstream_pool;
mod wait_queue;

pub use self::client::PooledClient;
pub use self::context::PoolContext;
pub use self::dispatcher::Dispatcher;
pub use self::ids::{ConnectionId, POOL_CONNECTIONS_MAX};
pub use self::intake::Intake;
pub use self::table::Pools;
#[cfg(test)]
pub use self::upstream_pool::UpstreamPool;
