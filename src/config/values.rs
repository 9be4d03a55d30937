//! Parsers for the values of flags, in both programs. An error completes "invalid value: ".

use std::time::Duration;

use clap::builder::RangedU64ValueParser;

use super::Address;

/// humantime panics on a sum that just overflows, which so few digits cannot reach.
const DURATION_DIGITS_MAX: usize = 11;

pub fn one_to(most: u64) -> RangedU64ValueParser<usize> {
    RangedU64ValueParser::new().range(1..=most)
}

pub fn server_address(text: &str) -> Result<Address, String> {
    match text.trim().parse::<Address>() {
        Ok(address) if address.port() == Some(0) => Err("no server listens on port 0".into()),
        parsed => parsed.map_err(|error| error.to_string()),
    }
}

pub fn tcp_address(text: &str) -> Result<Address, String> {
    match text.parse() {
        Ok(Address::Unix(_)) => Err("it takes a TCP address, not a Unix socket".into()),
        parsed => parsed.map_err(|error| error.to_string()),
    }
}

pub fn duration(text: &str) -> Result<Duration, String> {
    if text.bytes().filter(u8::is_ascii_digit).count() > DURATION_DIGITS_MAX {
        return Err("it has too many digits".into());
    }
    humantime::parse_duration(text)
        .map_err(|_| "it needs a number and a unit, as in 500ms, 5s or 2m".into())
}

pub fn positive_duration(text: &str) -> Result<Duration, String> {
    Some(duration(text)?).filter(|length| !length.is_zero()).ok_or("it must be above zero".into())
}

/// Off is zero.
pub fn duration_or_off(text: &str) -> Result<Duration, String> {
    if text == "off" { Ok(Duration::ZERO) } else { duration(text) }
}

pub fn unless_off(duration: Duration) -> Option<Duration> {
    Some(duration).filter(|duration| !duration.is_zero())
}
