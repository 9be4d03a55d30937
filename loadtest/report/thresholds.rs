//! Holds a result against `--max-errors`, `--max-naks`, `--max-p99` and `--min-rate`.

use std::time::Duration;

use super::{Counts, Measurement, Report};
use crate::flags::Thresholds;
use crate::units::{Grouped, Micros, Percent};

/// So many of so many.
#[derive(Clone, Copy, Debug)]
struct Ratio(u64, u64);

impl Report {
    /// Adds a failure for each threshold that the whole run missed. In a ramp it marks every step
    /// that missed one, and adds the failures of the first of them.
    pub fn judge(&mut self, thresholds: Thresholds) {
        self.failures.extend(self.misses(thresholds));
        let steps = (1..).zip(&self.steps).filter(|_| self.steps.len() > 1);
        let steps = steps.map(|(number, step)| {
            let errors = too_many_errors(Ratio::of_errors(step.counts, 0), thresholds);
            (number, Vec::from_iter(errors.into_iter().chain(step.misses(thresholds))))
        });
        let failed: Vec<_> = steps.filter(|(_, misses)| !misses.is_empty()).collect();
        if let Some((number, misses)) = failed.first() {
            self.failures.extend(misses.iter().map(|miss| format!("in step {number}, {miss}")));
        }
        self.mark_failed_steps(failed.iter().map(|&(number, _)| number));
    }

    pub fn mark_failed_steps(&mut self, numbers: impl IntoIterator<Item = usize>) {
        self.failed_steps.extend(numbers);
        self.failed_steps.sort();
        self.failed_steps.dedup();
    }

    pub fn misses(&self, thresholds: Thresholds) -> Vec<String> {
        let rate = self.total.rate;
        let low = thresholds.min_rate.filter(|&least| rate < least).map(|least| {
            format!("the rate is {} a second, below --min-rate {}", Grouped(rate), Grouped(least))
        });
        let errors = too_many_errors(self.error_ratio(), thresholds);
        let errors = errors.into_iter().chain(self.too_many_silent_clients(thresholds));
        errors.chain(self.total.misses(thresholds)).chain(low).collect()
    }

    /// The share of the requests that ended in an error.
    pub fn error_share(&self) -> f64 {
        self.error_ratio().share()
    }

    /// Errors count in the warm-up too, but a clean warm-up must not water down those that follow.
    /// So it is that of the whole run, or of the measured time if that is higher.
    fn error_ratio(&self) -> Ratio {
        let [all, measured] = [self.all_counts(), self.total.counts]
            .map(|counts| Ratio::of_errors(counts, self.connect_errors));
        if measured.share() > all.share() { measured } else { all }
    }

    /// A client that is never answered makes only one error for each timeout, which the other
    /// clients' replies would drown.
    fn too_many_silent_clients(&self, thresholds: Thresholds) -> Option<String> {
        let silent = Ratio(self.clients_without_reply.count.min(self.clients), self.clients);
        let most = Percent(thresholds.max_errors.filter(|&most| silent.share() > most)?);
        Some(format!(
            "{} got no reply at all, above --max-errors {most}",
            silent.describe("clients")
        ))
    }
}

impl Measurement {
    /// The thresholds that mean the same for a step as for a whole run.
    fn misses(&self, thresholds: Thresholds) -> impl Iterator<Item = String> {
        let naks = Ratio(self.counts.server_naks(), self.counts.sent);
        let refused = thresholds.max_naks.filter(|&most| naks.share() > most).map(|most| {
            format!(
                "the server refused {}, above --max-naks {}",
                naks.describe("requests"),
                Percent(most)
            )
        });
        refused.into_iter().chain(thresholds.max_p99.and_then(|most| self.too_slow(most)))
    }

    /// A request that timed out or was never sent has no sample, but it was slower than any that has.
    fn too_slow(&self, most: Duration) -> Option<String> {
        let (most, Counts { timed_out, unsent, .. }) = (most.as_micros() as u64, self.counts);
        let Some(p99) = self.latency.micros_at(0.99) else {
            return Some("there is no data to hold against --max-p99".into());
        };
        let quantile =
            0.99 * (1.0 + (timed_out as f64 + unsent as f64) / self.counts.replies() as f64);
        if quantile > 1.0 {
            let what = if unsent > timed_out { "were never sent" } else { "timed out" };
            return Some(format!("over 1% of the requests {what}, so --max-p99 is missed"));
        }
        let with_all = self.latency.micros_at(quantile).filter(|&micros| micros > most)?;
        let how = if with_all > p99 { " with the requests that got no reply" } else { "" };
        Some(format!("p99 is {}{how}, above --max-p99 {}", Micros(with_all), Micros(most)))
    }
}

impl Ratio {
    /// A failed connect counts as a request that ended in an error. So does an unsent request, if
    /// there is any other error: a stalled client has one timeout for all that were due meanwhile.
    fn of_errors(counts: Counts, connect_errors: u64) -> Self {
        let unsent = if counts.errors() > 0 || connect_errors > 0 { counts.unsent } else { 0 };
        let more = connect_errors.saturating_add(unsent);
        Self(counts.errors().saturating_add(more), counts.sent.saturating_add(more))
    }

    fn share(self) -> f64 {
        self.0 as f64 / self.1.max(1) as f64
    }

    fn describe(self, things: &str) -> String {
        format!("{} of {} {things} ({})", Grouped(self.0), Grouped(self.1), Percent(self.share()))
    }
}

fn too_many_errors(errors: Ratio, thresholds: Thresholds) -> Option<String> {
    let most = thresholds.max_errors.filter(|&most| errors.share() > most)?;
    let errors = errors.describe("requests");
    Some(format!("{errors} ended in an error, above --max-errors {}", Percent(most)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn requests_without_a_reply_rank_as_the_slowest() {
        let p99_with = |timed_out| {
            let mut step = Measurement::default();
            step.counts = Counts { ack: 1000, timed_out, ..step.counts };
            (1..=1000).for_each(|micros| step.latency.record(Duration::from_micros(micros)));
            step.too_slow(Duration::from_micros(992))
        };
        assert_eq!(p99_with(0), None);
        assert!(p99_with(5).unwrap().starts_with("p99 is 995 µs with the requests that got no"));
        assert!(p99_with(11).unwrap().starts_with("over 1% of the requests timed out"));
    }
}
