//! Tells a target that is slow but keeps up from one that falls behind.
//!
//! A target that keeps up answers the second half of a step as fast as the first, however long its
//! replies take. One that falls behind answers later and later.

use std::ops::AddAssign;
use std::time::Duration;

use crate::report::RATE_TOLERANCE;

/// A difference of more than so many standard errors is not put down to chance.
const STANDARD_ERRORS: f64 = 3.0;

/// The latencies of one step, by the half of it in which their requests were due.
#[derive(Clone, Copy, Debug, Default)]
pub struct Steadiness([Sums; 2]);

/// Of latencies in seconds.
#[derive(Clone, Copy, Debug, Default)]
struct Sums {
    count: f64,
    sum: f64,
    sum_of_squares: f64,
}

impl Steadiness {
    pub fn record(&mut self, is_in_second_half: bool, latency: Duration) {
        let seconds = latency.as_secs_f64();
        self.0[usize::from(is_in_second_half)] +=
            Sums { count: 1.0, sum: seconds, sum_of_squares: seconds * seconds };
    }

    pub fn is_steady(&self, step_length: Duration) -> bool {
        let [Some((first, first_variance)), Some((second, second_variance))] =
            self.0.map(Sums::mean)
        else {
            return false;
        };
        let chance = STANDARD_ERRORS * (first_variance + second_variance).sqrt();
        // The middles of the halves are half a step apart.
        (second - first).abs() <= RATE_TOLERANCE * step_length.as_secs_f64() / 2.0 + chance
    }
}

impl AddAssign for Steadiness {
    fn add_assign(&mut self, other: Self) {
        self.0.iter_mut().zip(other.0).for_each(|(half, other)| *half += other);
    }
}

impl Sums {
    /// The mean, and the variance of that mean.
    fn mean(self) -> Option<(f64, f64)> {
        let mean = (self.count > 0.0).then(|| self.sum / self.count)?;
        Some((mean, (self.sum_of_squares / self.count - mean * mean).max(0.0) / self.count))
    }
}

impl AddAssign for Sums {
    fn add_assign(&mut self, other: Self) {
        self.count += other.count;
        self.sum += other.sum;
        self.sum_of_squares += other.sum_of_squares;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A step of one second. `latency` gives seconds, from the time at which a request was due.
    fn is_steady(requests: u32, mut latency: impl FnMut(f64) -> f64) -> bool {
        let mut steadiness = Steadiness::default();
        for due in (0..requests).map(|number| f64::from(number) / f64::from(requests)) {
            steadiness.record(due >= 0.5, Duration::from_secs_f64(latency(due)));
        }
        steadiness.is_steady(Duration::from_secs(1))
    }

    #[test]
    fn long_or_scattered_latencies_are_steady_and_growing_ones_are_not() {
        let mut random = fastrand::Rng::with_seed(1);
        for requests in [10, 100, 10_000] {
            assert!(is_steady(requests, |_| 3.0));
            assert!(is_steady(requests, |_| 0.2 * random.f64()));
            assert!(!is_steady(requests, |due| 0.1 + 0.2 * due), "20% too much");
            assert!(!is_steady(requests, |due| 3.0 - due), "frozen until after the step");
        }
        assert!(!is_steady(10_000, |due| 0.1 + 0.03 * due), "3% too much");
    }
}
