//! The two sides of a connection, and the labels that tell their sockets' events apart.

use enum_map::Enum;

use crate::io::Owner;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Enum)]
pub enum Side {
    Client,
    Server,
}

impl Side {
    pub const BOTH: [Self; 2] = [Self::Client, Self::Server];

    pub fn other(self) -> Self {
        match self {
            Self::Client => Self::Server,
            Self::Server => Self::Client,
        }
    }

    /// The label for this side's socket of the connection with this `key`.
    pub fn owner(self, key: usize) -> Owner {
        Owner((key * 2 + self.into_usize()) as u32)
    }

    /// The reverse of [`Self::owner`]: a connection's key, and a side.
    pub fn of_owner(Owner(label): Owner) -> (usize, Self) {
        (label as usize / 2, Self::from_usize(label as usize % 2))
    }
}
