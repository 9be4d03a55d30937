//! Decides which of a thread's clients sends next, and when. It knows nothing of connections: a
//! client is offered to it whenever that client may have room.
//!
//! Clients go by their index within the thread.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, VecDeque};
use std::time::Duration;

use foo_protocol_proxy::time::Moment;

use super::timetable::{SendCursor, Timetable};
use super::workload::{Share, Workload};

/// A load is light if it takes no more than one in so many places of the clients' pipelines.
const LIGHT_LOAD_DIVISOR: usize = 10;

#[derive(Debug)]
pub struct Scheduler<'a> {
    timetable: &'a Timetable,
    pipeline: usize,
    clients: Vec<Standing>,
    /// With `--any-free-client` this takes the place of the clients' own cursors.
    shared_cursor: Option<SendCursor>,
    /// The clients that were offered, in the order in which they get a turn.
    ready: VecDeque<u32>,
    /// When a client's pause ends, or its next request is due.
    alarms: BinaryHeap<Reverse<Alarm>>,
    /// How many requests this thread has yet to send or to give up.
    left: u64,
    /// No request of a closed loop is sent from here on.
    end: Moment,
    /// A closed loop keeps its load light until then, for the first quarter of the warm-up. The
    /// latency that it meets tells later whether the target or the number of clients was the limit.
    light_until: Moment,
}

#[derive(Clone, Copy, Debug)]
struct Standing {
    cursor: SendCursor,
    /// The places in its pipeline that wait for an alarm.
    resting: u32,
    is_ready: bool,
}

#[derive(Debug, PartialEq, Eq, PartialOrd, Ord)]
struct Alarm {
    at: Moment,
    client: u32,
    places: u32,
}

impl<'a> Scheduler<'a> {
    pub fn new(workload: &Workload, timetable: &'a Timetable, share: Share) -> Self {
        let cursors = share.clients().map(|client| SendCursor::new(client, workload.clients));
        let clients: Vec<_> =
            cursors.map(|cursor| Standing { cursor, resting: 0, is_ready: false }).collect();
        let is_shared = workload.any_free_client && timetable.is_open_loop();
        let shared_cursor = is_shared.then(|| SendCursor::new(share.thread, share.threads));
        let own = clients.iter().map(|it| it.cursor.left(timetable)).fold(0, u64::saturating_add);
        let mut scheduler = Self {
            timetable,
            pipeline: workload.pipeline,
            ready: VecDeque::with_capacity(clients.len()),
            alarms: BinaryHeap::with_capacity(clients.len()),
            clients,
            shared_cursor,
            left: shared_cursor.map_or(own, |cursor| cursor.left(timetable)),
            end: timetable.end(),
            light_until: Moment::START,
        };
        // Clients that think would otherwise all send at the same moment, again and again.
        if let Some(think) = workload.think {
            for (index, client) in share.clients().enumerate() {
                let offset = think.at(0.5).mul_f64(client as f64 / workload.clients as f64);
                scheduler.rest(index, Moment::START + offset, workload.pipeline);
            }
        } else if !timetable.is_open_loop() && timetable.measuring_from() > Moment::START {
            scheduler.light_until = Moment::START + timetable.steps()[0].length / 4;
            let light = (workload.clients * workload.pipeline).div_ceil(LIGHT_LOAD_DIVISOR);
            for (index, client) in share.clients().enumerate() {
                let used = light.saturating_sub(client).div_ceil(workload.clients);
                scheduler.rest(index, scheduler.light_until, workload.pipeline - used);
            }
        }
        scheduler
    }

    /// Whether a request that is sent now, while this thread awaits so many, meets a light load.
    #[inline]
    pub fn is_load_light(&self, awaited: usize, now: Moment) -> bool {
        match self.timetable.is_open_loop() {
            true => awaited * LIGHT_LOAD_DIVISOR < self.clients.len() * self.pipeline,
            false => now < self.light_until,
        }
    }

    #[inline]
    pub fn offer(&mut self, client: usize) {
        if !std::mem::replace(&mut self.clients[client].is_ready, true) {
            self.ready.push_back(client as u32);
        }
    }

    /// Keeps one place in the client's pipeline empty for a while.
    pub fn think(&mut self, client: usize, now: Moment, pause: Duration) {
        self.rest(client, now + pause, 1);
    }

    /// The client whose turn it is to [`Self::take`] requests.
    pub fn next_client(&mut self, now: Moment) -> Option<usize> {
        while self.alarms.peek().is_some_and(|Reverse(alarm)| alarm.at <= now)
            && let Some(Reverse(Alarm { client, places, .. })) = self.alarms.pop()
        {
            self.clients[client as usize].resting -= places;
            self.offer(client as usize);
        }
        if self.shared_cursor.is_some() && self.shared_due().is_none_or(|due| due > now) {
            return None;
        }
        let client = self.ready.pop_front()? as usize;
        self.clients[client].is_ready = false;
        Some(client)
    }

