//! How hard a generator thread had to work, which tells whether it may have been the limit.

use std::fs;
use std::time::{Duration, Instant};

use nix::time::ClockId;

/// The shares are of the time in which the thread was sending.
#[derive(Clone, Copy, Debug, Default)]
pub struct Strain {
    pub running_share: f64,
    /// It had work, but other threads had the CPUs.
    pub waiting_share: f64,
    /// The longest that it woke later than it had asked to.
    pub longest_pause: Duration,
}

/// Measures the thread that started it.
#[derive(Debug)]
pub struct StrainMeter {
    started: Instant,
    running: Duration,
    waiting: Duration,
    longest_pause: Duration,
}

impl StrainMeter {
    pub fn start() -> Self {
        Self {
            started: Instant::now(),
            running: time_running(),
            waiting: time_waiting(),
            longest_pause: Duration::ZERO,
        }
    }

    pub fn record_lateness(&mut self, lateness: Duration) {
        self.longest_pause = self.longest_pause.max(lateness);
    }

    pub fn stop(self) -> Strain {
        let elapsed = self.started.elapsed();
        let share = |now: Duration, then| now.saturating_sub(then).div_duration_f64(elapsed);
        Strain {
            running_share: share(time_running(), self.running),
            waiting_share: share(time_waiting(), self.waiting),
            longest_pause: self.longest_pause,
        }
    }
}

impl Strain {
    /// The share of the time in which it had work.
    pub fn busy_share(self) -> f64 {
        self.running_share + self.waiting_share
    }

    /// The shares of the busier thread, and the longer pause.
    pub fn worst(self, other: Self) -> Self {
        let busier = if self.busy_share() >= other.busy_share() { self } else { other };
        Self { longest_pause: self.longest_pause.max(other.longest_pause), ..busier }
    }
}

fn time_running() -> Duration {
    ClockId::CLOCK_THREAD_CPUTIME_ID.now().map_or(Duration::ZERO, Duration::from)
}

/// The second number of `schedstat` is the nanoseconds on a run queue. A kernel may lack the file.
fn time_waiting() -> Duration {
    let numbers = fs::read_to_string("/proc/thread-self/schedstat").unwrap_or_default();
    Duration::from_nanos(numbers.split(' ').nth(1).and_then(|it| it.parse().ok()).unwrap_or(0))
}
