//! The server's side of WebSocket, by RFC 6455. No extension or subprotocol is agreed to.

mod frame;
mod handshake;
mod reader;

pub use frame::{Opcode, Violation, write_close, write_frame};
pub(super) use handshake::opening;
pub use handshake::{Upgrade, UpgradeRefusal};
pub use reader::FrameReader;
