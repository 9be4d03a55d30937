//! One trial: fresh connections, a warm-up, the measured steps, and the wait for the last replies.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::thread::{self, ScopedJoinHandle};
use std::time::{Duration, Instant, SystemTime};

use anyhow::{Result, bail};
use foo_protocol_proxy::io::{DriverJob, KernelDriver};
use foo_protocol_proxy::layers::Layers;
use foo_protocol_proxy::time::Moment;

use super::interruption::Interruption;
use super::progress::Progress;
use super::proxy_counts::ProxyCounts;
use super::usage::{Process, cpu_time_of_this_thread};
use super::verdict;
use crate::generator::{Gauges, Outcome, Timetable, Trial, Workload};
use crate::reactor::Reactors;
use crate::report::{Measurement, Report, Usage, VERSION};

const LOOK_INTERVAL: Duration = Duration::from_millis(100);

/// A thread that is busier than this may be what limits the rate.
const BUSY_SHARE: f64 = 0.9;

/// What all trials of a run have in common.
#[derive(Debug)]
pub struct Rig {
    pub workload: Workload,
    pub reactors: Reactors,
    pub warmup: Duration,
    pub duration: Duration,
    pub stats_url: Option<String>,
    pub watched: Option<Process>,
    pub setup: String,
    pub interruption: Interruption,
}

/// An outcome, with the share of its time that the thread was on a CPU.
type Finding<'a> = Result<(Outcome<'a>, f64)>;

/// The watched process's CPU time, and the replies, as read together.
#[derive(Clone, Copy, Debug)]
struct Reading {
    cpu_time: Duration,
    replies: u64,
    resident_bytes: u64,
}

impl Rig {
    /// There is a step for each of `rates`.
    pub fn run_trial(&self, rates: &[Option<f64>]) -> Result<Report> {
        let url = self.stats_url.as_deref();
        let counted_before = url.map(ProxyCounts::fetch_settled).transpose()?;
        let timetable = Timetable::new(self.warmup, self.duration, rates);
        let trial = Trial::new(&self.workload, timetable, self.reactors.threads);
        let (findings, usage) = thread::scope(|scope| {
            let spawn = |index| {
                let job = Thread { reactors: self.reactors, trial: &trial, index };
                let builder = thread::Builder::new().name(format!("clients-{index}"));
                builder
                    .spawn_scoped(scope, || self.reactors.engine.run(job))
                    .expect("a thread starts")
            };
            let threads: Vec<_> = (0..self.reactors.threads).map(spawn).collect();
            let usage = self.watch(&trial, &threads);
            let findings =
                threads.into_iter().map(|it| it.join().expect("a panic ends the process"));
            (findings.collect::<Result<Vec<_>>>(), usage)
        });
        let sum =
            |(own, busy): (_, f64), (other, also)| (Outcome::plus(own, other), busy.max(also));
        let (outcome, busiest) = findings?.into_iter().reduce(sum).expect("there is a thread");
        if let Some(error) = outcome.dials.first_error.filter(|_| outcome.clients == 0) {
            bail!("cannot connect to {}: {}", self.workload.target, verdict::explain(error));
        }

        let mut report = self.report(&trial, &outcome, usage);
        report.failures = verdict::failures(&report, &outcome, self.workload.timeout);
        if let Some((url, before)) = url.zip(counted_before) {
            verdict::compare_counts(
                &mut report,
                ProxyCounts::fetch(url).map(|it| it.since(before)),
            );
        }
        if busiest > BUSY_SHARE {
            let note = "a thread of the load test was busy all the time, and may be what limits the \
                        rate; try more --threads";
            report.notes.push(note.into());
        }
        Ok(report)
    }

    /// Shows the progress until all threads are done, and reads the watched process at both ends of
    /// the measured time.
    fn watch(&self, trial: &Trial, threads: &[ScopedJoinHandle<Finding>]) -> Option<Usage> {
        let sum = |gauge: fn(&Gauges) -> &AtomicU64| -> u64 {
            trial.gauges.iter().map(|gauges| gauge(gauges).load(Relaxed)).sum()
        };
        let read = || {
            let (process, replies) = (self.watched?, sum(|it| &it.replies));
            Some(Reading {
                cpu_time: process.cpu_time()?,
                replies,
                resident_bytes: process.resident_bytes()?,
            })
        };
        let (from, until) = (trial.timetable.measuring_from(), trial.timetable.end());
        let (mut progress, mut first, mut last) = (Progress::new(), None, None);
        while !threads.iter().all(ScopedJoinHandle::is_finished) {
            if self.interruption.has_come() {
                trial.interrupt();
            }
            let Some(now) = trial.clock.get().map(|clock| clock.now()) else {
                progress.show_connecting(sum(|it| &it.connected), self.workload.clients as u64);
                thread::sleep(LOOK_INTERVAL / 10);
                continue;
            };
            progress.show_sending(
                &trial.timetable,
                now,
                sum(|it| &it.replies),
                sum(|it| &it.errors),
            );
            if (from..until).contains(&now) {
                last = read();
                first = first.or(last);
            }
            thread::sleep(pause_at(now, from, until));
        }
        let (first, last) = first.zip(last)?;
        let cpu_nanos = last.cpu_time.saturating_sub(first.cpu_time).as_nanos() as u64;
        let cpu_ns_per_request = cpu_nanos.checked_div(last.replies - first.replies);
        Some(Usage { cpu_ns_per_request, resident_bytes: last.resident_bytes })
    }

    fn report(&self, trial: &Trial, outcome: &Outcome, process: Option<Usage>) -> Report {
        let steps: Vec<_> = outcome.tally.measurements().collect();
        let now = trial.clock.get().map_or(Moment::START, |clock| clock.now());
        let started = SystemTime::now() - now.since(trial.timetable.measuring_from());
        let since_epoch = started.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default();
        Report {
            version: VERSION,
            clients: outcome.clients as u64,
            total: Measurement::in_sequence(&steps),
            rate_missed: steps.iter().any(Measurement::missed_its_rate),
            warmup: outcome.tally.warmup(),
            connections: outcome.dials.made,
            connections_dropped: outcome.tally.dropped,
            connect_errors: outcome.dials.failed,
            started_unix_ms: since_epoch.as_millis() as u64,
            setup: self.setup.clone(),
            steps,
            search: Vec::new(),
            timeline: outcome.tally.timeline.clone(),
            proxy_counts_agree: None,
            process,
            interrupted: self.interruption.has_come(),
            failures: Vec::new(),
            notes: Vec::new(),
        }
    }
}

struct Thread<'a> {
    reactors: Reactors,
    trial: &'a Trial<'a>,
    index: usize,
}

impl<'a> DriverJob for Thread<'a> {
    type Output = Finding<'a>;

    fn run<D: KernelDriver>(self) -> Finding<'a> {
        let driver = self.reactors.open::<D>(None).inspect_err(|_| self.trial.withdraw())?;
        // By default the kernel may add 50 µs to each wait, which would count as latency.
        let _ = nix::sys::prctl::set_timerslack(1);
        let started = Instant::now();
        let outcome = self.trial.run(&mut Layers::new(driver), self.index);
        Ok((outcome, cpu_time_of_this_thread().div_duration_f64(started.elapsed())))
    }
}

/// The next look comes just as the measured time begins, and the last one just before it ends.
fn pause_at(now: Moment, from: Moment, until: Moment) -> Duration {
    let short = LOOK_INTERVAL / 10;
    let mark = [from, until - short].into_iter().find(|&mark| mark > now);
    mark.map_or(short, |mark| mark.since(now).min(LOOK_INTERVAL))
}
