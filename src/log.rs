//! What the log on stderr holds, and how a line of it looks.

use std::fmt::{self, Debug};
use std::sync::Arc;

use clap::ValueEnum;
use tracing::dispatcher::{self, Dispatch};
use tracing::field::Field;
use tracing_subscriber::field::MakeExt;
use tracing_subscriber::fmt::format::{Writer, debug_fn};

use crate::output::OutputThread;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct LogSettings {
    pub level: Level,
    pub format: Format,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Level {
    #[value(name = "error")]
    Error,
    #[value(name = "warn")]
    Warn,
    #[value(name = "info")]
    Info,
    #[value(name = "debug")]
    Debug,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Format {
    #[value(name = "text")]
    Text,
    #[value(name = "json")]
    Json,
}

impl LogSettings {
    /// Sends the log to `output_thread`, for the rest of the process.
    pub fn install(self, output_thread: Arc<OutputThread>) {
        dispatcher::set_global_default(self.writing_to(output_thread))
            .expect("it is installed once");
    }

    fn writing_to(self, output_thread: Arc<OutputThread>) -> Dispatch {
        let level = match self.level {
            Level::Error => tracing::Level::ERROR,
            Level::Warn => tracing::Level::WARN,
            Level::Info => tracing::Level::INFO,
            Level::Debug => tracing::Level::DEBUG,
        };
        let log = tracing_subscriber::fmt().with_target(false).with_max_level(level);
        let log = log.with_writer(output_thread);
        match self.format {
            Format::Text => log.fmt_fields(debug_fn(write_field).delimited(" ")).finish().into(),
            Format::Json => log.json().flatten_event(true).finish().into(),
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

#[cfg(test)]
mod tests {
    use std::io;

    use super::*;

    const QUOTED: &str = "a\nforged\r\u{1b}[2J";

    fn logged_as(format: Format) -> String {
        let (reader, writer) = io::pipe().unwrap();
        let output_thread = OutputThread::start("test", writer).unwrap();
        let log = LogSettings { level: Level::Warn, format }.writing_to(output_thread);
        dispatcher::with_default(&log, || tracing::warn!(field = %QUOTED, "saw {QUOTED}"));
        drop(log);
        io::read_to_string(reader).unwrap()
    }

    #[test]
    fn quoted_text_cannot_end_a_line() {
        let (text, escaped) = (logged_as(Format::Text), r"a\nforged\r\u{1b}[2J");
        assert!(text.ends_with(&format!("Z  WARN saw {escaped} field={escaped}\n")), "{text}");

        let json = logged_as(Format::Json);
        let object: serde_json::Value = serde_json::from_str(&json).unwrap();
        assert!(json.lines().count() == 1 && object["field"] == QUOTED, "{json}");
    }
}