    /// Hands a request to a client that awaits so many replies, if it may send one now. Returns
    /// when that request was due.
    #[inline]
    pub fn take(&mut self, client: usize, awaited: usize, now: Moment) -> Option<Moment> {
        let Standing { cursor, resting, is_ready } = &mut self.clients[client];
        // A client that is back in the line has had its one request of the shared cursor.
        if *is_ready || awaited + *resting as usize >= self.pipeline || self.left == 0 {
            return None;
        }
        let cursor = self.shared_cursor.as_mut().unwrap_or(cursor);
        let due = match self.timetable.is_open_loop() {
            true => cursor.next_due(self.timetable)?,
            false => (now < self.end && !cursor.is_spent(self.timetable)).then_some(now)?,
        };
        if due > now {
            self.rest(client, due, self.pipeline);
            return None;
        }
        cursor.advance(1);
        self.left -= 1;
        if self.shared_cursor.is_some() {
            self.offer(client);
        }
        Some(due)
    }

    /// Gives up on some of a client's requests that were due before `cutoff`. Returns when the
    /// first of them was due, and how many they are.
    pub fn skip_before(&mut self, client: usize, cutoff: Moment) -> Option<(Moment, u64)> {
        if self.left == 0 || !self.timetable.is_open_loop() {
            return None;
        }
        let cursor = self.shared_cursor.as_mut().unwrap_or(&mut self.clients[client].cursor);
        cursor.skip_before(self.timetable, cutoff).inspect(|(_, skipped)| self.left -= skipped)
    }

    /// Gives up on what a client has left of a closed loop's count, and returns how much that is.
    pub fn abandon(&mut self, client: usize) -> u64 {
        let cursor = &mut self.clients[client].cursor;
        let left = self.timetable.closed_loop_count().map_or(0, |_| cursor.left(self.timetable));
        let left = left.min(self.left);
        cursor.advance(left);
        self.left -= left;
        left
    }

    pub fn stop(&mut self) {
        self.left = 0;
    }

    pub fn has_more_for(&self, client: usize) -> bool {
        !self.shared_cursor.unwrap_or(self.clients[client].cursor).is_spent(self.timetable)
    }

    pub fn has_own_timetables(&self) -> bool {
        self.shared_cursor.is_none()
    }

    pub fn is_finished(&self, now: Moment) -> bool {
        self.left == 0 || (!self.timetable.is_open_loop() && now >= self.end)
    }

    pub fn next_alarm(&self) -> Option<Moment> {
        self.shared_due().or_else(|| self.alarms.peek().map(|Reverse(alarm)| alarm.at))
    }

    fn shared_due(&self) -> Option<Moment> {
        self.shared_cursor?.next_due(self.timetable)
    }

    fn rest(&mut self, client: usize, until: Moment, places: usize) {
        self.clients[client].resting += places as u32;
        self.alarms.push(Reverse(Alarm {
            at: until,
            client: client as u32,
            places: places as u32,
        }));
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::flags::Span;

    /// Three clients get their replies at once, but for the one that is `stalled`. Returns who sent
    /// at which millisecond.
    fn sends(workload: Workload, rate: Option<f64>, stalled: Option<usize>) -> Vec<(usize, u64)> {
        let timetable = Timetable::of_count(6, rate);
        let share = Share { thread: 0, threads: 1, all_clients: 3 };
        let (mut scheduler, mut sent) = (Scheduler::new(&workload, &timetable, share), Vec::new());
        for millis in 0..100 {
            let now = Moment::START + Duration::from_millis(millis);
            (0..3).filter(|&it| Some(it) != stalled).for_each(|client| scheduler.offer(client));
            while let Some(client) = scheduler.next_client(now) {
                if scheduler.take(client, 0, now).is_some() {
                    sent.push((client, millis));
                    workload.think.inspect(|think| scheduler.think(client, now, think.least));
                }
            }
        }
        assert_eq!(scheduler.is_finished(Moment::START), sent.len() == 6);
        sent
    }

    #[test]
    fn each_client_has_its_own_times_and_nobody_takes_those_of_a_stalled_one() {
        let all = sends(Workload::of_filler(3), Some(100.0), None);
        assert_eq!(all, [(0, 0), (1, 10), (2, 20), (0, 30), (1, 40), (2, 50)]);
        let without_one = sends(Workload::of_filler(3), Some(100.0), Some(1));
        assert_eq!(without_one, [(0, 0), (2, 20), (0, 30), (2, 50)]);
    }

    #[test]
    fn with_any_free_client_the_others_take_the_requests_of_a_stalled_one() {
        let workload = Workload { any_free_client: true, ..Workload::of_filler(3) };
        let sent = sends(workload, Some(100.0), Some(1));
        assert_eq!(sent, [(0, 0), (2, 10), (0, 20), (2, 30), (0, 40), (2, 50)]);
    }

    #[test]
    fn clients_that_think_start_spread_over_one_pause() {
        let pause = Duration::from_millis(30);
        let workload =
            Workload { think: Some(Span { least: pause, most: pause }), ..Workload::of_filler(3) };
        assert_eq!(
            sends(workload, None, None),
            [(0, 0), (1, 10), (2, 20), (0, 30), (1, 40), (2, 50)]
        );
    }
}
