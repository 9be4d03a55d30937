//! What the log on stderr holds, and how a line of it looks.

use std::fmt::{self, Debug};
use std::sync::Arc;

use clap::ValueEnum;
use tracing::field::Field;
use tracing_subscriber::field::MakeExt;
use tracing_subscriber::fmt::format::{Writer, debug_fn};

use crate::output::Outlet;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Settings {
    pub level: Level,
    pub format: Format,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Level {
    Error,
    Warn,
    Info,
    Debug,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Format {
    Text,
    Json,
}

impl Settings {
    /// Sends the log to `outlet`, for the rest of the process.
    pub fn install(self, outlet: Arc<Outlet>) {
        let level = match self.level {
            Level::Error => tracing::Level::ERROR,
            Level::Warn => tracing::Level::WARN,
            Level::Info => tracing::Level::INFO,
            Level::Debug => tracing::Level::DEBUG,
        };
        let log = tracing_subscriber::fmt().with_target(false).with_max_level(level);
        let log = log.with_writer(outlet);
        match self.format {
            Format::Text => log.fmt_fields(debug_fn(write_field).delimited(" ")).init(),
            Format::Json => log.json().flatten_event(true).init(),
        }
    }
}

/// Whatever a value quotes, it can neither end its line nor steer a terminal.
fn write_field(line: &mut Writer<'_>, field: &Field, value: &dyn Debug) -> fmt::Result {
    if field.name() != "message" {
        write!(line, "{field}=")?;
    }
    format!("{value:?}").chars().try_for_each(|character| {
        if character.is_control() || matches!(character, '\u{2028}' | '\u{2029}') {
            write!(line, "{}", character.escape_default())
        } else {
            line.write_char(character)
        }
    })
}
