//! Servers that close a shared connection before its first reply.

use super::*;

const TRIAL_MS: u64 = 100;

impl RelayRig {
    /// The latest connect succeeds, and the server closes it after so long.
    fn hang_up_after_ms(&mut self, millis: u64) {
        let shared = self.answer_dial(CONNECTED);
        self.wait_ms(millis);
        self.happen(shared, SocketEvent::Ended);
    }
}

#[test]
fn a_server_that_accepts_and_closes_is_taken_out_at_the_cost_of_one_request() {
    let (mut rig, [a]) = RelayRig::with_clients(pooled(&[&[1], &[2]], by_seq(1)));
    rig.say(a, "REQ 1\n");
    rig.hang_up_after_ms(1);
    rig.say(a, "REQ 2\n");
    rig.hang_up_after_ms(1);
    let shared = rig.answer_dial(CONNECTED);
    rig.expect(shared, "REQ 2\n");
    rig.expect(a, "NAK 1 PROXY_CONNECTION_LOST\n");
    assert_eq!(rig.dialled_ports(), [1, 1, 2]);
    assert_eq!(rig.states(), [ServerState::Down, ServerState::Up]);
}

#[test]
fn its_back_off_doubles_and_only_a_reply_brings_it_back() {
    let (mut rig, [a]) = RelayRig::with_clients(pooled(&[&[1]], by_seq(1)));
    rig.say(a, "REQ 1\n");
    rig.hang_up_after_ms(0);
    for back_off_ms in [1000, 1000, 2000, 4000] {
        rig.say(a, "REQ 1\n");
        rig.hang_up_after_ms(0);
        rig.wait_ms(back_off_ms - 1);
        assert_eq!(rig.states(), [ServerState::Down]);
        rig.wait_ms(1);
    }
    rig.say(a, "REQ 2\n");
    let shared = rig.answer_dial(CONNECTED);
    rig.wait_ms(TRIAL_MS);
    rig.expect(shared, "REQ 2\n");
    assert_eq!(rig.states(), [ServerState::Retrying]);
    rig.say(shared, "ACK 2\n");
    assert_eq!(rig.states(), [ServerState::Up]);
}

#[test]
fn a_server_that_closes_every_second_connection_goes_on_with_the_first() {
    let (mut rig, [a, b, c], shared) = RelayRig::sharing(by_seq(2));
    rig.say(a, "REQ 1\n");
    rig.say(b, "REQ 9 lost\n");
    rig.hang_up_after_ms(1);
    rig.say(b, "REQ 2\n");
    assert_eq!(rig.dialled_ports().len(), 2);
    rig.wait_ms(2000);
    rig.say(c, "REQ 3\n");
    rig.hang_up_after_ms(1);
    rig.expect(shared, &lines("REQ", 1..=3));
    assert_eq!((rig.stats()[Count::LostRequests], rig.states()), (1, vec![ServerState::Up]));
}

#[test]
fn lines_that_make_servers_hang_up_never_take_the_last_one_out() {
    let (mut rig, [a]) = RelayRig::with_clients(pooled(&[&[1], &[2]], by_seq(1)));
    for line in 1..=10 {
        rig.say(a, "REQ 1 poison\n");
        rig.hang_up_after_ms(TRIAL_MS);
        rig.expect(a, "NAK 1 PROXY_CONNECTION_LOST\n");
        let up = rig.states().into_iter().filter(|&state| state == ServerState::Up).count();
        assert_eq!(up, if line < 3 { 2 } else { 1 });
    }
}
