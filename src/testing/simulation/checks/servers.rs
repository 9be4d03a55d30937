//! A server is blamed only for what it did, and gets nothing new once it is out of service.

use std::time::Duration;

use crate::relay::Server;
use crate::testing::network::{Socket, Stamp};
use crate::testing::simulation::history::histories;
use crate::testing::simulation::world::World;
use crate::time::Moment;

/// How long the relay may take to see that a stalled server is back.
pub const SURVEY_PERIOD: Duration = Duration::from_millis(120);

/// Whenever nothing moves until a timer fires.
pub fn at_rest(world: &World) {
    if world.relay.is_drained() {
        return;
    }
    for (_, member) in world.scenario.settings.routing.members() {
        let is_wrong =
            member.health.is_stalled() && !may_be_stalled(member, world.network.now(), world);
        assert!(!is_wrong, "{} is called stalled, though it has sent bytes", member.label);
    }
}

pub fn at_end(world: &World) {
    for (_, member) in world.scenario.settings.routing.members() {
        let report = member.report("", Moment::START);
        let held = [report.clients_active, report.connections_active, report.requests_in_flight];
        assert_eq!(held, [0; 3], "the clients, connections and requests of {}", member.label);
    }
}

/// Whether the relay had no byte from `server` for a whole stall timeout, give or take a survey.
pub fn may_be_stalled(server: &Server, at: Moment, world: &World) -> bool {
    let timeout = world.scenario.settings.routing.upstreams[0].policy.stall_timeout;
    timeout.filter(|&timeout| Moment::START + timeout <= at).is_some_and(|timeout| {
        let recent = at - timeout..at - SURVEY_PERIOD;
        !sockets_of(server, world).any(|socket| {
            let mut stamps = socket.receipts.iter().map(|&(stamp, _)| stamp);
            stamps.any(|stamp| recent.contains(&stamp.at) && has_client(socket, stamp, world))
        })
    })
}

/// What a server sends after its dedicated client has been closed is dropped unseen.
fn has_client(server: &Socket, at: Stamp, world: &World) -> bool {
    world.scenario.conduct.is_some()
        || histories(world).iter().any(|history| {
            history.server.is_some_and(|it| std::ptr::eq(it.socket, server))
                && history.client.socket.closed.is_none_or(|closed| at < closed)
        })
}

pub fn is_socket_of(server: &Server, socket: &Socket) -> bool {
    socket.dialled.is_some_and(|address| server.addresses.contains(&address.into()))
}

fn sockets_of<'a>(server: &'a Server, world: &'a World) -> impl Iterator<Item = &'a Socket> {
    world.network.sockets.iter().filter(|socket| is_socket_of(server, socket))
}
