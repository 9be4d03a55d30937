//! A client or a server that plays its script on one connection, and remembers what passed.

use std::collections::VecDeque;
use std::time::Duration;

use fastrand::Rng;
use memchr::{memchr, memchr_iter};

use super::pooled::{REPEATED_LATE, has, misbehave};
use super::script::{Answers, Bytes, Cue, Exit, Script, ScriptStep, span};
use super::wrapping::Wrapping;
use crate::testing::foo_model;
use crate::testing::network::{EndpointId, Network, ReadResult};
use crate::time::Moment;
use crate::wire::{Kind, Line};

/// A handshake may have gone to a destination that never answers it.
const HANDSHAKE_PATIENCE: Duration = Duration::from_secs(300);

#[derive(Debug)]
pub struct Peer {
    pub endpoint: EndpointId,
    pub answers: Option<Answers>,
    pub wrapping: Wrapping,
    /// What its kernel has taken, or its wrapping if it has any.
    pub written: Vec<u8>,
    pub received: Vec<u8>,
    /// It left in the middle, so it is owed nothing.
    pub has_left: bool,
    pub has_stalled: bool,
    pub is_done: bool,
    /// When it next has something to do that the network will not prompt.
    pub wakes_at: Option<Moment>,
    rng: Rng,
    started_at: Moment,
    steps: VecDeque<ScriptStep>,
    /// When the step in front stops waiting.
    step_ends_at: Option<Moment>,
    stalls: VecDeque<(usize, Duration)>,
    reads_again_at: Moment,
    read_bytes_max: usize,
    has_read_all: bool,
    lines_read: usize,
    /// Where the first line that has had no answer begins.
    answered_up_to: usize,
    exit: Option<(Cue, Exit)>,
}

impl Peer {
    pub fn new(script: Script, endpoint: EndpointId, rng: Rng, now: Moment) -> Self {
        Self {
            endpoint,
            answers: script.answers,
            wrapping: Wrapping::new(&script.wrappers, rng.clone()),
            written: Vec::new(),
            received: Vec::new(),
            has_left: false,
            has_stalled: false,
            is_done: false,
            wakes_at: None,
            rng,
            started_at: now,
            steps: script.steps.into(),
            step_ends_at: None,
            stalls: script.stalls.into(),
            reads_again_at: now,
            read_bytes_max: script.read_bytes_max,
            has_read_all: false,
            lines_read: 0,
            answered_up_to: 0,
            exit: script.exit,
        }
    }

    /// Does what it can without waiting, and at most one read.
    pub fn act(&mut self, network: &mut Network) {
        self.wakes_at = None;
        self.write(network);
        self.read(network);
        self.write(network);
        if self.has_read_all
            && self.steps.is_empty()
            && self.wrapping.end_all(&mut network[self.endpoint])
        {
            network.log(format_args!("{:?} is done", self.endpoint));
            network[self.endpoint].close();
            self.is_done = true;
        } else if let Some(exit) = self.due_exit(network.now()) {
            network.log(format_args!("{:?} leaves: {exit:?}", self.endpoint));
            match exit {
                Exit::Reset => network[self.endpoint].reset(),
                Exit::Close => network[self.endpoint].close(),
                Exit::Vanish => network.vanish(self.endpoint),
            }
            (self.has_left, self.is_done) = (true, true);
        }
    }

    fn read(&mut self, network: &mut Network) {
        let now = network.now();
        let is_blocked = self.answers.is_some_and(|it| it.is_blocking) && !self.steps.is_empty();
        if self.has_read_all || is_blocked {
            return;
        }
        if let Some((_, pause)) = self.stalls.pop_front_if(|(at, _)| *at <= self.received.len()) {
            (self.reads_again_at, self.has_stalled) = (now + pause, true);
        }
        if !self.has_come(self.reads_again_at, now) {
            return;
        }
        let length_max = self.rng.usize(1..=self.read_bytes_max);
        match self.wrapping.read(&mut network[self.endpoint], length_max) {
            ReadResult::WouldBlock => {}
            ReadResult::Ended | ReadResult::Failed => self.has_read_all = true,
            ReadResult::Bytes(bytes) => {
                let lines = memchr_iter(b'\n', &bytes).count();
                self.lines_read += lines;
                self.received.extend_from_slice(&bytes);
                if let Some(answers) = self.answers {
                    (0..lines).for_each(|_| self.answer_next_line(answers));
                }
            }
        }
    }

    fn answer_next_line(&mut self, answers: Answers) {
        let rest = &self.received[self.answered_up_to..];
        let line = &rest[..=memchr(b'\n', rest).expect("a whole line was read")];
        self.answered_up_to += line.len();
        let reply = match foo_model::lines(line)[..] {
            [Line::Message { kind: Kind::Req, .. }] => misbehave(
                [if self.rng.u8(..5) == 0 { b"NAK" } else { b"ACK" }, &line[3..]].concat(),
            ),
            _ if answers.refuses_other_lines => b"NAK 0 ERRDECODE\n".to_vec(),
            _ => return,
        };
        // The step in front may be half done.
        let last = self.steps.len();
        if has(&reply, REPEATED_LATE) {
            self.steps.push_back(ScriptStep::Sleep(span(&mut self.rng) / 8));
            self.steps.push_back(ScriptStep::Write(Bytes(reply.clone())));
        }
        let place = if answers.is_in_order { last } else { self.rng.usize(last.min(1)..=last) };
        self.steps.insert(place, ScriptStep::Write(Bytes(reply)));
        self.steps.insert(place, ScriptStep::Sleep(answers.delay));
    }

    fn write(&mut self, network: &mut Network) {
        let now = network.now();
        self.wrapping.flush(&mut network[self.endpoint]);
        while let Some(step) = self.steps.front_mut() {
            let is_over = match *step {
                ScriptStep::Write(Bytes(ref mut bytes)) => {
                    let Some(taken) = self.wrapping.write(&mut network[self.endpoint], bytes)
                    else {
                        return self.steps.clear();
                    };
                    self.written.extend_from_slice(&bytes[..taken]);
                    bytes.drain(..taken);
                    bytes.is_empty()
                }
                ScriptStep::AwaitLines(lines, _)
                    if self.lines_read >= lines || self.has_read_all =>
                {
                    true
                }
                ScriptStep::Sleep(span) | ScriptStep::AwaitLines(_, span) => {
                    let end = *self.step_ends_at.get_or_insert(now + span);
                    self.has_come(end, now)
                }
                ScriptStep::HalfClose => self.wrapping.end_one(&mut network[self.endpoint]),
            };
            if !is_over {
                return;
            }
            self.steps.pop_front();
            self.step_ends_at = None;
        }
    }

    fn due_exit(&mut self, now: Moment) -> Option<Exit> {
        if !self.wrapping.is_ready() && self.has_come(self.started_at + HANDSHAKE_PATIENCE, now) {
            return Some(Exit::Close);
        }
        let (cue, exit) = self.exit?;
        let is_due = match cue {
            Cue::After(span) => self.has_come(self.started_at + span, now),
            Cue::Moved(bytes) => self.written.len() + self.received.len() >= bytes,
        };
        is_due.then_some(exit)
    }

    /// If it has not, the peer wakes for it.
    fn has_come(&mut self, moment: Moment, now: Moment) -> bool {
        if now < moment {
            self.wakes_at = Some(self.wakes_at.map_or(moment, |other| other.min(moment)));
        }
        moment <= now
    }
}
