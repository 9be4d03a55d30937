//! What the stats cost a worker for each request, and the control thread for each tick and scrape.

use std::hint::black_box;
use std::sync::Arc;
use std::time::{Duration, Instant};

use criterion::{BenchmarkId, Criterion, criterion_group, criterion_main};
use fastrand::Rng;
use foo_protocol_proxy::stats::recovery::History;
use foo_protocol_proxy::stats::{Aggregator, Count, ObservedWorker, STEP, WorkerCounters};
use foo_protocol_proxy::time::Moment;

const REQUESTS_PER_TICK: usize = 1000;

/// An aggregator whose window is full, and its workers.
struct Busy {
    aggregator: Aggregator,
    workers: Vec<ObservedWorker>,
    now: Moment,
    random: Rng,
}

impl Busy {
    fn new(workers: usize) -> Self {
        let worker = |_| ObservedWorker { cpu: None, counters: Arc::default() };
        let workers: Vec<_> = (0..workers).map(worker).collect();
        let aggregator = Aggregator::new("bench", workers.clone(), History::default());
        let mut busy = Self { aggregator, workers, now: Moment::START, random: Rng::with_seed(0) };
        while busy.now.since(Moment::START) <= Duration::from_secs(10) {
            busy.work_and_tick();
        }
        busy
    }

    /// Returns how long the tick took.
    fn work_and_tick(&mut self) -> Duration {
        for worker in &self.workers {
            (0..REQUESTS_PER_TICK).for_each(|_| count_request(&worker.counters, &mut self.random));
        }
        self.now = self.now + STEP;
        let started = Instant::now();
        self.aggregator.collect(self.now);
        started.elapsed()
    }
}

fn count_request(counters: &WorkerCounters, random: &mut Rng) {
    counters.add(Count::Requests, 1);
    counters.add(Count::Acks, 1);
    counters.record_latency(Duration::from_micros(random.u64(50..20_000)));
}

fn aggregator(criterion: &mut Criterion) {
    let mut group = criterion.benchmark_group("aggregator");
    group.bench_function("count and time a request", |bencher| {
        let (counters, mut random) = (WorkerCounters::default(), Rng::with_seed(0));
        bencher.iter(|| count_request(black_box(&counters), &mut random));
    });
    for workers in [1, 64] {
        let (mut busy, size) = (Busy::new(workers), format!("{workers} workers"));
        group.bench_function(BenchmarkId::new("tick", &size), |bencher| {
            bencher.iter_custom(|ticks| (0..ticks).map(|_| busy.work_and_tick()).sum());
        });
        group.bench_function(BenchmarkId::new("scrape", &size), |bencher| {
            bencher.iter(|| busy.aggregator.snapshot(busy.now).to_json_line());
        });
    }
    group.finish();
}

criterion_group!(benches, aggregator);
criterion_main!(benches);
