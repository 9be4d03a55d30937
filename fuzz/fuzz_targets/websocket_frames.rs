//! Either side's frames give the same data, pings and end, wherever the stream is cut.
#![no_main]

use foo_protocol_proxy::wire::websocket::{FrameReader, Role, Violation};

const MESSAGE_BYTES_MAX: usize = 1000;

// The first eight bytes are the lengths of the reads, over and over, and the rest is the stream.
libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    if let Some((lengths, stream)) = input.split_first_chunk::<8>() {
        for role in [Role::Server, Role::Client] {
            let lengths = lengths.iter().cycle().map(|&length| usize::from(length) + 1);
            assert_eq!(read(role, stream, lengths), read(role, stream, [stream.len()]));
        }
    }
});

#[derive(Debug, PartialEq)]
struct Outcome {
    data: Vec<u8>,
    pings: Vec<Vec<u8>>,
    end: Result<Option<u16>, Violation>,
}

fn read(role: Role, mut stream: &[u8], read_lengths: impl IntoIterator<Item = usize>) -> Outcome {
    let mut reader = FrameReader::new(role, MESSAGE_BYTES_MAX);
    let (mut data, mut pings, mut end) = (Vec::new(), Vec::new(), Ok(None));
    for length in read_lengths {
        let piece;
        (piece, stream) = stream.split_at(length.min(stream.len()));
        end = reader.read(piece, &mut data, |ping| pings.push(ping.to_vec()));
        if stream.is_empty() || end != Ok(None) {
            break;
        }
    }
    Outcome { data, pings, end }
}
