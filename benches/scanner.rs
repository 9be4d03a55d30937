//! The scanner, beside the least that any scanner must do: find the line ends.

use std::hint::black_box;

use criterion::{BenchmarkId, Criterion, Throughput, criterion_group, criterion_main};
use foo_protocol_proxy::wire::Scanner;

/// About one large read.
const STREAM_BYTES: usize = 64 << 10;

fn scanner(criterion: &mut Criterion) {
    let mut group = criterion.benchmark_group("scanner");
    for data_bytes in [24, 16_000] {
        let (data, count) = ("x".repeat(data_bytes), STREAM_BYTES / (data_bytes + 12));
        let stream: String =
            (0..count).map(|index| format!("REQ {} {data}\n", 100_000 + index)).collect();
        let (stream, size) = (stream.as_bytes(), format!("{data_bytes} B"));
        group.throughput(Throughput::ElementsAndBytes {
            elements: count as u64,
            bytes: stream.len() as u64,
        });
        group.bench_function(BenchmarkId::new("scan", &size), |bencher| {
            let mut scanner = Scanner::default();
            bencher.iter(|| scanner.scan(black_box(stream), |line| _ = black_box(line)));
        });
        group.bench_function(BenchmarkId::new("bare memchr", &size), |bencher| {
            bencher.iter(|| {
                let mut rest = black_box(stream);
                while let Some(end) = memchr::memchr(b'\n', rest) {
                    rest = &rest[black_box(end) + 1..];
                }
            });
        });
    }
    group.finish();
}

criterion_group!(benches, scanner);
criterion_main!(benches);
