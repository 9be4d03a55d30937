//! Finds Foo messages in a byte stream, wherever its reads were cut.
//!
//! ```text
//! message = ("REQ" | "ACK" | "NAK") blank+ ["+" | "-"] digit+ (blank data LF | CR LF | LF)
//! blank   = space | tab
//! ```

use memchr::memchr;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Req,
    Ack,
    Nak,
}

/// What one finished line was.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Line {
    /// `seq` is `None` if the number does not fit an `i64`.
    Message {
        kind: Kind,
        seq: Option<i64>,
    },
    Invalid,
}

impl Line {
    /// What one line is, from the whole of it or from its start. A header that is cut is invalid.
    #[inline]
    pub fn of(start: &[u8]) -> Self {
        if let Some(line) = usual_header(start) {
            return line;
        }
        match Scanner::after_start(start).awaiting {
            Awaiting::LineEnd(line) => line,
            _ => Self::Invalid,
        }
    }
}

/// Scans one direction of a connection. It keeps no bytes, so a line may have any length.
#[derive(Clone, Debug, Default)]
pub struct Scanner {
    awaiting: Awaiting,
}

impl Scanner {
    /// One that has read `start`, the start of a line, as far as the verdict.
    pub(super) fn after_start(start: &[u8]) -> Self {
        let mut awaiting = Awaiting::LineStart;
        for &byte in start {
            awaiting = awaiting.after(byte);
            if let Awaiting::LineEnd(_) = awaiting {
                break;
            }
        }
        Self { awaiting }
    }

    /// Calls `on_line` for each line whose LF is in `bytes`.
    #[inline]
    pub fn scan(&mut self, mut bytes: &[u8], mut on_line: impl FnMut(Line)) {
        loop {
            if let Awaiting::LineStart = self.awaiting {
                while let Some(line) = usual_header(bytes) {
                    let Some(end) = find_line_feed(bytes) else {
                        return self.awaiting = Awaiting::LineEnd(line);
                    };
                    on_line(line);
                    bytes = &bytes[end + 1..];
                }
            }
            let Some(line) = self.finish_line(&mut bytes) else { return };
            on_line(line);
        }
    }

    /// The long way, for a line that is cut or unusual. `None` means that `bytes` is used up.
    #[inline]
    fn finish_line(&mut self, bytes: &mut &[u8]) -> Option<Line> {
        loop {
            if let Awaiting::LineEnd(line) = self.awaiting {
                *bytes = &bytes[find_line_feed(bytes)? + 1..];
                self.awaiting = Awaiting::LineStart;
                return Some(line);
            }
            let (&byte, rest) = bytes.split_first()?;
            self.awaiting = self.awaiting.after(byte);
            // Any header state turns an LF into `LineEnd`, which then has to find it.
            if byte != b'\n' {
                *bytes = rest;
            }
        }
    }

    /// Ends the stream. A line that never got its LF is invalid.
    pub fn finish(&mut self) -> Option<Line> {
        match std::mem::take(&mut self.awaiting) {
            Awaiting::LineStart => None,
            _ => Some(Line::Invalid),
        }
    }

    /// Whether the stream stopped inside a line that may still turn out to be a message.
    pub fn is_inside_message(&self) -> bool {
        !matches!(self.awaiting, Awaiting::LineStart | Awaiting::LineEnd(Line::Invalid))
    }
}

#[derive(Clone, Copy, Debug, Default)]
enum Awaiting {
    #[default]
    LineStart,
    /// The next byte of the type, or the blank after it.
    Type {
        kind: Kind,
        matched: u8,
    },
    /// More blanks, a sign or a digit.
    Seq(Kind),
    FirstDigit(Header),
    MoreDigits(Header),
    /// The LF of a CRLF that directly follows the Seq.
    LineFeed(Header),
    /// The verdict is in, and the rest of the line is skipped.
    LineEnd(Line),
}

