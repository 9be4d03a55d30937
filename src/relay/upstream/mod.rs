//! Which server a client gets: an upstream's servers, their health, balancing and dialling.
//!
//! All threads share one [`Upstream`], so they agree on whose turn it is and on which servers are
//! down. Its shared parts are written when a connection is made or fails, and never per message.
//!
//! This folder imports nothing else from `relay/`.

mod balance;
mod debt;
mod dial;
mod fault;
mod group;
mod health;
mod member;
mod policy;
mod server;

pub(super) use self::balance::ServerSearch;
pub(super) use self::debt::Debt;
pub(super) use self::dial::{Dial, DialTarget, Dialled};
pub use self::fault::ServerFault;
pub use self::group::{SERVERS_MAX, Upstream};
pub(super) use self::health::HANG_UPS_MAX;
pub use self::member::Member;
pub use self::policy::{Balance, Payload, Policy, PoolMode, PoolPolicy};
pub(super) use self::server::Lease;
pub use self::server::Server;
