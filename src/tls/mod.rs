//! TLS, from PEM files to sessions. No other module knows of rustls.

mod config;
mod pem;
mod session;
#[cfg(test)]
mod test_authority;
#[cfg(test)]
pub mod test_pki;
#[cfg(test)]
mod tests;

pub use config::{Acceptor, Connector, Identity, ServerName};
pub use pem::{FileProblem, LoadError};
pub use session::{Facts, Fault, RECORD_BYTES_MAX, Session, Version, cipher_suite_names};
