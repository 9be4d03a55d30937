//! The Go proxy's file: two rings of one-second counts, and no totals.

use std::time::Duration;

use serde::Deserialize;

use super::history::{History, Now};
use crate::stats::latency::Latencies;
use crate::stats::window::WindowStep;

const SLOTS: usize = 10;
const SLOT_LENGTH: Duration = Duration::from_secs(1);

#[derive(Deserialize)]
pub(super) struct GoFile {
    /// The slot it would have written next.
    index: usize,
    /// When the newest slot ended, in Unix seconds.
    time_stamp: u64,
    requests_10s: [u64; SLOTS],
    responses_10s: [u64; SLOTS],
}

impl GoFile {
    /// The error is a time stamp that lies in the future. The file holds only a window, so without a
    /// date nothing in it is of use.
    pub fn into_history(self, now: Now) -> Result<History, u64> {
        let saved_at = now.moment_of(Duration::from_secs(self.time_stamp));
        let saved_at = saved_at.ok_or(self.time_stamp)?;
        let oldest_slot = self.index % SLOTS;
        let steps = (0..SLOTS).map(|position| {
            let slot = (oldest_slot + position) % SLOTS;
            let start = saved_at - SLOT_LENGTH * (SLOTS - position) as u32;
            WindowStep {
                start,
                end: start + SLOT_LENGTH,
                requests: self.requests_10s[slot],
                responses: self.responses_10s[slot],
                latencies: Latencies::default(),
            }
        });
        Ok(History {
            steps: steps.filter(WindowStep::has_messages).collect(),
            ..History::default()
        })
    }
}