impl Awaiting {
    fn after(self, byte: u8) -> Self {
        match (self, byte) {
            (Self::LineStart, b'R') => Self::Type { kind: Kind::Req, matched: 1 },
            (Self::LineStart, b'A') => Self::Type { kind: Kind::Ack, matched: 1 },
            (Self::LineStart, b'N') => Self::Type { kind: Kind::Nak, matched: 1 },
            (Self::Type { kind, matched: 3 } | Self::Seq(kind), b' ' | b'\t') => Self::Seq(kind),
            (Self::Type { kind, matched }, _)
                if kind.name().get(usize::from(matched)) == Some(&byte) =>
            {
                Self::Type { kind, matched: matched + 1 }
            }
            (Self::Seq(kind), b'+' | b'-') => Self::FirstDigit(Header::new(kind, byte == b'-')),
            (Self::Seq(kind), b'0'..=b'9') => {
                Self::MoreDigits(Header::new(kind, false).with_digit(byte))
            }
            (Self::FirstDigit(header) | Self::MoreDigits(header), b'0'..=b'9') => {
                Self::MoreDigits(header.with_digit(byte))
            }
            (Self::MoreDigits(header), b'\r') => Self::LineFeed(header),
            (Self::MoreDigits(header), b' ' | b'\t' | b'\n') | (Self::LineFeed(header), b'\n') => {
                Self::LineEnd(header.into_line())
            }
            _ => Self::LineEnd(Line::Invalid),
        }
    }
}

/// A type and the Seq as far as it has been read.
#[derive(Clone, Copy, Debug)]
struct Header {
    kind: Kind,
    negative: bool,
    /// Saturates, far beyond what an `i64` holds.
    magnitude: u64,
}

impl Header {
    fn new(kind: Kind, negative: bool) -> Self {
        Self { kind, negative, magnitude: 0 }
    }

    fn with_digit(self, digit: u8) -> Self {
        let magnitude = self.magnitude.saturating_mul(10).saturating_add(u64::from(digit - b'0'));
        Self { magnitude, ..self }
    }

    fn into_line(self) -> Line {
        let seq = if self.negative {
            0_i64.checked_sub_unsigned(self.magnitude)
        } else {
            i64::try_from(self.magnitude).ok()
        };
        Line::Message { kind: self.kind, seq }
    }
}

impl Kind {
    fn name(self) -> &'static [u8; 3] {
        match self {
            Self::Req => b"REQ",
            Self::Ack => b"ACK",
            Self::Nak => b"NAK",
        }
    }
}

/// A shortcut past [`Awaiting::after`] for the header that nearly every line has: uncut, with one
/// space and no sign.
#[inline(always)]
fn usual_header(bytes: &[u8]) -> Option<Line> {
    /// So many digits cannot overflow an `i64`.
    const DIGITS_MAX: usize = 18;

    let (start, rest) = bytes.split_first_chunk()?;
    let kind = match start {
        b"REQ " => Kind::Req,
        b"ACK " => Kind::Ack,
        b"NAK " => Kind::Nak,
        _ => return None,
    };
    let mut seq = 0;
    for (digits, &byte) in rest.iter().enumerate() {
        match byte {
            b'0'..=b'9' if digits < DIGITS_MAX => seq = seq * 10 + i64::from(byte - b'0'),
            b' ' | b'\n' if digits > 0 => return Some(Line::Message { kind, seq: Some(seq) }),
            _ => break,
        }
    }
    None
}

/// Most lines end so soon that a call to `memchr` costs more than the search. So the first bytes are
/// tested here, eight at a time.
#[inline(always)]
pub(super) fn find_line_feed(bytes: &[u8]) -> Option<usize> {
    const NEAR_BYTES: usize = 48;
    const ONES: u64 = u64::from_le_bytes([1; 8]);

    let Some((near, far)) = bytes.split_first_chunk::<NEAR_BYTES>() else {
        return memchr(b'\n', bytes);
    };
    for (index, &word) in near.as_chunks().0.iter().enumerate() {
        // An LF becomes a zero. The lowest zero byte is the lowest to get its top bit from a borrow.
        let word = u64::from_le_bytes(word) ^ (ONES * u64::from(b'\n'));
        let borrowed = word.wrapping_sub(ONES) & !word & (ONES << 7);
        if borrowed != 0 {
            return Some(index * 8 + borrowed.trailing_zeros() as usize / 8);
        }
    }
    memchr(b'\n', far).map(|end| NEAR_BYTES + end)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_first_line_feed_is_found_at_any_place_among_any_bytes() {
        for filler in (0..=u8::MAX).filter(|&byte| byte != b'\n') {
            assert_eq!(find_line_feed(&[filler; 64]), None);
            for place in 0..62 {
                let mut bytes = [filler; 64];
                (bytes[place], bytes[place + 2]) = (b'\n', b'\n');
                assert_eq!(find_line_feed(&bytes), Some(place));
            }
        }
    }
}
