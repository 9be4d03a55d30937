//! The keys of a route's `match`.

use std::str::FromStr;

use crate::config::toml_reader::{Read, Value};
use crate::relay::routing::{Condition, NamePattern, Peers, Tlv};
use crate::tls::{self, Version};
use crate::wire::Protocol;

const PREFIX_BYTES_MAX: usize = 1024;

const PROTOCOLS: [(&str, Protocol); 8] = [
    ("foo", Protocol::Foo),
    ("proxy", Protocol::Proxy),
    ("tls", Protocol::Tls),
    ("http", Protocol::Http),
    ("websocket", Protocol::WebSocket),
    ("ssh", Protocol::Ssh),
    ("socks4", Protocol::Socks4),
    ("socks5", Protocol::Socks5),
];

type Reader = fn(Value) -> Read<Condition>;

const KEYS: [(&str, Reader); 15] = [
    ("protocol", |list| list.each(|it| it.one_of(&PROTOCOLS)).map(Condition::Protocol)),
    ("prefix", |list| list.each(|it| prefix(it, it.text()?.into())).map(Condition::Prefix)),
    ("prefix_hex", |list| list.each(|it| prefix(it, hex(it)?)).map(Condition::Prefix)),
    ("source", |list| peers(list).map(Condition::Source)),
    ("destination", |list| peers(list).map(Condition::Destination)),
    ("sni", |list| hosts(list).map(Condition::Sni)),
    ("alpn", |list| texts(list).map(Condition::Alpn)),
    ("host", |list| hosts(list).map(Condition::Host)),
    ("path", |list| list.each(|it| it.parse(FromStr::from_str)).map(Condition::Path)),
    ("tlv", |list| list.each(tlv).map(Condition::Tlv)),
    ("tls_sni", |list| hosts(list).map(Condition::TlsSni)),
    ("tls_alpn", |list| texts(list).map(Condition::TlsAlpn)),
    ("tls_version", |list| list.each(version).map(Condition::TlsVersion)),
    ("tls_cipher", |list| list.each(cipher_suite).map(Condition::TlsCipher)),
    ("tls_client_name", |list| {
        list.each(|it| it.parse(FromStr::from_str)).map(Condition::TlsClientName)
    }),
];

pub fn read(table: Value) -> Read<Vec<Condition>> {
    let values = table.table()?.finish(KEYS.map(|(key, _)| key))?;
    values.into_iter().zip(KEYS).filter_map(|(value, (_, read))| value.map(read)).collect()
}

pub fn peers(list: Value) -> Read<Peers> {
    list.each(|it| it.parse(Peers::from_str))
}

pub fn texts(list: Value) -> Read<Vec<String>> {
    list.each(|it| it.text().map(String::from))
}

fn hosts(list: Value) -> Read<Vec<NamePattern>> {
    list.each(|it| it.parse(NamePattern::of_host))
}

fn prefix(value: Value, bytes: Vec<u8>) -> Read<Vec<u8>> {
    let is_valid = (1..=PREFIX_BYTES_MAX).contains(&bytes.len());
    is_valid
        .then_some(bytes)
        .ok_or_else(|| value.invalid(format_args!("it has 1 to {PREFIX_BYTES_MAX} bytes")))
}

/// Spaces are ignored.
fn hex(value: Value) -> Read<Vec<u8>> {
    let digits = value.text()?.chars().filter(|&it| it != ' ').map(|it| it.to_digit(16));
    match digits.collect::<Option<Vec<_>>>().as_deref().map(<[_]>::as_chunks) {
        Some((pairs, [])) => Ok(pairs.iter().map(|[high, low]| (high * 16 + low) as u8).collect()),
        _ => Err(value.invalid("it needs pairs of hexadecimal digits")),
    }
}

fn tlv(table: Value) -> Read<Tlv> {
    let [kind, text, digits] = table.table()?.finish(["type", "value", "value_hex"])?;
    let kind = kind.ok_or_else(|| table.fault("a TLV needs a `type`"))?;
    let value = match (text, digits) {
        (None, None) => None,
        (Some(text), None) => Some(text.text()?.into()),
        (None, Some(digits)) => Some(hex(digits)?),
        _ => return Err(table.fault("a TLV has only one of `value` and `value_hex`")),
    };
    Ok(Tlv {
        kind: kind.parse(|it| it.parse().map_err(|_| "it is a number from 0 to 255"))?,
        value,
    })
}

fn version(value: Value) -> Read<Version> {
    value.one_of(&[("1.2", Version::Tls12), ("1.3", Version::Tls13)])
}

fn cipher_suite(value: Value) -> Read<&'static str> {
    value.one_of(&Vec::from_iter(tls::cipher_suite_names().map(|name| (name, name))))
}
