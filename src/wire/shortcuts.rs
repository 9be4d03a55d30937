//! What is done for nearly every line, done several bytes at a time.

use memchr::memchr;
use wide::u8x16;

/// A one in each byte of a word.
const ONES: u64 = u64::from_le_bytes([1; 8]);

/// The number that `bytes` start with, and how many digits it has.
#[inline(always)]
pub(super) fn leading_number(bytes: &[u8]) -> (i64, usize) {
    short_number(bytes).unwrap_or_else(|| number(bytes))
}

/// Finds the first LF. Most lines end so soon that calling `memchr` costs more than the search.
#[inline(always)]
pub fn find_line_feed(bytes: &[u8]) -> Option<usize> {
    const NEAR_BLOCKS: usize = 8;

    let mut searched = 0;
    for &block in bytes.as_chunks().0.iter().take(NEAR_BLOCKS) {
        match u8x16::from_array(block).simd_eq(u8x16::splat(b'\n')).to_bitmask() {
            0 => searched += block.len(),
            found => return Some(searched + found.trailing_zeros() as usize),
        }
    }
    memchr(b'\n', &bytes[searched..]).map(|end| searched + end)
}

/// A number below 100,000,000 in decimal, with leading zeros.
#[inline(always)]
pub(super) fn eight_digits(number: u64) -> [u8; 8] {
    // Each part is halved, the higher places into its earlier bytes. The products are divisions.
    let fours = (number / 10_000) | ((number % 10_000) << 32);
    let hundreds = ((fours * 10_486) >> 20) & 0x0000_007f_0000_007f;
    let pairs = hundreds | ((fours - hundreds * 100) << 16);
    let tens = ((pairs * 103) >> 10) & 0x000f_000f_000f_000f;
    let values = tens | ((pairs - tens * 10) << 8);
    (values | (ONES * u64::from(b'0'))).to_le_bytes()
}

/// [`leading_number`], a byte at a time. It stops before it can overflow.
#[inline]
fn number(bytes: &[u8]) -> (i64, usize) {
    const DIGITS_MAX: usize = 18;

    let digits = bytes.iter().take(DIGITS_MAX).take_while(|byte| byte.is_ascii_digit());
    digits.fold((0, 0), |(sum, count), digit| (sum * 10 + i64::from(digit - b'0'), count + 1))
}

/// [`leading_number`], for one that ends within the first word.
#[inline(always)]
fn short_number(bytes: &[u8]) -> Option<(i64, usize)> {
    let values = u64::from_le_bytes(*bytes.first_chunk()?) ^ (ONES * u64::from(b'0'));
    // A value above 9 has its top bit set, or gets it from the sum. No digit carries.
    let others = (values | values.wrapping_add(ONES * (0x80 - 10))) & (ONES * 0x80);
    let digits = others.trailing_zeros() as usize / 8;
    if !(1..8).contains(&digits) {
        return None;
    }
    // Zeros come in at the front. Then neighbours are joined, the earlier as the higher place.
    let join = |parts: u64, bits: u32, scale: u64| parts.wrapping_mul((scale << bits) + 1) >> bits;
    let pairs = join(values << (64 - 8 * digits), 8, 10) & 0x00ff_00ff_00ff_00ff;
    let fours = join(pairs, 16, 100) & 0x0000_ffff_0000_ffff;
    Some((join(fours, 32, 10_000) as i64, digits))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_first_line_feed_is_found_at_any_place_among_any_bytes() {
        for filler in (0..=u8::MAX).filter(|&byte| byte != b'\n') {
            for length in [15, 16, 70, 170] {
                assert_eq!(find_line_feed(&vec![filler; length]), None);
                for place in 0..length {
                    let mut bytes = vec![filler; length];
                    (bytes[place], bytes[(place + 2).min(length - 1)]) = (b'\n', b'\n');
                    assert_eq!(find_line_feed(&bytes), Some(place));
                }
            }
        }
    }

    #[test]
    fn each_half_of_eight_digits_is_written_right() {
        for number in (0..10_000).flat_map(|half| [half * 10_001, half * 10_000 + 9999 - half]) {
            assert_eq!(eight_digits(number), format!("{number:08}").as_bytes());
        }
    }

    #[test]
    fn a_number_reads_the_same_whatever_its_length_and_whatever_follows() {
        for pattern in ["999999999999999999", "000000000000000000", "180726354908172635"] {
            for length in 1..=pattern.len() {
                for next in (0..=u8::MAX).filter(|byte| !byte.is_ascii_digit()) {
                    let bytes = [&pattern.as_bytes()[..length], &[next; 2], b"12345"].concat();
                    let expected = (pattern[..length].parse().unwrap(), length);
                    assert_eq!(number(&bytes), expected);
                    assert_eq!(short_number(&bytes), (length < 8).then_some(expected));
                }
            }
        }
    }
}
