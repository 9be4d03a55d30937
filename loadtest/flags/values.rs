//! Parsers for the values that only the load test's flags take.

use std::time::Duration;

use foo_protocol_proxy::config::values::duration;

pub const DATA_BYTES_MAX: usize = 16 << 20;

const RATE_MAX: f64 = 1e9;
const LENGTH_MAX: Duration = Duration::from_hours(30 * 24);

/// An open loop can wait it out twice, and that still fits the histogram.
const TIMEOUT_MAX: Duration = Duration::from_mins(30);

/// Both ends are included.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Span<T> {
    pub least: T,
    pub most: T,
}

pub fn data_bytes(text: &str) -> Result<Span<usize>, String> {
    span(text, size)
}

pub fn delay(text: &str) -> Result<Span<Duration>, String> {
    span(text, |text| at_most(TIMEOUT_MAX, text))
}

pub fn timeout(text: &str) -> Result<Duration, String> {
    at_most(TIMEOUT_MAX, text).and_then(a_millisecond_or_more)
}

pub fn length(text: &str) -> Result<Duration, String> {
    at_most(LENGTH_MAX, text)
}

pub fn positive_length(text: &str) -> Result<Duration, String> {
    length(text).and_then(a_millisecond_or_more)
}

pub fn rate(text: &str) -> Result<f64, String> {
    let rate = text.parse().ok().filter(|rate| (0.001..=RATE_MAX).contains(rate));
    rate.ok_or_else(|| format!("it needs a number of requests a second, from 0.001 to {RATE_MAX}"))
}

pub fn share(text: &str) -> Result<f64, String> {
    let share = match text.strip_suffix('%') {
        Some(percent) => percent.parse().map(|percent: f64| percent / 100.0),
        None => text.parse(),
    };
    let share = share.ok().filter(|share| (0.0..=1.0).contains(share));
    share.ok_or_else(|| "it needs a number from 0 to 1, or from 0% to 100%".into())
}

/// A URL with no path gets `/stats`.
pub fn stats_url(text: &str) -> Result<String, String> {
    let uri = text.parse::<ureq::http::Uri>().ok().filter(|uri| uri.scheme_str() == Some("http"));
    match uri.as_ref().and_then(|uri| Some((uri.authority()?, uri.path()))) {
        Some((host, "/")) => Ok(format!("http://{host}/stats")),
        Some(_) => Ok(text.into()),
        None => Err("it needs a URL such as http://host:8088/stats".into()),
    }
}

fn span<T: Ord>(text: &str, end: impl Fn(&str) -> Result<T, String>) -> Result<Span<T>, String> {
    let (least, most) = text.split_once("..").or(text.split_once('-')).unwrap_or((text, text));
    let span = Span { least: end(least)?, most: end(most)? };
    if span.least <= span.most { Ok(span) } else { Err("the smaller end comes first".into()) }
}

fn size(text: &str) -> Result<usize, String> {
    let (number, unit) = text.split_at(text.bytes().take_while(u8::is_ascii_digit).count());
    let unit = match unit.trim_start().to_ascii_lowercase().as_str() {
        "" | "b" => Some(1),
        "k" | "kb" => Some(1000),
        "kib" => Some(1 << 10),
        "m" | "mb" => Some(1_000_000),
        "mib" => Some(1 << 20),
        _ => None,
    };
    let bytes =
        number.parse().ok().zip(unit).and_then(|(count, unit)| usize::checked_mul(count, unit));
    bytes
        .filter(|&bytes| bytes <= DATA_BYTES_MAX)
        .ok_or_else(|| "it needs a size up to 16MiB or a range, as in 24, 16kB or 10-1000".into())
}

fn at_most(most: Duration, text: &str) -> Result<Duration, String> {
    Some(duration(text)?)
        .filter(|&length| length <= most)
        .ok_or_else(|| format!("the most is {}", humantime::format_duration(most)))
}

fn a_millisecond_or_more(length: Duration) -> Result<Duration, String> {
    if length.as_millis() > 0 { Ok(length) } else { Err("the least is 1ms".into()) }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_size_is_a_number_with_a_unit_or_a_range_of_two() {
        for (text, least, most) in
            [("0", 0, 0), ("16kB", 16_000, 16_000), ("1-4KiB", 1, 4096), ("2..16MiB", 2, 16 << 20)]
        {
            assert_eq!(data_bytes(text), Ok(Span { least, most }));
        }
        for text in ["", "-1", "9-1", "17MiB", "1.5k", "1x", "1-2-3", "99999999999999999999k"] {
            assert!(data_bytes(text).is_err(), "{text}");
        }
    }

    #[test]
    fn a_share_and_a_rate_stay_in_range() {
        assert_eq!([share("0.25"), share("25%"), rate("2.5e-1")], [Ok(0.25), Ok(0.25), Ok(0.25)]);
        for text in ["NaN", "inf", "-1", "1e10", ""] {
            assert!(share(text).is_err() && rate(text).is_err(), "{text}");
        }
    }

    #[test]
    fn a_stats_url_is_plain_http_and_may_leave_its_path_out() {
        assert_eq!(stats_url("http://[::1]:1").unwrap(), "http://[::1]:1/stats");
        assert_eq!(stats_url("http://a/metrics").unwrap(), "http://a/metrics");
        assert!(stats_url("https://a/stats").is_err() && stats_url("a:8088").is_err());
    }
}
