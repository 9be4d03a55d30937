//! Shows how a trial is going, on stderr: as a bar on a terminal, and otherwise as a line every few
//! seconds, so that the log of a CI job shows that it is alive.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use foo_protocol_proxy::time::Moment;
use indicatif::{ProgressBar, ProgressStyle};

use crate::generator::Timetable;
use crate::terminal::tell;
use crate::units::{Grouped, counted};

const RATE_WINDOW: Duration = Duration::from_secs(1);
const LINE_INTERVAL: Duration = Duration::from_secs(3);

/// It lasts through all trials of a run. Its bar leaves nothing behind.
#[derive(Debug)]
pub struct Progress {
    bar: ProgressBar,
    last_line_at: Instant,
    /// The replies so far, at each look within the window.
    readings: VecDeque<(Moment, u64)>,
}

impl Progress {
    pub fn new() -> Self {
        let style = ProgressStyle::with_template("{prefix:<10} {bar:20.cyan/blue} {wide_msg}");
        let bar = ProgressBar::new(1).with_style(style.expect("the template is valid"));
        Self { bar, last_line_at: Instant::now(), readings: VecDeque::new() }
    }

    pub fn begin_trial(&mut self) {
        self.readings = VecDeque::from([(Moment::START, 0)]);
    }

    pub fn show_connecting(&mut self, connected: u64, clients: u64, to_start: Option<Duration>) {
        let message = format!("{} of {} connected", Grouped(connected), counted(clients, "client"));
        match to_start.map(|left| left.as_secs_f64().ceil()) {
            Some(left) => self.show(
                "Waiting",
                connected,
                clients,
                format!("{left} s to the start, {message}"),
            ),
            None => self.show("Connecting", connected, clients, message),
        }
    }

    pub fn show_sending(&mut self, timetable: &Timetable, now: Moment, replies: u64, errors: u64) {
        let (then, replies_then) = self.readings[0];
        self.readings.push_back((now, replies));
        self.readings.retain(|&(at, _)| now.since(at) <= RATE_WINDOW);
        let rate = (replies - replies_then) as f64 / now.since(then).as_secs_f64().max(0.001);
        let step = timetable.step_at(now);
        let phase = match step {
            0 => "Warming up",
            _ if now < timetable.end() => "Measuring",
            _ => "Finishing",
        };
        let (position, length, left) = match timetable.closed_loop_count() {
            Some(count) => {
                (replies, count, format!("{} of {} answered", Grouped(replies), Grouped(count)))
            }
            None => {
                let left = timetable.end().since(now).as_secs_f64().ceil();
                (now.as_nanos() as u64, timetable.end().as_nanos() as u64, format!("{left} s left"))
            }
        };
        let target = timetable.steps()[step].rate.map(|rate| format!(" of {}", Grouped(rate)));
        let (rate, target) = (Grouped(rate.round()), target.unwrap_or_default());
        let message = format!("{rate}{target} replies/s, {}, {left}", counted(errors, "error"));
        self.show(phase, position, length, message);
    }

    fn show(&mut self, phase: &'static str, position: u64, length: u64, message: String) {
        if self.bar.is_hidden() && self.last_line_at.elapsed() >= LINE_INTERVAL {
            self.last_line_at = Instant::now();
            tell(format_args!("{}: {message}", phase.to_lowercase()));
        }
        self.bar.update(|state| {
            state.set_len(length);
            state.set_pos(position);
        });
        self.bar.set_prefix(phase);
        self.bar.set_message(message);
    }
}

impl Drop for Progress {
    fn drop(&mut self) {
        self.bar.finish_and_clear();
    }
}
