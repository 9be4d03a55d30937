//! The 64 bits that tie a completion to its request.

use enum_map::Enum;

/// A socket has at most one request of each kind in flight.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Enum)]
pub enum Request {
    Connect,
    Receive,
    Send,
    /// A multishot poll for the bytes of a stream.
    Watch,
}

/// A socket's slot, and which of that slot's tenants it is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Tenant {
    slot: u32,
    generation: u32,
}

const FIELD_BITS: u32 = 24;
const FIELD_MASK: u32 = (1 << FIELD_BITS) - 1;

impl Tenant {
    /// The generation wraps.
    pub fn new(slot: usize, generation: u32) -> Self {
        assert!(slot <= FIELD_MASK as usize, "--max-connections keeps slots below 2^24");
        Self { slot: slot as u32, generation: generation & FIELD_MASK }
    }

    pub fn slot(self) -> usize {
        self.slot as usize
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Token {
    /// These two name their listener.
    Accept(u16),
    AcceptBackoff(u16),
    Wake,
    Socket(Tenant, Request),
    Cancel(Tenant, Request),
    /// It names its buffer, because its second completion may come after the socket is gone.
    ZeroCopySend(Tenant, u16),
}

impl Token {
    /// From the top: 4 bits of operation, 12 of detail, 24 of generation and 24 of slot.
    #[inline]
    pub fn to_bits(self) -> u64 {
        let nobody = Tenant::new(0, 0);
        let (operation, detail, tenant) = match self {
            Self::Accept(listener) => (0, u64::from(listener), nobody),
            Self::AcceptBackoff(listener) => (1, u64::from(listener), nobody),
            Self::Wake => (2, 0, nobody),
            Self::Socket(tenant, request) => (3, request.into_usize() as u64, tenant),
            Self::Cancel(tenant, request) => (4, request.into_usize() as u64, tenant),
            Self::ZeroCopySend(tenant, buffer) => (5, u64::from(buffer), tenant),
        };
        (operation << 60)
            | (detail << (2 * FIELD_BITS))
            | (u64::from(tenant.generation) << FIELD_BITS)
            | u64::from(tenant.slot)
    }

    #[inline]
    pub fn from_bits(bits: u64) -> Self {
        let tenant = Tenant::new((bits as u32 & FIELD_MASK) as usize, (bits >> FIELD_BITS) as u32);
        let detail = (bits >> (2 * FIELD_BITS)) as u16 & 0xfff;
        match bits >> 60 {
            0 => Self::Accept(detail),
            1 => Self::AcceptBackoff(detail),
            2 => Self::Wake,
            3 => Self::Socket(tenant, Request::from_usize(detail.into())),
            4 => Self::Cancel(tenant, Request::from_usize(detail.into())),
            5 => Self::ZeroCopySend(tenant, detail),
            _ => unreachable!("the kernel returns tokens unchanged"),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_token_survives_the_trip_through_the_kernel() {
        let mut tokens = vec![Token::Accept(0xfff), Token::AcceptBackoff(7), Token::Wake];
        for tenant in [Tenant::new(0, u32::MAX), Tenant::new(0xff_ffff, 0), Tenant::new(7, 9)] {
            for request in [Request::Connect, Request::Receive, Request::Send, Request::Watch] {
                tokens.extend([Token::Socket(tenant, request), Token::Cancel(tenant, request)]);
            }
            tokens.extend([0, 0xfff].map(|buffer| Token::ZeroCopySend(tenant, buffer)));
        }
        for token in tokens {
            assert_eq!(Token::from_bits(token.to_bits()), token);
        }
    }
}
