//! Pure parsers. They see bytes and nothing else.

mod foo;

pub use foo::{Kind, Line, Scanner};
