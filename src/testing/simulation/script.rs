//! What a client or a server is going to do, drawn from the seed.

use std::fmt;
use std::sync::LazyLock;
use std::time::Duration;

use fastrand::Rng;

use super::wrapping::Wrapper;

/// Data is cut from this, so that a byte in the wrong place shows. It has every value but LF.
static NOISE: LazyLock<Vec<u8>> = LazyLock::new(|| {
    let mut rng = Rng::with_seed(0);
    (0..1 << 18).map(|_| rng.u8(..)).filter(|&byte| byte != b'\n').collect()
});

/// Lines that are nearly messages, or barely.
const ODD_LINES: [&str; 10] = [
    "\n",
    "REQ\n",
    "req 1\n",
    "REQ 1x\n",
    "REQ 7\r\n",
    "REQ\t +007\tx\n",
    "REQ -3\n",
    "REQ 99999999999999999999 x\n",
    "ACK 1\n",
    "NAK 2 x\n",
];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Scale {
    /// Tens of bytes, through buffers so small that every line is cut.
    Lines,
    /// Enough to fill every buffer on the way, and to pause the source.
    Bulk,
}

/// A peer writes and reads at the same time. It closes when it is done with both.
#[derive(Clone, Debug)]
pub struct Script {
    /// Around all that it writes and reads. The first is nearest the wire.
    pub wrappers: Vec<Wrapper>,
    pub steps: Vec<ScriptStep>,
    /// Having read so many bytes, it reads no more for so long. In order.
    pub stalls: Vec<(usize, Duration)>,
    pub read_bytes_max: usize,
    pub answers: Option<Answers>,
    pub exit: Option<(Cue, Exit)>,
}

#[derive(Clone, Debug)]
pub enum ScriptStep {
    Write(Bytes),
    Sleep(Duration),
    /// Until it has read so many lines, or the stream has ended, or it has lost patience.
    AwaitLines(usize, Duration),
    /// With wrappers it takes one for each, and one more for the FIN.
    HalfClose,
}

#[derive(Clone)]
pub struct Bytes(pub Vec<u8>);

/// How a server answers. Each request gets one reply, with the request's Seq and Data.
#[derive(Clone, Copy, Debug)]
pub struct Answers {
    pub delay: Duration,
    pub is_in_order: bool,
    /// Whether a line that is not a request gets `NAK 0`.
    pub refuses_other_lines: bool,
    /// It reads nothing while it has a reply to write.
    pub is_blocking: bool,
}

#[derive(Clone, Copy, Debug)]
pub enum Cue {
    After(Duration),
    /// Once it has read and written so many bytes together.
    Moved(usize),
}

/// A way to leave in the middle.
#[derive(Clone, Copy, Debug)]
pub enum Exit {
    Reset,
    Close,
    Vanish,
}

impl Script {
    /// `tag` is in the Data of its requests.
    pub fn client(rng: &mut Rng, scale: Scale, tag: usize) -> Self {
        let mut steps = Vec::new();
        let mut requests = 0;
        let waits_for_replies = rng.u8(..4) == 0;
        for _ in 0..rng.usize(..=4) {
            let mut batch = Vec::new();
            for _ in 0..rng.usize(1..=3) {
                if rng.u8(..6) == 0 {
                    batch.extend_from_slice(pick(rng, ODD_LINES).as_bytes());
                } else {
                    requests += 1;
                    batch.extend_from_slice(format!("REQ {requests} c{tag}-").as_bytes());
                    batch.extend_from_slice(data(rng, scale));
                    batch.push(b'\n');
                }
            }
            write_with_pauses(rng, batch, &mut steps);
            if waits_for_replies {
                steps.push(ScriptStep::AwaitLines(requests, Duration::from_secs(1)));
            }
        }
        end_stream(rng, &mut steps);
        Self::with_faults(rng, scale, steps, None)
    }

