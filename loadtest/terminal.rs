//! Writes to stdout and stderr.

use std::fmt::Display;
use std::io::{self, Write};

use anyhow::{Context, Result};
use foo_protocol_proxy::text::printable;

/// Writes one line to stderr. It may quote a file or a peer.
pub fn tell(text: impl Display) {
    let line = format!("foo-loadtest: {}\n", printable(&text.to_string()));
    let _ = io::stderr().write_all(line.as_bytes());
}

/// A reader that has left, as `head` does, is no error.
pub fn print(text: &str) -> Result<()> {
    match io::stdout().write_all(text.as_bytes()) {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(()),
        result => result.context("cannot write to stdout"),
    }
}
