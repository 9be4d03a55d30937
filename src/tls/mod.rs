//! TLS: `pem` reads the files, `config` makes settings from them, and `session` encrypts one
//! connection. No other module knows of rustls. This folder may import `wire` and `text`.

mod config;
mod pem;
mod session;
#[cfg(test)]
mod tests;

#[cfg(test)]
pub(crate) use config::provider;
pub use config::{Acceptor, Connector, Identity, ServerName};
pub use pem::{FileProblem, LoadError};
pub use session::{RECORD_BYTES_MAX, Session, SessionInfo, Version, cipher_suite_names};
