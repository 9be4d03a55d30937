//! From a client's bytes to the replies.

use foo_protocol_proxy::wire::{Kind, Line, Scanner};
use memchr::memchr_iter;

use crate::flags::DATA_BYTES_MAX;

/// The largest request that `run` sends fits.
const LINE_BYTES_MAX: usize = DATA_BYTES_MAX + 64;

/// Puts lines together, wherever the reads were cut.
#[derive(Debug, Default)]
pub struct Lines {
    unfinished: Vec<u8>,
}

#[derive(Debug, PartialEq, Eq)]
pub struct LineTooLong;

impl Lines {
    /// Calls `on_line` for each line whose LF is in `bytes`, with that LF.
    pub fn split(
        &mut self,
        bytes: &[u8],
        mut on_line: impl FnMut(&[u8]),
    ) -> Result<(), LineTooLong> {
        let mut start = 0;
        for end in memchr_iter(b'\n', bytes) {
            let part = &bytes[start..=end];
            start = end + 1;
            if self.unfinished.is_empty() {
                on_line(part);
            } else {
                self.keep(part)?;
                on_line(&self.unfinished);
                self.unfinished.clear();
            }
        }
        self.keep(&bytes[start..])
    }

    fn keep(&mut self, part: &[u8]) -> Result<(), LineTooLong> {
        if self.unfinished.len() + part.len() > LINE_BYTES_MAX {
            return Err(LineTooLong);
        }
        self.unfinished.extend_from_slice(part);
        Ok(())
    }
}

/// A request comes back with another type. Any other line gets what the reference server says.
pub fn append_reply(line: &[u8], is_refused: bool, replies: &mut Vec<u8>) {
    let mut is_request = false;
    Scanner::default().scan(line, |line| {
        is_request = matches!(line, Line::Message { kind: Kind::Req, seq: Some(_) });
    });
    if is_request {
        replies.extend_from_slice(if is_refused { b"NAK" } else { b"ACK" });
        replies.extend_from_slice(&line[3..]);
    } else {
        replies.extend_from_slice(b"NAK 0 ERRDECODE\n");
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_replies_are_the_same_at_every_split() {
        let data = "x".repeat(100);
        let requests = format!("REQ 1 a b\nREQ\t-2\r\n\nACK 3\nREQ 4 {data}\nREQ 5");
        let expected =
            format!("ACK 1 a b\nACK\t-2\r\nNAK 0 ERRDECODE\nNAK 0 ERRDECODE\nACK 4 {data}\n");
        for cut in 0..requests.len() {
            let (mut lines, mut replies) = (Lines::default(), Vec::new());
            for part in <[_; 2]>::from(requests.as_bytes().split_at(cut)) {
                lines.split(part, |line| append_reply(line, false, &mut replies)).unwrap();
            }
            assert_eq!(String::from_utf8(replies).unwrap(), expected);
        }
    }

    #[test]
    fn a_line_has_a_limit() {
        let mut lines = Lines::default();
        assert_eq!(lines.split(&vec![b'x'; LINE_BYTES_MAX], |_| panic!("no line ended")), Ok(()));
        assert_eq!(lines.split(b"\n", |_| panic!("it is too long")), Err(LineTooLong));
    }
}
