//! The scanner agrees with a naive model of the protocol, however the stream is cut.

#[path = "../src/testing/foo_model.rs"]
mod model;

use foo_protocol_proxy::wire::{Kind, Line, Scanner};
use proptest::prelude::*;

#[test]
fn lines_are_classified_as_the_protocol_defines() {
    let message = |kind, seq| Line::Message { kind, seq };
    let cases = [
        ("REQ 1 two words\n", message(Kind::Req, Some(1))),
        ("ACK 2\n", message(Kind::Ack, Some(2))),
        ("NAK 3\r\n", message(Kind::Nak, Some(3))),
        ("REQ\t \t005\tx\n", message(Kind::Req, Some(5))),
        ("REQ +6 \n", message(Kind::Req, Some(6))),
        ("REQ 0000000000000000000000007\n", message(Kind::Req, Some(7))),
        ("REQ -9223372036854775808\n", message(Kind::Req, Some(i64::MIN))),
        ("REQ 9223372036854775807\n", message(Kind::Req, Some(i64::MAX))),
        ("REQ 9223372036854775808\n", message(Kind::Req, None)),
        ("REQ -9223372036854775809\n", message(Kind::Req, None)),
        ("REQ 18446744073709551617\n", message(Kind::Req, None)),
    ];
    for (text, expected) in cases {
        assert_eq!(scan([text.as_bytes()]), [expected], "{text:?}");
    }

    let invalid = [
        "\n",
        "\r\n",
        "REQ\n",
        "REQ \n",
        "REQ1\n",
        "REQ -\n",
        "REQ +-1\n",
        "REQ 1x\n",
        "REQ 1\rx\n",
        "REQ 1\r\r\n",
        " REQ 1\n",
        "req 1\n",
        "REQUEST 1\n",
        "RCK 1\n",
        "RE 1\n",
        "REQ 1 unfinished",
    ];
    for text in invalid {
        assert_eq!(scan([text.as_bytes()]), [Line::Invalid], "{text:?}");
    }
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 1000, failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn every_split_gives_the_models_answer(stream in stream()) {
        let expected = model::lines(&stream);
        for cut in 0..=stream.len() {
            let (front, back) = stream.split_at(cut);
            prop_assert_eq!(&scan([front, back]), &expected, "cut at {}", cut);
        }
        for piece_len in 1..=7 {
            prop_assert_eq!(&scan(stream.chunks(piece_len)), &expected, "pieces of {}", piece_len);
        }
    }

    #[test]
    fn a_line_is_reported_when_its_lf_arrives(stream in stream()) {
        let mut scanner = Scanner::default();
        for byte in stream {
            let mut reported = 0;
            scanner.scan(&[byte], |_| reported += 1);
            prop_assert_eq!(reported, u32::from(byte == b'\n'));
        }
    }

    #[test]
    fn it_knows_whether_a_cut_line_may_yet_be_a_message(stream in stream()) {
        let mut scanner = Scanner::default();
        for end in 1..=stream.len() {
            scanner.scan(&stream[end - 1..end], |_| {});
            prop_assert_eq!(scanner.is_inside_message(), model::ends_inside_message(&stream[..end]));
        }
    }
}

fn scan<'a>(pieces: impl IntoIterator<Item = &'a [u8]>) -> Vec<Line> {
    let mut scanner = Scanner::default();
    let mut lines = Vec::new();
    for piece in pieces {
        scanner.scan(piece, |line| lines.push(line));
    }
    lines.extend(scanner.finish());
    lines
}

/// Good messages, near misses and noise.
fn stream() -> impl Strategy<Value = Vec<u8>> {
    let text =
        |pattern| proptest::string::string_regex(pattern).unwrap().prop_map(String::into_bytes);
    let fragment = prop_oneof![
        3 => text("(REQ|ACK|NAK) [0-9]{1,21}( [a-z ]{0,40})?\n"),
        3 => text("(REQ|ACK|NAK)[ \t]{0,3}[+-]{0,2}[0-9]{0,3}[ \t\rx]{0,2}\n"),
        1 => text("REQ [+-]?0{0,2}922337203685477580[6-9]\r?\n"),
        2 => text("[REQACKN \t\r\n01+-]{1,6}"),
        1 => proptest::collection::vec(any::<u8>(), 1..8),
    ];
    proptest::collection::vec(fragment, 0..8).prop_map(|fragments| fragments.concat())
}
