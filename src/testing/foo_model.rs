//! Foo read the slow and obvious way. The scanner's tests, the simulation and the fuzzer all
//! compare against it, so it shares no code with the scanner.

use super::{Kind, Line};

/// Every line of a whole stream, an unfinished last one included.
pub fn lines(stream: &[u8]) -> Vec<Line> {
    let text = String::from_utf8_lossy(stream);
    text.split_inclusive('\n').map(|line| message(line).unwrap_or(Line::Invalid)).collect()
}

/// Whether some ending would make a message of the last, unfinished line.
pub fn ends_inside_message(stream: &[u8]) -> bool {
    let text = String::from_utf8_lossy(stream);
    let begun = text.rsplit_once('\n').map_or(&*text, |(_, last)| last);
    let endings = ["\n", "1\n", " 1\n", "Q 1\n", "K 1\n", "EQ 1\n", "CK 1\n", "AK 1\n"];
    endings.into_iter().any(|ending| message(&format!("{begun}{ending}")).is_some())
}

fn message(line: &str) -> Option<Line> {
    const BLANKS: [char; 2] = [' ', '\t'];
    let line = line.strip_suffix("\r\n").or(line.strip_suffix('\n'))?;
    let (name, rest) = line.split_once(BLANKS)?;
    let kind = match name {
        "REQ" => Kind::Req,
        "ACK" => Kind::Ack,
        "NAK" => Kind::Nak,
        _ => return None,
    };
    let seq = rest.trim_start_matches(BLANKS).split(BLANKS).next()?;
    let digits = seq.strip_prefix(['+', '-']).unwrap_or(seq);
    let is_number = !digits.is_empty() && digits.chars().all(|digit| digit.is_ascii_digit());
    is_number.then(|| Line::Message { kind, seq: seq.parse().ok() })
}
