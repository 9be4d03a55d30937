//! Spreads clients evenly over the workers.
//!
//! The kernel picks a listener by a hash, which is even only for large numbers. So a worker that
//! accepts a client while it is well ahead of another hands the client over, before a byte is read.
//! The giver stays responsible until the client is collected: if the other worker does not come, or
//! a drain begins, the giver takes the client back.
//!
//! This file may import `io` and `time`.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicI64, AtomicU32};
use std::time::Duration;

use crate::io::{DetachedClient, Inbox, Waker};
use crate::time::Moment;

/// A worker may lead by this fraction of the least load. A smaller lead is not worth a wake-up.
const MARGIN_DIVISOR: u32 = 8;

/// A worker that leaves its inbox alone for this long is taken to have stalled.
const COLLECT_TIMEOUT: Duration = Duration::from_millis(250);

/// The value of `Mailbox::due_nanos` while the worker has nothing to collect.
const NOT_DUE: i64 = i64::MAX;

/// What the workers share in order to spread their clients.
#[derive(Debug)]
pub struct Spread {
    /// How many clients each worker has, with those in its inbox. They lie side by side, because
    /// each accept reads them all.
    loads: Box<[AtomicU32]>,
    mailboxes: Box<[Mailbox]>,
}

/// The way to one worker.
#[derive(Debug)]
#[repr(align(128))]
struct Mailbox {
    /// By when the worker has to look into its inbox. Only the worker clears it, so one that has
    /// stalled stays overdue until it runs again.
    due_nanos: AtomicI64,
    inbox: Inbox,
    waker: Arc<Waker>,
}

/// One worker's part in the [`Spread`].
#[derive(Debug)]
pub struct Spreader<'a> {
    spread: &'a Spread,
    index: usize,
    /// The part of this worker's load that is not in its inbox.
    held: u32,
    /// When to see whether the clients that it handed over were collected.
    review_at: Option<Moment>,
    is_draining: bool,
}

impl Spread {
    pub fn new(workers: usize) -> io::Result<Self> {
        let mailbox = |_| {
            let waker = Arc::new(Waker::new()?);
            Ok(Mailbox { due_nanos: NOT_DUE.into(), inbox: Inbox::default(), waker })
        };
        Ok(Self {
            loads: (0..workers).map(|_| 0.into()).collect(),
            mailboxes: (0..workers).map(mailbox).collect::<io::Result<_>>()?,
        })
    }

    /// The waker that this worker's driver has to watch.
    pub fn waker(&self, index: usize) -> Arc<Waker> {
        Arc::clone(&self.mailboxes[index].waker)
    }

    pub fn wake_all(&self) {
        self.mailboxes.iter().for_each(|mailbox| mailbox.waker.wake());
    }

    pub fn spreader(&self, index: usize) -> Spreader<'_> {
        Spreader { spread: self, index, held: 0, review_at: None, is_draining: false }
    }
}

impl Mailbox {
    fn due(&self) -> Option<Moment> {
        Some(self.due_nanos.load(SeqCst)).filter(|&nanos| nanos != NOT_DUE).map(Moment::from_nanos)
    }

    fn is_overdue(&self, now: Moment) -> bool {
        self.due().is_some_and(|due| due <= now)
    }
}

