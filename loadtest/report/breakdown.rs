//! The part of the measured requests that is of one kind, or that went to one target.

use std::ops::AddAssign;

use serde::{Deserialize, Serialize};

use super::{Counts, Latency};

/// How many kinds of request a run may have, and how many targets. Each takes a histogram on every
/// thread.
pub const BREAKDOWNS_MAX: usize = 100;

/// The name under which a merge adds up whatever is beyond the limit.
const OTHERS: &str = "(others)";

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Breakdown {
    pub name: String,
    /// Only a target has clients.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub clients: Option<u64>,
    #[serde(flatten)]
    pub counts: Counts,
    #[serde(flatten)]
    pub latency: Latency,
}

impl Breakdown {
    /// Adds each of `parts` to the one of the same name in `sums`.
    pub fn add_by_name(sums: &mut Vec<Self>, parts: Vec<Self>) {
        for mut part in parts {
            if sums.len() >= BREAKDOWNS_MAX && sums.iter().all(|sum| sum.name != part.name) {
                part.name = OTHERS.into();
            }
            match sums.iter_mut().find(|sum| sum.name == part.name) {
                Some(sum) => *sum += &part,
                None => sums.push(part),
            }
        }
    }
}

impl AddAssign<&Self> for Breakdown {
    fn add_assign(&mut self, other: &Self) {
        self.clients =
            self.clients.zip(other.clients).map(|(own, other)| own.saturating_add(other));
        self.counts += other.counts;
        self.latency += &other.latency;
    }
}
