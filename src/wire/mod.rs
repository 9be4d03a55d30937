//! Pure parsers. They see bytes and nothing else.

mod foo;
#[cfg(test)]
pub mod model;

pub use foo::{Kind, Line, Scanner};
