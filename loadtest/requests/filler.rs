//! The default Data: letters that differ for every client and request.

use fastrand::Rng;

use crate::flags::Span;

/// Each letter of a tag holds five of its bits.
const LETTERS: &[u8; 32] = b"abcdefghijklmnopqrstuvwxyzABCDEF";
const TAG_LETTERS: usize = 13;

/// What follows the tag starts at one of so many places in the padding. Two large replies then
/// differ throughout, and a piece of one cannot pass for a piece of the other.
const PADDING_STARTS: usize = 1024;

#[derive(Debug)]
pub struct Filler {
    pub size: Span<usize>,
    padding: Vec<u8>,
}

impl Filler {
    pub fn new(size: Span<usize>) -> Self {
        let mut random = Rng::with_seed(0);
        let padding = (0..size.most + PADDING_STARTS).map(|_| random.u8(b'a'..=b'z'));
        Self { size, padding: padding.collect() }
    }

    /// Appends the tag's letters, and returns the padding. The lowest bits come first, so Data that
    /// is too short for the whole tag still differs between neighbours.
    #[inline]
    pub fn compose(&self, tag: u64, mut random: Rng, head: &mut Vec<u8>) -> &[u8] {
        let Span { least, most } = self.size;
        let length = if least == most { most } else { random.usize(least..=most) };
        let letters: [u8; TAG_LETTERS] =
            std::array::from_fn(|index| LETTERS[(tag >> (5 * index)) as usize % LETTERS.len()]);
        head.extend_from_slice(&letters);
        head.truncate(head.len() - TAG_LETTERS.saturating_sub(length));
        let start = random.usize(..) % PADDING_STARTS;
        &self.padding[start..][..length.saturating_sub(TAG_LETTERS)]
    }

    /// Whether the longest Data has room for a different tag for each client.
    pub fn tells_apart(&self, clients: u64) -> bool {
        (LETTERS.len() as u64).saturating_pow(self.size.most as u32) >= clients
    }
}
