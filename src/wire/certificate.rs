//! The common name in an X.509 subject (RFC 5280, section 4.1.2.4).

use super::parse::{Cursor, Stop, require};

const COMMON_NAME: &[u8] = &[0x55, 0x04, 0x03];
const BMP_STRING: u8 = 0x1e;

/// `subject` is DER, without its outer tag and length. Of several names it is the last, which is
/// the most specific.
pub fn common_name(subject: &[u8]) -> Option<String> {
    let mut subject = Cursor::new(subject);
    let mut name = None;
    while !subject.is_empty() {
        let (_, mut attributes) = element(&mut subject).ok()?;
        while !attributes.is_empty() {
            let (_, mut attribute) = element(&mut attributes).ok()?;
            let (_, kind) = element(&mut attribute).ok()?;
            if kind.rest() == COMMON_NAME {
                name = Some(element(&mut attribute).ok()?);
            }
        }
    }
    match name? {
        (BMP_STRING, text) => {
            let units = text.rest().as_chunks().0.iter().copied().map(u16::from_be_bytes);
            char::decode_utf16(units).collect::<Result<_, _>>().ok()
        }
        (_, text) => str::from_utf8(text.rest()).ok().map(str::to_owned),
    }
}

/// A tag, and its contents.
fn element<'a>(cursor: &mut Cursor<'a>) -> Result<(u8, Cursor<'a>), Stop> {
    let tag = cursor.u8()?;
    let length = match cursor.u8()? {
        short @ ..0x80 => short.into(),
        long => {
            require(matches!(long, 0x81 | 0x82), ())?;
            cursor.length((long & 0x7f).into(), usize::MAX, ())?
        }
    };
    Ok((tag, Cursor::new(cursor.take(length)?)))
}
