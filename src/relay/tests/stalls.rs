//! A worker that is told only after a deadline of what came before it.

use super::*;

impl RelayRig {
    /// The worker is stopped for an hour, just as probes and reviews come due. It wakes from an
    /// interrupted wait, and its next turn does not tell of everything.
    pub(super) fn stall(&mut self) {
        self.now = self.now + Duration::from_millis(2500);
        self.relay.handle_time(&mut self.driver, self.now);
        self.now = self.now + Duration::from_secs(3600);
        for is_busy in [false, true] {
            self.driver.is_busy = is_busy;
            self.relay.handle_time(&mut self.driver, self.now);
        }
        self.driver.is_busy = false;
    }
}

fn idle_after_30_s() -> RelayRig {
    RelayRig::connected(Settings { idle_timeout: Some(Duration::from_secs(30)), ..settings() })
}

#[test]
fn a_connect_that_is_told_late_has_not_timed_out() {
    let mut rig = RelayRig::new(settings());
    rig.accept();
    rig.stall();
    rig.event(SERVER, CONNECTED);
    rig.pass(CLIENT, "REQ 1\n");
}

#[test]
fn a_timeout_that_comes_late_leaves_the_next_address_its_share() {
    let mut rig = RelayRig::new(settings_for(&[&[1, 2]], policy()));
    rig.accept();
    rig.stall();
    rig.wait_ms(2999);
    assert_eq!(rig.dialled_ports(), [1, 2]);
    rig.assert_open();
    rig.wait_ms(1);
    rig.assert_closed(CloseReason::ConnectTimeout);
}

#[test]
fn a_retry_does_not_wait_for_a_busy_worker_to_rest() {
    let shared = Policy { pool: Some(pool::by_seq(1)), ..policy() };
    for policy in [policy(), shared] {
        let is_pooled = policy.pool.is_some();
        let mut rig = RelayRig::new(settings_for(&[&[1]], policy));
        rig.driver.is_busy = true;
        rig.accept();
        if is_pooled {
            rig.receive(CLIENT, "REQ 1\n");
        }
        rig.event(SERVER, SocketEvent::ConnectFailed(Errno::MFILE));
        rig.now = rig.now + Duration::from_millis(10);
        rig.relay.handle_time(&mut rig.driver, rig.now);
        assert_eq!(rig.dialled_ports(), [1, 1]);
    }
}

#[test]
fn a_probe_after_a_stall_does_not_take_a_connection_for_idle() {
    let mut rig = idle_after_30_s();
    rig.stall();
    rig.pass(CLIENT, "REQ 1\n");
    rig.wait_ms(29_999);
    rig.assert_open();
}

#[test]
fn a_worker_that_never_rests_is_at_most_200_ms_late() {
    let mut rig = idle_after_30_s();
    rig.driver.is_busy = true;
    for millis in (0..=30_200).step_by(5) {
        rig.now = Moment::START + Duration::from_millis(millis);
        rig.relay.handle_time(&mut rig.driver, rig.now);
        assert!(millis >= 30_000 || !rig.socket(CLIENT).is_closed);
    }
    rig.assert_closed(CloseReason::IdleTimeout);
}
