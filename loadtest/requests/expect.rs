//! What a reply has to be: `--expect`, or a scenario's `expect`.

use std::fmt;

use foo_protocol_proxy::config::toml_reader::{Read, Value};
use memchr::memmem::Finder;
use regex::bytes::Regex;

use crate::flags::ExpectedReply;

/// Each thread needs a clone of its own, or the threads would take turns at a regex's cache.
#[derive(Clone, Debug)]
pub enum Expect {
    Ack,
    Nak,
    Echo,
    Contains(Box<Finder<'static>>),
    Regex(Regex),
}

impl Expect {
    pub fn read(value: Value) -> Read<Self> {
        let choices = r#"it is "ack", "nak", "echo", { contains = "…" } or { regex = "…" }"#;
        let Ok(table) = value.table() else {
            let words = [("ack", Self::Ack), ("nak", Self::Nak), ("echo", Self::Echo)];
            return value.one_of(&words).map_err(|_| value.invalid(choices));
        };
        match table.finish(["contains", "regex"])? {
            [Some(text), None] => match text.text()? {
                "" => Err(text.invalid("every reply contains that")),
                text => Ok(Self::Contains(Box::new(Finder::new(text).into_owned()))),
            },
            [None, Some(pattern)] => {
                Regex::new(pattern.text()?).map(Self::Regex).map_err(|error| {
                    // The lines before the cause draw the pattern.
                    let error = error.to_string();
                    pattern.invalid(error.rsplit("error: ").next().unwrap_or_default())
                })
            }
            _ => Err(value.invalid(choices)),
        }
    }

    /// Whether it searches the reply's Data, which may be of any length.
    pub fn is_search(&self) -> bool {
        matches!(self, Self::Contains(_) | Self::Regex(_))
    }
}

impl From<ExpectedReply> for Expect {
    fn from(reply: ExpectedReply) -> Self {
        match reply {
            ExpectedReply::Ack => Self::Ack,
            ExpectedReply::Nak => Self::Nak,
            ExpectedReply::Echo => Self::Echo,
        }
    }
}

/// It completes "expected …".
impl fmt::Display for Expect {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Ack => formatter.write_str("an ACK"),
            Self::Nak => formatter.write_str("a NAK"),
            Self::Echo => formatter.write_str("an echo"),
            Self::Contains(text) => {
                write!(formatter, "Data with `{}`", String::from_utf8_lossy(text.needle()))
            }
            Self::Regex(regex) => write!(formatter, "Data that matches `{regex}`"),
        }
    }
}
