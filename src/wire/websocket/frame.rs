//! One frame's header (section 5.2).

use crate::wire::answer::{Answer, Stop, require};

pub const HEADER_BYTES_MAX: usize = 14;
const CONTROL_BYTES_MAX: u8 = 125;

const FINAL: u8 = 0x80;
const MASKED: u8 = 0x80;
const LENGTH_IN_2_BYTES: u8 = 126;
const LENGTH_IN_8_BYTES: u8 = 127;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Opcode {
    Continuation = 0,
    Text = 1,
    Binary = 2,
    Close = 8,
    Ping = 9,
    Pong = 10,
}

/// Why a connection is failed. The number is the status in its Close frame.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Violation {
    Malformed = 1002,
    NotUtf8 = 1007,
    TooLarge = 1009,
}

#[derive(Clone, Copy, Debug)]
pub struct Header {
    pub opcode: Opcode,
    pub is_final: bool,
    pub length: usize,
    pub mask: [u8; 4],
}

impl Opcode {
    pub(super) fn is_control(self) -> bool {
        matches!(self, Self::Close | Self::Ping | Self::Pong)
    }
}

impl Header {
    /// Of a client's frame. One with data may have `room` bytes.
    pub fn parse(bytes: &[u8], is_inside_message: bool, room: usize) -> Answer<Self, Violation> {
        use Opcode::{Binary, Close, Continuation, Ping, Pong, Text};
        use Violation::{Malformed, TooLarge};

        Answer::of(bytes, |cursor| {
            let first = cursor.u8()?;
            let is_final = first & FINAL != 0;
            // The reserved bits stay in, so that any of them makes the opcode an unknown one.
            let opcode = match first & !FINAL {
                0 if is_inside_message => Some(Continuation),
                1 if !is_inside_message => Some(Text),
                2 if !is_inside_message => Some(Binary),
                8 if is_final => Some(Close),
                9 if is_final => Some(Ping),
                10 if is_final => Some(Pong),
                _ => None,
            };
            let opcode = opcode.ok_or(Stop::No(Malformed))?;
            let second = cursor.u8()?;
            require(second & MASKED != 0, Malformed)?;
            let (length, length_min) = match second & !MASKED {
                short if opcode.is_control() => {
                    require(short <= CONTROL_BYTES_MAX, Malformed)?;
                    (short.into(), 0)
                }
                LENGTH_IN_2_BYTES => (cursor.length(2, room, TooLarge)?, 126),
                LENGTH_IN_8_BYTES => (cursor.length(8, room, TooLarge)?, 1 << 16),
                short => {
                    require(usize::from(short) <= room, TooLarge)?;
                    (short.into(), 0)
                }
            };
            require(length >= length_min, Malformed)?;
            Ok(Self { opcode, is_final, length, mask: cursor.array()? })
        })
    }
}

/// Appends a server's frame that holds a whole message.
pub fn write_frame(opcode: Opcode, payload: &[u8], wire: &mut Vec<u8>) {
    wire.push(FINAL | opcode as u8);
    match u16::try_from(payload.len()) {
        Ok(length @ ..126) => wire.push(length as u8),
        Ok(length) => {
            wire.push(LENGTH_IN_2_BYTES);
            wire.extend(length.to_be_bytes());
        }
        Err(_) => {
            wire.push(LENGTH_IN_8_BYTES);
            wire.extend((payload.len() as u64).to_be_bytes());
        }
    }
    wire.extend_from_slice(payload);
}

pub fn write_close(status: u16, wire: &mut Vec<u8>) {
    write_frame(Opcode::Close, &status.to_be_bytes(), wire);
}
