//! The scanner agrees with the naive model, wherever the stream is cut.
#![no_main]

#[path = "../../src/testing/foo_model.rs"]
mod model;

use foo_protocol_proxy::wire::{Kind, Line, Scanner};

// The first eight bytes are the lengths of the reads, over and over, and the rest is the stream.
libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    if let Some((lengths, stream)) = input.split_first_chunk::<8>() {
        check(stream, lengths.iter().cycle().map(|&length| usize::from(length) + 1));
        check(stream, [stream.len()]);
    }
});

fn check(stream: &[u8], read_lengths: impl IntoIterator<Item = usize>) {
    let (mut scanner, mut lines, mut rest) = (Scanner::default(), Vec::new(), stream);
    for length in read_lengths {
        let (read, later) = rest.split_at(length.min(rest.len()));
        let before = lines.len();
        scanner.scan(read, |line| lines.push(line));
        assert_eq!(lines.len() - before, read.iter().filter(|&&byte| byte == b'\n').count());
        rest = later;
        if rest.is_empty() {
            break;
        }
    }
    assert_eq!(scanner.is_inside_message(), model::ends_inside_message(stream));
    lines.extend(scanner.finish());
    assert_eq!(lines, model::lines(stream));
}
