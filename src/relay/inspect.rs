//! What the simulation may see of the relay's insides.

use super::Relay;
pub use super::idle::LINGER;
pub use super::peer_socket::BACKLOG_BYTES_MAX;
use super::phase::Phase;
pub use super::pool::{ConnectionId, UpstreamPool};
pub use super::side::Side;

impl Relay {
    pub(crate) fn pools(&self) -> impl Iterator<Item = &UpstreamPool> {
        self.worker.pools.iter()
    }

    /// For a relay with one listener.
    pub(crate) fn assert_matching_is_counted(&self) {
        let phases = self.connections.iter().map(|(_, connection)| &connection.phase);
        let matching = phases.filter(|phase| matches!(phase, Phase::Matching(_))).count();
        assert_eq!(self.worker.matching, [matching], "the places of those being matched");
        assert!(matching <= self.worker.settings.routing.listeners[0].matching_max);
    }

    /// It uses up the connection limit, so it can be called only once.
    pub(crate) fn assert_holds_no_connection(&self, connections_max: usize) {
        let held = (self.connections.len(), self.timers.earliest());
        assert_eq!(held, (0, None), "slots or timers are held");
        if self.is_drained() {
            // It takes no further survey.
            self.admission.change_evictable(self.evictable.len(), 0);
        }
        let places = (0..=connections_max).filter(|_| self.admission.try_enter()).count();
        assert_eq!(places, connections_max, "the places under the connection limit");
    }
}
