//! The WebSocket layer: a client's messages become a stream, and each line to it becomes a message.

use std::sync::Arc;

use memchr::memchr;

use super::codec::Flush;
use super::{Failure, WebSocketSettings};
use crate::wire::Answer;
use crate::wire::websocket::{
    FrameReader, Opcode, Upgrade, UpgradeRefusal, Violation, write_close, write_frame,
};

/// Beyond this, older pongs give way to the newest, as RFC 6455 allows in section 5.5.3.
const PONG_BYTES_MAX: usize = 4 << 10;
/// The buffer for an unfinished line is freed with the line if it has grown beyond this.
const KEPT_LINE_BYTES_MAX: usize = 4 << 10;
const NORMAL_CLOSURE: u16 = 1000;

#[derive(Debug)]
pub struct WebSocket {
    settings: Arc<WebSocketSettings>,
    input: Input,
    response: String,
    pongs: Vec<u8>,
    unfinished_line: Vec<u8>,
    /// For our Close frame. `None` before the handshake is done and after that frame, when no
    /// frame may be sent.
    close_status: Option<u16>,
    forwarded_for: Option<String>,
}

#[derive(Debug)]
enum Input {
    Request(Vec<u8>),
    Frames(FrameReader),
    Closed,
}

impl WebSocket {
    pub fn new(settings: Arc<WebSocketSettings>) -> Self {
        Self {
            settings,
            input: Input::Request(Vec::new()),
            response: String::new(),
            pongs: Vec::new(),
            unfinished_line: Vec::new(),
            close_status: None,
            forwarded_for: None,
        }
    }

    pub fn is_handshaking(&self) -> bool {
        matches!(self.input, Input::Request(_))
    }

    pub fn has_peer_closed(&self) -> bool {
        matches!(self.input, Input::Closed)
    }

    pub fn has_output(&self) -> bool {
        !self.response.is_empty() || !self.pongs.is_empty()
    }

    pub fn unsent_bytes(&self) -> usize {
        self.unfinished_line.len()
    }

    pub fn forwarded_for(&self) -> Option<&str> {
        self.forwarded_for.as_deref()
    }

    /// A client's Close ends only its own stream. Ours follows the replies that it is owed.
    pub fn decode(&mut self, wire: &[u8], plain: &mut Vec<u8>) -> Result<(), Failure> {
        match &mut self.input {
            Input::Request(request) => {
                request.extend_from_slice(wire);
                match Upgrade::parse(request) {
                    Answer::Yes { value: upgrade, used } => {
                        let frames = request.split_off(used);
                        self.accept(upgrade)?;
                        self.decode(&frames, plain)
                    }
                    Answer::No(refusal) => Err(self.refuse(refusal)),
                    Answer::NeedMore => Ok(()),
                }
            }
            Input::Frames(reader) => {
                let on_ping = |payload: &[u8]| {
                    if self.pongs.len() > PONG_BYTES_MAX {
                        self.pongs.clear();
                    }
                    if self.close_status.is_some() {
                        write_frame(Opcode::Pong, payload, &mut self.pongs);
                    }
                };
                match reader.read(wire, plain, on_ping) {
                    Ok(None) => {}
                    Ok(Some(status)) => {
                        self.input = Input::Closed;
                        self.close_status = self.close_status.and(Some(status));
                    }
                    Err(violation) => return Err(self.fail(violation)),
                }
                Ok(())
            }
            Input::Closed => Ok(()),
        }
    }

    pub fn encode(
        &mut self,
        plain: &[u8],
        flush: Flush,
        wire: &mut Vec<u8>,
    ) -> Result<(), Failure> {
        wire.extend_from_slice(std::mem::take(&mut self.response).as_bytes());
        if self.close_status.is_none() {
            return Ok(());
        }
        if !flush.is_congested || flush.is_last {
            wire.append(&mut self.pongs);
        }
        let result = self.write_lines(plain, wire).map_err(|violation| self.fail(violation));
        if let Some(status) = self.close_status.take_if(|_| flush.is_last || result.is_err()) {
            let rest = std::mem::take(&mut self.unfinished_line);
            if !rest.is_empty() {
                write_message(&rest, wire);
            }
            write_close(status, wire);
            self.pongs.clear();
        }
        result
    }

    fn accept(&mut self, upgrade: Upgrade) -> Result<(), Failure> {
        if upgrade.path != self.settings.path {
            return Err(self.refuse(UpgradeRefusal::WrongPath));
        }
        if !upgrade.is_from_one_of(&self.settings.origins) {
            return Err(self.refuse(UpgradeRefusal::BadOrigin));
        }
        self.response = upgrade.response();
        self.forwarded_for = upgrade.forwarded_for;
        self.input = Input::Frames(FrameReader::new(self.settings.message_bytes_max));
        self.close_status = Some(NORMAL_CLOSURE);
        Ok(())
    }

    fn refuse(&mut self, refusal: UpgradeRefusal) -> Failure {
        self.response = refusal.response();
        match refusal {
            UpgradeRefusal::Malformed | UpgradeRefusal::NotAnUpgrade => Failure::BadRequest,
            UpgradeRefusal::TooLarge => Failure::TooLarge,
            UpgradeRefusal::WrongPath => Failure::WrongPath,
            UpgradeRefusal::BadOrigin => Failure::BadOrigin,
        }
    }

    /// A line that is cut by a failure must not pass for a whole message.
    fn fail(&mut self, violation: Violation) -> Failure {
        self.close_status = self.close_status.and(Some(violation as u16));
        self.unfinished_line = Vec::new();
        match violation {
            Violation::Malformed | Violation::NotUtf8 => Failure::ProtocolError,
            Violation::TooLarge => Failure::TooLarge,
        }
    }

    fn write_lines(&mut self, mut plain: &[u8], wire: &mut Vec<u8>) -> Result<(), Violation> {
        while !plain.is_empty() {
            let line_end = memchr(b'\n', plain);
            let piece;
            (piece, plain) = plain.split_at(line_end.map_or(plain.len(), |end| end + 1));
            let line = &mut self.unfinished_line;
            if line.len() + piece.len() > self.settings.message_bytes_max {
                return Err(Violation::TooLarge);
            }
            if line_end.is_some() && line.is_empty() {
                write_message(piece, wire);
                continue;
            }
            line.extend_from_slice(piece);
            if line_end.is_some() {
                write_message(line, wire);
                line.clear();
                line.shrink_to(KEPT_LINE_BYTES_MAX);
            }
        }
        Ok(())
    }
}

fn write_message(line: &[u8], wire: &mut Vec<u8>) {
    let opcode = if str::from_utf8(line).is_ok() { Opcode::Text } else { Opcode::Binary };
    write_frame(opcode, line, wire);
}
