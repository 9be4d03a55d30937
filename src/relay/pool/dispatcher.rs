//! Which server's pool a request goes to.

use std::sync::Arc;

use super::client::PooledClients;
use super::connection::PooledRequest;
use super::context::PoolContext;
use super::ids::ClientId;
use super::server_pool::{ServerPool, Submitted};
use crate::layers::Layering;
use crate::relay::upstream::Upstream;

/// Holds a pool for each server of one upstream, and chooses among them.
#[derive(Debug)]
pub struct Dispatcher {
    pub(super) upstream: Arc<Upstream>,
    pub(super) servers: Vec<ServerPool>,
}

impl Dispatcher {
    /// `pool` is the place of this upstream's pool among the worker's.
    pub(super) fn new(upstream: Arc<Upstream>, pool: usize) -> Self {
        let servers = (0..upstream.servers.len()).map(|it| ServerPool::new(&upstream, pool, it));
        Self { servers: servers.collect(), upstream }
    }

    /// `None` if every server that was worth trying has failed this client.
    #[inline]
    pub(super) fn submit(
        &mut self,
        cx: &mut PoolContext<impl Layering>,
        request: PooledRequest,
    ) -> Option<Submitted> {
        let server = self.server_for(cx, request.client)?;
        Some(self.servers[server].submit(cx, request))
    }

    /// For a client with no request to send: it leaves the wait queue, and forgets which servers
    /// have failed it.
    pub(super) fn withdraw(&mut self, clients: &mut PooledClients, id: ClientId) {
        clients[id].search.restart();
        if let Some((server, _)) = clients[id].server {
            self.servers[server].withdraw(clients, id);
        }
    }

    /// A client keeps its server until that is down, and moves only between requests.
    #[inline]
    fn server_for<D>(&self, cx: &mut PoolContext<D>, id: ClientId) -> Option<usize> {
        let (upstream, client) = (&self.upstream, &mut cx.pool.clients[id]);
        if let Some((server, _)) = client.server
            && (upstream.servers[server].health.is_up()
                || client.has_open_request()
                || (self.servers[server].has_connections() && !upstream.has_usable_server(cx.now)))
        {
            return Some(server);
        }
        client.server = None;
        let server = client.search.next(upstream, cx.now)?;
        client.last_server = Some(server as u16);
        client.server = Some((server, upstream.servers[server].lease(cx.pool.worker)));
        Some(server)
    }
}
