//! The value of `--cpus`.

use std::str::FromStr;

/// The size of the C library's CPU set, beyond which no thread can be pinned.
const CPUS_MAX: usize = 1024;

/// Which CPUs the workers are pinned to.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Cpus {
    /// All that the process may use.
    Auto,
    /// In the order in which the workers take them. It is never empty.
    List(Vec<usize>),
    /// None: the scheduler places the workers.
    Off,
}

impl FromStr for Cpus {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match text.trim() {
            "auto" => Ok(Self::Auto),
            "off" => Ok(Self::Off),
            list => parse_list(list).map(Self::List),
        }
    }
}

/// Reads `0,2-3`, as `taskset -c` does.
fn parse_list(text: &str) -> Result<Vec<usize>, String> {
    let number = |text: &str| match text.trim().parse() {
        Ok(cpu @ ..CPUS_MAX) => Ok(cpu),
        Ok(cpu) => Err(format!("{cpu} is not in 0..={}", CPUS_MAX - 1)),
        Err(_) => Err("it is auto, off, or a list of CPUs, as in 2 or 0,4-7".to_owned()),
    };
    let mut cpus = Vec::new();
    for item in text.split(',') {
        let (first, last) = item.split_once('-').unwrap_or((item, item));
        let (first, last) = (number(first)?, number(last)?);
        if first > last {
            return Err(format!("the range {first}-{last} runs backwards"));
        }
        for cpu in first..=last {
            if cpus.contains(&cpu) {
                return Err(format!("CPU {cpu} is listed twice"));
            }
            cpus.push(cpu);
        }
    }
    Ok(cpus)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_list_has_numbers_and_ranges_and_keeps_its_order() {
        assert_eq!("6, 0-2,1023".parse(), Ok(Cpus::List(vec![6, 0, 1, 2, 1023])));
        assert_eq!(["auto", "off"].map(str::parse), [Ok(Cpus::Auto), Ok(Cpus::Off)]);
        for text in ["", ",", "0,", "-1", "1-", "1-2-3", "0x3", "all", "off,1", "0-99999999999"] {
            assert!(text.parse::<Cpus>().is_err(), "{text}");
        }
    }
}