impl Spreader<'_> {
    /// Tells the other workers how many clients this one serves.
    #[inline]
    pub fn publish(&mut self, clients: usize) {
        let change = (clients as u32).wrapping_sub(self.held);
        if change != 0 {
            self.spread.loads[self.index].fetch_add(change, Relaxed);
            self.held = clients as u32;
        }
    }

    /// Adds a new client to the load of the worker that should serve it. Returns that worker if it
    /// is another one, and [`Self::hand_over`] must then follow.
    pub fn assign(&mut self, now: Moment) -> Option<usize> {
        // The exchange fails if the load has changed, so two workers never fill the same gap.
        let chosen = loop {
            let (worker, load) = self.choose(now);
            if self.spread.loads[worker].compare_exchange(load, load + 1, Relaxed, Relaxed).is_ok()
            {
                break worker;
            }
        };
        self.held += u32::from(chosen == self.index);
        (chosen != self.index).then_some(chosen)
    }

    /// Gives the client back if the worker's inbox is full. The caller then serves it.
    pub fn hand_over(
        &mut self,
        worker: usize,
        client: DetachedClient,
        now: Moment,
    ) -> Result<(), DetachedClient> {
        let Mailbox { due_nanos, inbox, waker } = &self.spread.mailboxes[worker];
        inbox.put(client).inspect_err(|_| self.take_load_from(worker))?;
        let due = now + COLLECT_TIMEOUT;
        // If a time is set already, the worker has been woken and has yet to look.
        if due_nanos.compare_exchange(NOT_DUE, due.as_nanos(), SeqCst, SeqCst).is_ok() {
            waker.wake();
        }
        self.review_at.get_or_insert(due);
        Ok(())
    }

    /// Passes to `serve` the clients that were handed to this worker, and those that a stalled one
    /// has left waiting. Call it in every turn.
    #[inline]
    pub fn collect(&mut self, now: Moment, mut serve: impl FnMut(DetachedClient)) {
        let own = &self.spread.mailboxes[self.index];
        if own.due().is_some() {
            // It is cleared first, so that a client that comes too late for this look sets it again.
            own.due_nanos.store(NOT_DUE, SeqCst);
            self.empty_inbox(self.index, &mut serve);
        }
        if self.review_at.take_if(|review_at| *review_at <= now).is_some() {
            self.review(now, &mut serve);
        }
    }

    /// Stops handing clients over, and passes to `serve` all that have yet to be collected, since
    /// their workers may have exited. Only the first call does anything.
    pub fn drain(&mut self, mut serve: impl FnMut(DetachedClient)) {
        if !std::mem::replace(&mut self.is_draining, true) {
            (0..self.spread.loads.len()).for_each(|worker| self.empty_inbox(worker, &mut serve));
        }
    }

    /// When [`Self::collect`] has to be called, even if nothing wakes this worker.
    pub fn deadline(&self) -> Option<Moment> {
        self.review_at
    }

    /// The worker that should serve the next client, and its load.
    fn choose(&self, now: Moment) -> (usize, u32) {
        let Spread { loads, mailboxes } = self.spread;
        let own_load = loads[self.index].load(Relaxed);
        let mut best = (self.index, own_load);
        if self.is_draining {
            return best;
        }
        // Each starts at its neighbour, so that ties do not all go to the same worker.
        for worker in (self.index + 1..loads.len()).chain(0..self.index) {
            let load = loads[worker].load(Relaxed);
            let is_well_behind = load + load / MARGIN_DIVISOR < own_load;
            if is_well_behind && load < best.1 && !mailboxes[worker].is_overdue(now) {
                best = (worker, load);
            }
        }
        best
    }

    #[cold]
    fn review(&mut self, now: Moment, serve: &mut impl FnMut(DetachedClient)) {
        for (worker, mailbox) in self.spread.mailboxes.iter().enumerate() {
            match mailbox.due() {
                Some(due) if due <= now => self.empty_inbox(worker, serve),
                Some(due) => self.review_at = Some(self.review_at.map_or(due, |it| it.min(due))),
                None => {}
            }
        }
    }

    fn empty_inbox(&mut self, worker: usize, serve: &mut impl FnMut(DetachedClient)) {
        for client in self.spread.mailboxes[worker].inbox.take_all() {
            self.take_load_from(worker);
            serve(client);
        }
    }

    /// Counts as this worker's own a client that was meant for the inbox of `worker`.
    fn take_load_from(&mut self, worker: usize) {
        self.held += 1;
        if worker != self.index {
            self.spread.loads[worker].fetch_sub(1, Relaxed);
            self.spread.loads[self.index].fetch_add(1, Relaxed);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::thread;

    use super::*;

    const NOW: Moment = Moment::START;

    /// Returns the worker that the client was handed to.
    fn accept(spreader: &mut Spreader, now: Moment) -> Option<usize> {
        let worker = spreader.assign(now)?;
        spreader.hand_over(worker, DetachedClient::unconnected(0), now).ok().map(|()| worker)
    }

    fn collected(spreader: &mut Spreader, now: Moment) -> usize {
        let mut count = 0;
        spreader.collect(now, |_| count += 1);
        count
    }

    fn loads(spread: &Spread) -> Vec<u32> {
        spread.loads.iter().map(|load| load.load(Relaxed)).collect()
    }

    #[test]
    fn a_few_clients_go_to_the_workers_with_the_fewest() {
        let spread = Spread::new(3).unwrap();
        let [mut first, mut second] = [0, 1].map(|index| spread.spreader(index));
        let places = [(); 6].map(|()| accept(&mut first, NOW));
        assert_eq!(places, [None, Some(1), Some(2), None, Some(1), Some(2)]);
        assert_eq!(collected(&mut second, NOW), 2);
        second.publish(0);
        assert_eq!(loads(&spread), [2, 0, 2]);
        assert_eq!([(); 3].map(|()| accept(&mut first, NOW)), [Some(1), Some(1), None]);
    }

    #[test]
    fn a_lead_of_an_eighth_is_let_be() {
        let spread = Spread::new(2).unwrap();
        let mut first = spread.spreader(0);
        spread.spreader(1).publish(800);
        first.publish(900);
        assert_eq!([(); 2].map(|()| accept(&mut first, NOW)), [None, Some(1)]);
    }

    #[test]
    fn workers_that_accept_at_the_same_time_end_up_level() {
        for _ in 0..200 {
            let spread = &Spread::new(4).unwrap();
            thread::scope(|scope| {
                for mut spreader in [0, 1].map(|index| spread.spreader(index)) {
                    scope.spawn(move || [(); 10].map(|()| accept(&mut spreader, NOW)));
                }
            });
            assert_eq!(loads(spread), [5; 4]);
        }
    }

    #[test]
    fn a_stalled_worker_loses_its_waiting_clients_and_gets_none_until_it_runs() {
        let spread = Spread::new(2).unwrap();
        let [mut first, mut second] = [0, 1].map(|index| spread.spreader(index));
        first.publish(5);
        assert_eq!(accept(&mut first, NOW), Some(1));
        let due = first.deadline().unwrap();
        assert_eq!(collected(&mut first, due - Duration::from_nanos(1)), 0);
        assert_eq!((collected(&mut first, due), first.deadline()), (1, None));
        assert_eq!((accept(&mut first, due), loads(&spread)), (None, vec![7, 0]));
        assert_eq!(collected(&mut second, due), 0);
        assert_eq!(accept(&mut first, due), Some(1));
    }

    #[test]
    fn a_client_that_is_handed_over_just_before_a_review_gets_another() {
        let spread = Spread::new(2).unwrap();
        let [mut first, mut second] = [0, 1].map(|index| spread.spreader(index));
        first.publish(5);
        accept(&mut first, NOW);
        assert_eq!(collected(&mut second, NOW), 1);
        let later = NOW + COLLECT_TIMEOUT / 2;
        accept(&mut first, later);
        assert_eq!(collected(&mut first, NOW + COLLECT_TIMEOUT), 0);
        assert_eq!(first.deadline(), Some(later + COLLECT_TIMEOUT));
        assert_eq!(collected(&mut first, later + COLLECT_TIMEOUT), 1);
    }

    #[test]
    fn a_client_that_finds_the_inbox_full_stays() {
        let spread = Spread::new(2).unwrap();
        let mut first = spread.spreader(0);
        first.publish(1000);
        assert_eq!((0..70).filter_map(|_| accept(&mut first, NOW)).count(), Inbox::CLIENTS_MAX);
        assert_eq!(loads(&spread), [1006, 64]);
    }

    #[test]
    fn a_drain_takes_back_what_was_handed_to_a_worker_that_has_exited() {
        let spread = Spread::new(2).unwrap();
        let mut first = spread.spreader(0);
        spread.spreader(1).drain(|_| panic!("it has no client"));
        first.publish(5);
        assert_eq!(accept(&mut first, NOW), Some(1));
        let mut taken_back = 0;
        first.drain(|_| taken_back += 1);
        assert_eq!((taken_back, accept(&mut first, NOW), loads(&spread)), (1, None, vec![7, 0]));
    }
}
