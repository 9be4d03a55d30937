//! Host names, in the one form that routes compare.

/// The longest DNS name.
pub(super) const NAME_BYTES_MAX: usize = 255;

/// In lower case, with no final dot. `None` unless it is visible ASCII of a name's length.
pub(super) fn normalized(name: &[u8]) -> Option<String> {
    let name = name.strip_suffix(b".").unwrap_or(name);
    let is_valid =
        (1..=NAME_BYTES_MAX).contains(&name.len()) && name.iter().all(u8::is_ascii_graphic);
    is_valid.then(|| name.iter().map(|byte| char::from(byte.to_ascii_lowercase())).collect())
}

/// Splits `host[:port]`. An IPv6 address keeps its brackets.
pub(super) fn split_authority(authority: &[u8]) -> Option<(String, Option<u16>)> {
    let host_length = match authority.first()? {
        b'[' => memchr::memchr(b']', authority)? + 1,
        _ => memchr::memchr(b':', authority).unwrap_or(authority.len()),
    };
    let (host, port) = authority.split_at(host_length);
    let port = match port {
        [] | [b':'] => None,
        [b':', digits @ ..] if digits.iter().all(u8::is_ascii_digit) => {
            Some(str::from_utf8(digits).ok()?.parse().ok()?)
        }
        _ => return None,
    };
    let is_only_a_host = !host.iter().any(|byte| b"@/\\?#".contains(byte));
    Some((normalized(host).filter(|_| is_only_a_host)?, port))
}
