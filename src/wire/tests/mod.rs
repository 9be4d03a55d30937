//! Every example is parsed at each of its prefixes, so it also pins the byte that decides.

mod detect;
mod names;
mod proxy;
mod websocket;

use std::fmt::Debug;

use super::*;

/// The answer comes with the last of the `bytes`, and no later byte changes it.
#[track_caller]
fn decided<T: Debug + PartialEq, C: Debug + PartialEq>(
    parse: impl Fn(&[u8]) -> Parsed<T, C>,
    bytes: &[u8],
) -> Result<T, C> {
    let shown = bytes.escape_ascii();
    for length in 0..bytes.len() {
        assert_eq!(parse(&bytes[..length]), Parsed::NeedMore, "{length} bytes of {shown}");
    }
    let answer = parse(bytes);
    for more in [&b"\0"[..], b"\r\n\r\n", b"1 x", &[0xff; 300]] {
        assert_eq!(parse(&[bytes, more].concat()), answer, "more after {shown}");
    }
    match answer {
        Parsed::Yes { value, used } => {
            assert_eq!(used, bytes.len(), "{shown}");
            Ok(value)
        }
        Parsed::No(cause) => Err(cause),
        Parsed::NeedMore => panic!("no answer to {shown}"),
    }
}
