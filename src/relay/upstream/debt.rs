//! The replies that a server owes.

use crate::time::Moment;

/// What a server owes on one connection, or on several.
#[derive(Clone, Copy, Debug)]
pub struct Debt {
    /// When the oldest unanswered request was passed on.
    pub since: Moment,
    /// Whether a reply would be read at once. If not, the wait is not the server's doing.
    pub is_awaited: bool,
}

impl Debt {
    pub fn and(self, other: Self) -> Self {
        Self { since: self.since.min(other.since), is_awaited: self.is_awaited || other.is_awaited }
    }
}
