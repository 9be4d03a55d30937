//! One frame's header and its masking (sections 5.2 and 5.3).

use crate::wire::parse::{Parsed, Stop, require};

pub const HEADER_BYTES_MAX: usize = 14;
const CONTROL_BYTES_MAX: u8 = 125;

const FINAL: u8 = 0x80;
const MASKED: u8 = 0x80;
const LENGTH_IN_2_BYTES: u8 = 126;
const LENGTH_IN_8_BYTES: u8 = 127;
const NO_MASK: [u8; 4] = [0; 4];

/// Which end of the connection we are. A client masks every frame, and a server masks none.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    Client,
    Server,
}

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
    /// All zeros in a server's frame.
    pub mask: [u8; 4],
}

/// Writes frames that each hold a whole message.
#[derive(Debug)]
pub struct FrameWriter {
    /// The source of a client's masks. A server has none.
    masks: Option<fastrand::Rng>,
}

impl Opcode {
    pub(super) fn is_control(self) -> bool {
        matches!(self, Self::Close | Self::Ping | Self::Pong)
    }
}

impl Header {
    /// Parses the header of a frame that was sent to `role`. A data frame may have `room` bytes.
    pub fn parse(
        bytes: &[u8],
        role: Role,
        is_inside_message: bool,
        room: usize,
    ) -> Parsed<Self, Violation> {
        use Opcode::{Binary, Close, Continuation, Ping, Pong, Text};
        use Violation::{Malformed, TooLarge};

        Parsed::of(bytes, |cursor| {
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
            let is_masked = second & MASKED != 0;
            require(is_masked == (role == Role::Server), Malformed)?;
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
            let mask = if is_masked { cursor.array()? } else { NO_MASK };
            Ok(Self { opcode, is_final, length, mask })
        })
    }
}

impl FrameWriter {
    pub fn server() -> Self {
        Self { masks: None }
    }

    pub fn client(masks: fastrand::Rng) -> Self {
        Self { masks: Some(masks) }
    }

    pub fn write(&mut self, opcode: Opcode, payload: &[u8], wire: &mut Vec<u8>) {
        let mask_bit = if self.masks.is_some() { MASKED } else { 0 };
        wire.push(FINAL | opcode as u8);
        match u16::try_from(payload.len()) {
            Ok(length @ ..126) => wire.push(mask_bit | length as u8),
            Ok(length) => {
                wire.push(mask_bit | LENGTH_IN_2_BYTES);
                wire.extend(length.to_be_bytes());
            }
            Err(_) => {
                wire.push(mask_bit | LENGTH_IN_8_BYTES);
                wire.extend((payload.len() as u64).to_be_bytes());
            }
        }
        let Some(masks) = &mut self.masks else { return wire.extend_from_slice(payload) };
        let mut mask = masks.u32(..).to_be_bytes();
        wire.extend(mask);
        append_with_mask(payload, &mut mask, wire);
    }

    pub fn write_close(&mut self, status: u16, wire: &mut Vec<u8>) {
        self.write(Opcode::Close, &status.to_be_bytes(), wire);
    }
}

/// Masks or unmasks, which is the same XOR. Leaves the mask turned for the byte that comes next.
#[inline]
pub(super) fn append_with_mask(bytes: &[u8], mask: &mut [u8; 4], output: &mut Vec<u8>) {
    let start = output.len();
    output.extend_from_slice(bytes);
    if *mask == NO_MASK {
        return;
    }
    let (words, tail) = output[start..].as_chunks_mut::<4>();
    let word_mask = u32::from_ne_bytes(*mask);
    for word in words {
        *word = (u32::from_ne_bytes(*word) ^ word_mask).to_ne_bytes();
    }
    tail.iter_mut().zip(*mask).for_each(|(byte, mask)| *byte ^= mask);
    mask.rotate_left(tail.len());
}
