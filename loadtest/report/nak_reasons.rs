//! NAKs, counted by their Data.

use std::cmp::Reverse;
use std::ops::AddAssign;

use foldhash::HashMap;
use serde::{Deserialize, Serialize};

use crate::lines::{excerpt, quoted_part};

/// The reason of every NAK that foo-proxy gives by itself starts with this.
pub const PROXY_PREFIX: &str = "PROXY_";

/// It stands for every NAK that only echoes its request, each of which would be a reason of its own.
pub const ECHOED_REASON: &str = "(the request's own Data)";
const NO_REASON: &str = "(none)";
const OTHER_REASONS: &str = "(others)";

/// A server may put an id in every reason. Those that come once this many are known count together.
const REASONS_MAX: usize = 50;

/// The proxy's reasons have this much room beyond that, so that the server's cannot crowd them out.
const PROXY_REASONS_MAX: usize = 10;

/// In a result it is an array, with the most frequent reason first.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(into = "Vec<NakReason>", from = "Vec<NakReason>")]
pub struct NakReasons(HashMap<Box<[u8]>, u64>);

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct NakReason {
    pub reason: String,
    pub count: u64,
}

impl NakReasons {
    pub fn count(&mut self, reason: &[u8]) {
        self.add(if reason.is_empty() { NO_REASON.as_bytes() } else { quoted_part(reason) }, 1);
    }

    pub fn most_frequent_first(&self) -> Vec<NakReason> {
        let reasons = self.0.iter().map(|(it, &count)| NakReason { reason: excerpt(it), count });
        let mut reasons = Vec::from_iter(reasons);
        reasons.sort_by_cached_key(|it| (Reverse(it.count), it.reason.clone()));
        reasons
    }

    fn add(&mut self, mut reason: &[u8], count: u64) {
        let extra = if reason.starts_with(PROXY_PREFIX.as_bytes()) { PROXY_REASONS_MAX } else { 0 };
        if self.0.len() >= REASONS_MAX + extra && !self.0.contains_key(reason) {
            reason = OTHER_REASONS.as_bytes();
        }
        match self.0.get_mut(reason) {
            Some(sum) => *sum = sum.saturating_add(count),
            None => _ = self.0.insert(reason.into(), count),
        }
    }
}

impl AddAssign<&Self> for NakReasons {
    /// The frequent reasons go first, so that it is the rare ones that find no room.
    fn add_assign(&mut self, other: &Self) {
        let mut all =
            Vec::from_iter(std::mem::take(&mut self.0).into_iter().chain(other.0.clone()));
        all.sort_by(|(own, own_count), (other, count)| (count, own).cmp(&(own_count, other)));
        all.into_iter().for_each(|(reason, count)| self.add(&reason, count));
    }
}

impl From<NakReasons> for Vec<NakReason> {
    fn from(reasons: NakReasons) -> Self {
        reasons.most_frequent_first()
    }
}

impl From<Vec<NakReason>> for NakReasons {
    /// A file's reasons are kept as they are. They come under the limit when they are added up.
    fn from(entries: Vec<NakReason>) -> Self {
        let mut reasons = Self::default();
        for NakReason { reason, count } in entries {
            let sum = reasons.0.entry(reason.into_bytes().into()).or_default();
            *sum = sum.saturating_add(count);
        }
        reasons
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn endless_reasons_are_counted_together_and_leave_room_for_the_proxys() {
        let mut reasons = NakReasons::default();
        (0..1000).for_each(|id| reasons.count(format!("no user {id}").as_bytes()));
        ["PROXY_TIMEOUT", "PROXY_TIMEOUT", "no user 7"]
            .iter()
            .for_each(|it| reasons.count(it.as_bytes()));
        reasons += &reasons.clone();
        let all = reasons.most_frequent_first();
        let first: Vec<_> = all.iter().take(3).map(|it| &*it.reason).collect();
        assert_eq!(first, ["(others)", "PROXY_TIMEOUT", "no user 7"]);
        assert!(all.len() <= REASONS_MAX + PROXY_REASONS_MAX + 1);
        assert_eq!(all.iter().map(|it| it.count).sum::<u64>(), 2 * 1003);
    }

    #[test]
    fn a_long_reason_reads_the_same_after_a_trip_through_a_file() {
        let mut reasons = NakReasons::default();
        [&b"x".repeat(200)[..], &b"\xff".repeat(60), b""].iter().for_each(|it| reasons.count(it));
        let written = serde_json::to_string(&reasons).unwrap();
        let read: NakReasons = serde_json::from_str(&written).unwrap();
        assert_eq!(read.most_frequent_first(), reasons.most_frequent_first());
    }
}
