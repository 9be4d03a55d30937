//! Numbers as people read them.

use std::fmt::{self, Display, Formatter};

/// With commas between the thousands. Only a small number keeps decimals.
#[derive(Clone, Copy, Debug)]
pub struct Grouped<T>(pub T);

/// Three significant digits, in the unit that suits.
#[derive(Clone, Copy, Debug)]
pub struct Micros(pub u64);

/// A share, as a percentage with three significant digits.
#[derive(Clone, Copy, Debug)]
pub struct Percent(pub f64);

impl Display for Grouped<u64> {
    fn fmt(&self, formatter: &mut Formatter) -> fmt::Result {
        formatter.pad(&indicatif::HumanCount(self.0).to_string())
    }
}

impl Display for Grouped<f64> {
    fn fmt(&self, formatter: &mut Formatter) -> fmt::Result {
        if self.0 >= 100.0 {
            Grouped(self.0.round() as u64).fmt(formatter)
        } else {
            formatter.pad(&((self.0 * 1000.0).round() / 1000.0).to_string())
        }
    }
}

impl Display for Micros {
    fn fmt(&self, formatter: &mut Formatter) -> fmt::Result {
        let (value, unit) = match self.0 {
            ..1000 => return formatter.pad(&format!("{} µs", self.0)),
            1000..999_500 => (self.0 as f64 / 1e3, "ms"),
            _ => (self.0 as f64 / 1e6, "s"),
        };
        let decimals = usize::from(value < 9.995) + usize::from(value < 99.95);
        formatter.pad(&format!("{value:.decimals$} {unit}"))
    }
}

impl Display for Percent {
    fn fmt(&self, formatter: &mut Formatter) -> fmt::Result {
        let percent = self.0 * 100.0;
        let decimals = (2.0 - percent.abs().log10().floor()).clamp(0.0, 12.0) as usize;
        let digits = format!("{percent:.decimals$}");
        let trimmed = digits.trim_end_matches('0').trim_end_matches('.');
        formatter.pad(&format!("{}%", if decimals > 0 { trimmed } else { &digits }))
    }
}

/// "1 client", "2 clients".
pub fn counted(count: u64, noun: &str) -> String {
    format!("{} {noun}{}", Grouped(count), if count == 1 { "" } else { "s" })
}

pub fn or_no_data(micros: Option<u64>) -> String {
    micros.map_or_else(|| "no data".into(), |micros| Micros(micros).to_string())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn times_have_three_digits_and_rates_have_commas() {
        let times =
            [0, 999, 1000, 9999, 123_456, 999_999, 61_000_000].map(|it| Micros(it).to_string());
        assert_eq!(times, ["0 µs", "999 µs", "1.00 ms", "10.0 ms", "123 ms", "1.00 s", "61.0 s"]);
        let rates = [0.5, 99.0, 1_234_567.8].map(|it| Grouped(it).to_string());
        assert_eq!(rates, ["0.5", "99", "1,234,568"]);
    }

    #[test]
    fn a_tiny_share_does_not_read_as_zero() {
        let shares =
            [0.0, 1.234e-7, 0.001, 0.1, 0.12345, 1.0, -0.05].map(|it| Percent(it).to_string());
        assert_eq!(shares, ["0%", "0.0000123%", "0.1%", "10%", "12.3%", "100%", "-5%"]);
    }
}
