//! TLS, from PEM files to sessions. No other module knows of rustls.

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
