//! Gives memory back to the system once the workers hold much less than they did.

use std::sync::Arc;
use std::time::Duration;

use super::runtime::ticks;
use crate::io::allocator;
use crate::relay::Budget;

/// The buffered bytes have to stay low this long, so a load that swings keeps its memory.
const INTERVAL: Duration = Duration::from_secs(1);

/// A smaller fall is not worth holding up a worker that allocates.
const FALL_BYTES_MIN: usize = 4 << 20;

/// The most that was buffered since memory was last given back.
#[derive(Debug, Default)]
struct HighWater(usize);

pub async fn give_back(budget: Arc<Budget>) {
    let (mut ticks, mut high_water) = (ticks(INTERVAL), HighWater::default());
    loop {
        ticks.tick().await;
        if high_water.has_fallen_to(budget.take_peak()) {
            allocator::trim();
        }
    }
}

impl HighWater {
    /// Takes the peak of one interval. If that is down to half of the mark, it becomes the mark.
    fn has_fallen_to(&mut self, peak: usize) -> bool {
        let has_fallen = peak <= self.0 / 2 && self.0 - peak >= FALL_BYTES_MIN;
        self.0 = if has_fallen { peak } else { self.0.max(peak) };
        has_fallen
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn memory_is_given_back_once_for_each_large_fall() {
        let mut high_water = HighWater::default();
        let peaks = [3, 0, 200, 150, 101, 100, 90, 0, 0];
        let falls = peaks.into_iter().filter(|peak| high_water.has_fallen_to(peak << 20));
        assert_eq!(falls.collect::<Vec<_>>(), [100, 0]);
    }
}
