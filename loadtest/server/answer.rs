//! What the server says to one line, with the faults that were asked for.

use fastrand::Rng;
use foo_protocol_proxy::wire::{Kind, Line};

use crate::flags::Faults;
use crate::lines::split_message;

#[derive(Debug)]
pub struct Answerer {
    nak_share: f64,
    faults: Faults,
    pub random: Rng,
    /// What followed the Seq in this thread's last request. It is kept only for `--cross-share`.
    last_rest: Vec<u8>,
}

/// The connection is to be reset.
#[derive(Debug, PartialEq, Eq)]
pub struct Reset;

impl Answerer {
    pub fn new(nak_share: f64, faults: Faults, seed: u64) -> Self {
        Self { nak_share, faults, random: Rng::with_seed(seed), last_rest: Vec::new() }
    }

    /// A request comes back with another type. Any other line gets what the reference server says.
    #[inline]
    pub fn append_reply(&mut self, line: &[u8], replies: &mut Vec<u8>) -> Result<(), Reset> {
        if !matches!(Line::of(line), Line::Message { kind: Kind::Req, seq: Some(_) }) {
            replies.extend_from_slice(b"NAK 0 ERRDECODE\n");
            return Ok(());
        }
        if self.draws(self.faults.skip_share) {
            return Ok(());
        }
        let start = replies.len();
        replies.extend_from_slice(if self.draws(self.nak_share) { b"NAK" } else { b"ACK" });
        if self.faults.cross_share > 0.0 {
            self.append_perhaps_crossed(line, replies);
        } else {
            replies.extend_from_slice(&line[3..]);
        }
        if self.draws(self.faults.repeat_share) {
            replies.extend_from_within(start..);
        }
        if self.draws(self.faults.reset_share) { Err(Reset) } else { Ok(()) }
    }

    /// A crossed reply keeps its Seq, as when a pool hands one client the reply to another.
    fn append_perhaps_crossed(&mut self, request: &[u8], replies: &mut Vec<u8>) {
        let (header, rest) = request.split_at(split_message(request).0.len());
        let is_crossed = !self.last_rest.is_empty() && self.draws(self.faults.cross_share);
        replies.extend_from_slice(&header[3..]);
        replies.extend_from_slice(if is_crossed { &self.last_rest } else { rest });
        rest.clone_into(&mut self.last_rest);
    }

    #[inline]
    fn draws(&mut self, share: f64) -> bool {
        share > 0.0 && self.random.f64() < share
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::lines::Lines;

    #[test]
    fn the_replies_are_the_same_at_every_split() {
        let data = "x".repeat(100);
        let requests = format!("REQ 1 a b\nREQ\t-2\r\n\nACK 3\nREQ 4 {data}\nREQ 5");
        let expected =
            format!("ACK 1 a b\nACK\t-2\r\nNAK 0 ERRDECODE\nNAK 0 ERRDECODE\nACK 4 {data}\n");
        let mut answerer = Answerer::new(0.0, Faults::default(), 0);
        for cut in 0..requests.len() {
            let (mut lines, mut replies) = (Lines::new(200), Vec::new());
            for part in <[_; 2]>::from(requests.as_bytes().split_at(cut)) {
                lines.split(part, |line| answerer.append_reply(line, &mut replies).unwrap());
            }
            assert_eq!(String::from_utf8(replies).unwrap(), expected);
        }
    }
}