    /// Most answer. The rest say what they like, and do not listen.
    pub fn server(rng: &mut Rng, scale: Scale) -> Self {
        if rng.u8(..4) > 0 {
            let answers = Answers {
                delay: if rng.bool() { Duration::ZERO } else { span(rng) / 8 },
                is_in_order: rng.bool(),
                refuses_other_lines: rng.bool(),
                is_blocking: rng.bool(),
            };
            return Self::with_faults(rng, scale, Vec::new(), Some(answers));
        }
        let mut steps = Vec::new();
        for seq in 0..rng.usize(..=8) {
            let header = format!("{} {seq} ", pick(rng, ["ACK", "NAK", "REQ", "ack"]));
            let line = [header.as_bytes(), data(rng, scale), b"\n"].concat();
            write_with_pauses(rng, line, &mut steps);
        }
        end_stream(rng, &mut steps);
        Self::with_faults(rng, scale, steps, None)
    }

    pub fn with_faults(
        rng: &mut Rng,
        scale: Scale,
        steps: Vec<ScriptStep>,
        answers: Option<Answers>,
    ) -> Self {
        let (stream_bytes, read_bytes_max) = match scale {
            Scale::Lines => (100, pick(rng, [5, 30, 1000])),
            Scale::Bulk => (200_000, pick(rng, [8000, 100_000])),
        };
        // Bulk runs are few, and it takes several faults at once to back up both directions.
        let one_in = if scale == Scale::Bulk { 3 } else { 7 };
        let stalls = match rng.u8(..=one_in) {
            0 | 1 => vec![(rng.usize(..stream_bytes / 4), span(rng))],
            2 => {
                let pause = span(rng).min(Duration::from_secs(1));
                (0..10).map(|step| (step * stream_bytes / 10, pause)).collect()
            }
            _ => Vec::new(),
        };
        let exit = (rng.u8(..one_in) == 0).then(|| {
            let cues = [Cue::After(span(rng)), Cue::Moved(rng.usize(..2 * stream_bytes))];
            (pick(rng, cues), pick(rng, [Exit::Reset, Exit::Reset, Exit::Close, Exit::Vanish]))
        });
        Self { wrappers: Vec::new(), steps, stalls, read_bytes_max, answers, exit }
    }
}

impl fmt::Debug for Bytes {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        let shown = &self.0[..self.0.len().min(80)];
        write!(formatter, "{} bytes: \"{}\"", self.0.len(), shown.escape_ascii())
    }
}

/// From a few turns to longer than any timeout, the short ones more often.
pub fn span(rng: &mut Rng) -> Duration {
    let millis_max = match rng.u8(..40) {
        0 => 150_000,
        1..8 => 6000,
        8..20 => 200,
        _ => 4,
    };
    Duration::from_micros(rng.u64(..millis_max * 1000))
}

pub fn pick<T: Clone, const N: usize>(rng: &mut Rng, choices: [T; N]) -> T {
    choices[rng.usize(..N)].clone()
}

pub fn data(rng: &mut Rng, scale: Scale) -> &'static [u8] {
    let length = rng.usize(..if scale == Scale::Bulk { 120_000 } else { 12 });
    &NOISE[rng.usize(..NOISE.len() - length)..][..length]
}

pub fn write_with_pauses(rng: &mut Rng, mut bytes: Vec<u8>, steps: &mut Vec<ScriptStep>) {
    if rng.u8(..3) == 0 {
        let rest = bytes.split_off(rng.usize(..bytes.len()));
        steps.push(ScriptStep::Write(Bytes(std::mem::replace(&mut bytes, rest))));
        steps.push(ScriptStep::Sleep(span(rng)));
    }
    steps.push(ScriptStep::Write(Bytes(bytes)));
}

/// Perhaps inside a line, and perhaps only after the other side has.
pub fn end_stream(rng: &mut Rng, steps: &mut Vec<ScriptStep>) {
    if rng.u8(..6) == 0 {
        steps
            .push(ScriptStep::Write(Bytes(pick(rng, ["RE", "REQ 9", "ACK 9 cut", "junk"]).into())));
    }
    if rng.bool() {
        steps.push(ScriptStep::AwaitLines(usize::MAX, span(rng)));
    }
    steps.push(ScriptStep::HalfClose);
}
