//! Where a drain stops taking a client's requests.
//!
//! A client that keeps its pipeline full is always owed something. So a drain serves what had
//! reached this host when it began, to the end of a message, and no later request.

use memchr::memchr;

/// How many more bytes are due from a client. It has no limit until a drain sets one.
#[derive(Debug, Default)]
pub struct Cutoff {
    bytes_left: Option<usize>,
}

impl Cutoff {
    /// Sets the cut-off after the bytes that are `unread`, unless it lies earlier already.
    pub fn set_after(&mut self, unread: usize) {
        self.bytes_left = Some(self.bytes_left.map_or(unread, |left| left.min(unread)));
    }

    #[inline]
    pub fn is_set(&self) -> bool {
        self.bytes_left.is_some()
    }

    #[inline]
    pub fn note_taken(&mut self, bytes: usize) {
        if let Some(left) = &mut self.bytes_left {
            *left = left.saturating_sub(bytes);
        }
    }

    #[inline]
    pub fn is_reached(&self, is_inside_message: impl FnOnce() -> bool) -> bool {
        self.bytes_left == Some(0) && !is_inside_message()
    }

    /// How many of `bytes` may be taken before [`Self::is_reached`] has to be asked again.
    #[inline]
    pub fn next_length(&self, bytes: &[u8]) -> usize {
        match self.bytes_left {
            None => bytes.len(),
            Some(0) => memchr(b'\n', bytes).map_or(bytes.len(), |end| end + 1),
            Some(left) => left.min(bytes.len()),
        }
    }
}
