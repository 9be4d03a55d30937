//! Decides when the stats are saved, and what is said if that fails.

use std::time::Duration;

use tokio::sync::oneshot;
use tracing::{info, warn};

use super::recovery_file::RecoveryFile;
use super::state::ControlState;
use crate::stats::Totals;
use crate::stats::recovery::{self, Now};

/// Half a second, so that a save which takes as long again still makes one a second.
const INTERVAL: Duration = Duration::from_millis(500);

pub struct Saver {
    file: RecoveryFile,
    stats: ControlState,
    /// The window changes only together with the totals. `None` until a save has succeeded.
    saved_totals: Option<Totals>,
    is_failing: bool,
}

impl Saver {
    pub fn new(file: RecoveryFile, stats: ControlState) -> Self {
        Self { file, stats, saved_totals: None, is_failing: false }
    }

    /// Saves now, whenever the stats have changed, and once more after `stop`.
    pub async fn run(mut self, mut stop: oneshot::Receiver<()>) {
        let mut ticks = super::runtime::ticks(INTERVAL);
        loop {
            tokio::select! {
                _ = ticks.tick() => {
                    if self.saved_totals != Some(self.stats.collected().totals()) {
                        self.save().await;
                    }
                }
                _ = &mut stop => break,
            }
        }
        // This failure is told even if it is not the first, because no retry follows it.
        self.is_failing = false;
        self.save().await;
    }

    async fn save(&mut self) {
        let (totals, history) = {
            let aggregator = self.stats.collected();
            (aggregator.totals(), aggregator.history())
        };
        let result = self.file.save(recovery::encode(&history, Now::on(self.stats.clock))).await;
        let was_failing = std::mem::replace(&mut self.is_failing, result.is_err());
        let path = self.file.path();
        match result {
            Ok(()) => {
                self.saved_totals = Some(totals);
                if was_failing {
                    info!("saving the stats to {path:?} works again");
                }
            }
            Err(error) => {
                self.stats.aggregator.borrow_mut().record_save_failure();
                if !was_failing {
                    warn!("cannot save the stats to {path:?}: {error}; the last good file stays");
                }
            }
        }
    }
}
