//! The text form.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::str::FromStr;

use super::header::{Endpoints, ProxyHeader, ProxyRefusal, ProxyVersion};
use crate::wire::parse::{Cursor, Stop, require};

pub const SIGNATURE: &[u8] = b"PROXY ";
pub const LINE_BYTES_MAX: usize = 107;

/// Text is the start of an address if and only if one of these completes it.
const ADDRESS_ENDINGS: [&str; 10] =
    ["", "0", ".0", "0.0", ".0.0", "0.0.0", ".0.0.0", "0.0.0.0", ":", "::"];

type Field<T> = Result<T, Stop<ProxyRefusal>>;

pub fn parse(cursor: &mut Cursor) -> Field<ProxyHeader> {
    cursor.literal(SIGNATURE, ProxyRefusal::NotAHeader)?;
    let endpoints = match cursor.one_of(&[b"TCP4 ", b"TCP6 ", b"UNKNOWN"], ProxyRefusal::Family)? {
        0 => Some(endpoints::<Ipv4Addr>(cursor)?),
        1 => Some(endpoints::<Ipv6Addr>(cursor)?),
        _ => {
            require(matches!(cursor.peek()?, b' ' | b'\r'), ProxyRefusal::Family)?;
            cursor.take_while(|byte| !matches!(byte, b'\r' | b'\n'));
            None
        }
    };
    cursor.literal(b"\r\n", ProxyRefusal::LineEnd)?;
    Ok(ProxyHeader { version: ProxyVersion::V1, endpoints, tlvs: Vec::new() })
}

pub fn encode(endpoints: Option<Endpoints>) -> String {
    let Some(Endpoints { source, destination }) = endpoints else {
        return "PROXY UNKNOWN\r\n".to_owned();
    };
    let family = if source.is_ipv4() { "TCP4" } else { "TCP6" };
    let [from, to] = [source.ip(), destination.ip()].map(|ip| match ip {
        // It would display with dots, which the specification does not allow in IPv6.
        IpAddr::V6(ip) if ip.to_ipv4_mapped().is_some() => {
            let [.., high, low] = ip.segments();
            format!("::ffff:{high:x}:{low:x}")
        }
        _ => ip.to_string(),
    });
    format!("PROXY {family} {from} {to} {} {}\r\n", source.port(), destination.port())
}

fn endpoints<Ip: FromStr + Into<IpAddr>>(cursor: &mut Cursor) -> Field<Endpoints> {
    let (from, to) = (address::<Ip>(cursor)?, address::<Ip>(cursor)?);
    let source = (from, port(cursor)?).into();
    cursor.literal(b" ", ProxyRefusal::Port)?;
    Ok(Endpoints { source, destination: (to, port(cursor)?).into() })
}

/// Takes the space after it too.
fn address<Ip: FromStr + Into<IpAddr>>(cursor: &mut Cursor) -> Field<Ip> {
    let text = cursor.take_while(|byte| byte.is_ascii_hexdigit() || matches!(byte, b'.' | b':'));
    let text = str::from_utf8(text).unwrap_or_default();
    if cursor.is_empty() {
        let completes = |ending: &&str| [text, ending].concat().parse::<Ip>().is_ok();
        require(ADDRESS_ENDINGS.iter().any(completes), ProxyRefusal::Address)?;
    }
    cursor.literal(b" ", ProxyRefusal::Address)?;
    text.parse().map_err(|_| Stop::No(ProxyRefusal::Address))
}

fn port(cursor: &mut Cursor) -> Field<u16> {
    cursor.peek()?;
    let digits = cursor.take_while(|byte| byte.is_ascii_digit());
    require(!matches!(digits, [b'0', _, ..]), ProxyRefusal::Port)?;
    str::from_utf8(digits).unwrap_or_default().parse().map_err(|_| Stop::No(ProxyRefusal::Port))
}
