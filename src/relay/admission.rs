//! The limit on open connections.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

/// The one thing that workers share and write, twice per connection. The kernel spreads clients by
/// a hash, so with a share of the limit for each, one would refuse clients while others had room.
#[derive(Debug)]
#[repr(align(128))]
pub struct Admission {
    places_left: AtomicUsize,
}

impl Admission {
    pub fn new(connections_max: usize) -> Self {
        Self { places_left: AtomicUsize::new(connections_max) }
    }

    pub(super) fn try_enter(&self) -> bool {
        self.places_left.fetch_update(Relaxed, Relaxed, |places| places.checked_sub(1)).is_ok()
    }

    pub(super) fn leave(&self) {
        self.places_left.fetch_add(1, Relaxed);
    }
}
