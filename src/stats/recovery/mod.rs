//! The recovery file's contents, as `docs/recovery.md` defines them. Every version that a release
//! has written must stay readable, so each has a module of its own.

mod go;
#[cfg(test)]
mod tests;
mod v1;

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use serde::Deserialize;

use super::totals::Totals;
use super::window::{LONG_WINDOW, Step};
use crate::text::{NotText, decode_text};
use crate::time::{Clock, Moment};

/// The largest file that the proxy writes is under a tenth of this.
pub const FILE_BYTES_MAX: u64 = 8 << 20;

/// A file dated further ahead than this comes from a clock that has since been set back, and the
/// age of its window is unknown.
const CLOCK_SKEW_MAX: Duration = Duration::from_secs(1);

/// What outlives a run.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct History {
    pub(super) totals: Totals,
    pub(super) steps: Vec<Step>,
}

/// One instant on both clocks. Only the wall clock means anything to another run.
#[derive(Clone, Copy, Debug)]
pub struct Now {
    pub moment: Moment,
    pub wall: SystemTime,
}

#[derive(Debug, thiserror::Error)]
pub enum DecodeError {
    #[error("it is larger than {} MiB", FILE_BYTES_MAX >> 20)]
    TooLarge,
    #[error(transparent)]
    NotText(#[from] NotText),
    #[error("it has format version {0}, and this release reads only version {current}", current = v1::VERSION)]
    UnknownVersion(u64),
    #[error("its time_stamp, {0} in Unix seconds, is in the future")]
    InTheFuture(u64),
    #[error("it is not JSON of a known format: {0}")]
    Malformed(#[from] serde_json::Error),
}

pub fn encode(history: &History, now: Now) -> Vec<u8> {
    let mut bytes =
        serde_json::to_vec(&v1::File::new(history, now)).expect("every key is a string");
    bytes.push(b'\n');
    bytes
}

/// Reads any format, and keeps the part of the window that has not expired by `now`.
pub fn decode(bytes: &[u8], now: Now) -> Result<History, DecodeError> {
    #[derive(Deserialize)]
    struct AnyFile {
        version: Option<u64>,
    }

    if bytes.len() as u64 > FILE_BYTES_MAX {
        return Err(DecodeError::TooLarge);
    }
    let text = &decode_text(bytes)?;
    // The Go proxy leaves its file empty until the first save.
    if text.trim().is_empty() {
        return Ok(History::default());
    }
    let mut history = match serde_json::from_str::<AnyFile>(text)?.version {
        None => serde_json::from_str::<go::File>(text)?.into_history(now)?,
        Some(v1::VERSION) => serde_json::from_str::<v1::File>(text)?.into_history(now),
        Some(other) => return Err(DecodeError::UnknownVersion(other)),
    };
    history.steps.retain(|step| step.end > now.moment - LONG_WINDOW);
    Ok(history)
}

impl Now {
    pub fn on(clock: Clock) -> Self {
        Self { moment: clock.now(), wall: SystemTime::now() }
    }

    fn since_epoch(self) -> Duration {
        self.wall.duration_since(UNIX_EPOCH).unwrap_or_default()
    }

    /// Where a Unix time lies on this run's clock. `None` if it is in the future.
    fn moment_of(self, since_epoch: Duration) -> Option<Moment> {
        let now = self.since_epoch();
        (since_epoch <= now + CLOCK_SKEW_MAX).then(|| self.moment - now.saturating_sub(since_epoch))
    }
}
