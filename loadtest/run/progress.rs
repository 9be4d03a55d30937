//! One line on a terminal that shows how a trial is going.

use std::collections::VecDeque;
use std::time::Duration;

use foo_protocol_proxy::time::Moment;
use indicatif::{ProgressBar, ProgressStyle};

use crate::generator::Timetable;
use crate::report::Grouped;

const RATE_WINDOW: Duration = Duration::from_secs(1);

/// It draws nothing unless stderr is a terminal, and leaves nothing behind.
#[derive(Debug)]
pub struct Progress {
    bar: ProgressBar,
    /// The replies so far, at each look within the window.
    readings: VecDeque<(Moment, u64)>,
}

impl Progress {
    pub fn new() -> Self {
        let style = ProgressStyle::with_template("{prefix:<10} {bar:20.cyan/blue} {wide_msg}");
        let bar = ProgressBar::new(1).with_style(style.expect("the template is valid"));
        Self { bar, readings: VecDeque::from([(Moment::START, 0)]) }
    }

    pub fn show_connecting(&self, connected: u64, clients: u64) {
        self.show("Connecting", connected, clients, format!("{} clients", Grouped(connected)));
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
        let target = timetable.steps()[step].rate.map(|rate| format!(" of {}", Grouped(rate)));
        let (rate, target) = (Grouped(rate.round()), target.unwrap_or_default());
        let left = timetable.end().since(now).as_secs_f64().ceil();
        let message = format!("{rate}{target}/s, {} errors, {left} s left", Grouped(errors));
        self.show(phase, now.as_nanos() as u64, timetable.end().as_nanos() as u64, message);
    }

    fn show(&self, phase: &'static str, position: u64, length: u64, message: String) {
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
