//! Pure parsers. They see bytes and nothing else.

mod foo;
mod lines;
#[cfg(test)]
pub mod model;

pub use foo::{Kind, Line, Scanner};
pub use lines::{Frame, Framer};
