//! From the configuration to the routing that the threads share, at the start and on a reload.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use super::error::Error;
use super::listeners::Ports;
use super::loops;
use crate::config::{Address, RoutingConfig, ServerAddress, UpstreamConfig};
use crate::control;
use crate::io::Location;
use crate::relay::routing::{Listener, RouteCounter, Routing};
use crate::relay::{Balance, Payload, Policy, Server, Upstream};

/// Builds a [`Routing`] from a configuration. It holds what no reload can change.
#[derive(Debug)]
pub struct RoutingBuilder {
    workers: usize,
    /// As each listener was configured, and where it was bound.
    addresses: Vec<Address>,
    bound: Vec<Location>,
    own_http: Arc<Upstream>,
    demo_server: Option<SocketAddr>,
}

impl RoutingBuilder {
    pub fn new(
        configured: &RoutingConfig,
        ports: &Ports,
        workers: usize,
        demo_server: Option<SocketAddr>,
    ) -> Self {
        let http = Server::new("http".into(), None, vec![ports.http_address.into()], workers);
        let policy = Policy {
            payload: Payload::Tcp,
            send_proxy: None,
            balance: Balance::RoundRobin,
            connect_timeout: Duration::from_secs(5),
            health_interval: None,
            resolve_interval: None,
            pool: None,
        };
        Self {
            workers,
            addresses: configured.listeners.iter().map(|it| it.listen.address.clone()).collect(),
            bound: ports.bound.clone(),
            own_http: Arc::new(Upstream::new("http".into(), vec![Arc::new(http)], policy, None)),
            demo_server,
        }
    }

    /// It looks new names up, which may block. What the `earlier` routing has under the same name is
    /// kept with its counts: routes, servers, and upstreams that have not changed, with their pools.
    pub fn build(
        &self,
        configured: &RoutingConfig,
        earlier: Option<&Routing>,
    ) -> Result<Routing, Error> {
        let listeners = self.in_bound_order(configured)?;
        let mut wanted = configured.upstreams.clone();
        if let Some(address) = self.demo_server {
            wanted[0].servers = vec![Address::Literal(address).into()];
        }
        let known = earlier.map_or(&[][..], |routing| &routing.upstreams);
        let upstreams = wanted.iter().map(|config| self.upstream(config, known));
        let upstreams = upstreams.collect::<Result<Vec<_>, _>>()?;
        let inbound_listeners = loops::inbound_listeners(&listeners, &self.bound, &upstreams);
        for ((config, upstream), inbound_listeners) in
            wanted.iter().zip(&upstreams).zip(inbound_listeners)
        {
            check_and_follow_servers(config, upstream, inbound_listeners, known)?;
        }
        let route_counters = configured.route_names.iter().map(|name| {
            let kept = earlier
                .and_then(|routing| routing.route_counters.iter().find(|it| it.name == *name));
            kept.cloned().unwrap_or_else(|| Arc::new(RouteCounter::new(name.clone())))
        });
        Ok(Routing {
            listeners,
            upstreams,
            own_http: Arc::clone(&self.own_http),
            route_counters: route_counters.collect(),
        })
    }

    fn in_bound_order(&self, configured: &RoutingConfig) -> Result<Vec<Listener>, Error> {
        let mut left: Vec<_> = configured.listeners.iter().collect();
        let mut take = |address: &Address| {
            let index = left.iter().position(|it| it.listen.address == *address);
            let index = index.ok_or_else(|| Error::ListenersChanged(address.clone()))?;
            Ok(left.remove(index).routing.clone())
        };
        let listeners = self.addresses.iter().map(&mut take).collect::<Result<_, Error>>()?;
        left.first()
            .map_or(Ok(listeners), |new| Err(Error::ListenersChanged(new.listen.address.clone())))
    }

    /// An upstream with TLS is made anew, since its CA file may have changed.
    fn upstream(
        &self,
        config: &UpstreamConfig,
        known: &[Arc<Upstream>],
    ) -> Result<Arc<Upstream>, Error> {
        let UpstreamConfig { name, policy, connector, .. } = config.clone();
        let earlier = known.iter().find(|upstream| upstream.name == name);
        let has_same_lookups =
            earlier.is_some_and(|it| it.policy.resolve_interval == policy.resolve_interval);
        let server = |wanted: &ServerAddress| {
            let name = wanted.to_string();
            match earlier.and_then(|it| it.servers.iter().find(|it| it.name == name)) {
                Some(kept) if has_same_lookups || !wanted.address.needs_lookup() => {
                    Ok(Arc::clone(kept))
                }
                // Its lookups would go on at the interval that it was made with.
                Some(replaced) => Ok(Arc::new(replaced.successor())),
                None => match wanted.address.locations() {
                    Ok(found) => Ok(Arc::new(Server::new(
                        name,
                        wanted.tls_name.clone(),
                        found,
                        self.workers,
                    ))),
                    Err(error) => Err(Error::Resolve(config.origin.clone(), name, error)),
                },
            }
        };
        let servers = config.servers.iter().map(server).collect::<Result<Vec<_>, Error>>()?;
        let is_unchanged = |earlier: &&Arc<Upstream>| {
            let has_same_servers =
                earlier.servers.iter().map(Arc::as_ptr).eq(servers.iter().map(Arc::as_ptr));
            has_same_servers && earlier.policy == policy && connector.is_none()
        };
        Ok(match earlier.filter(is_unchanged) {
            Some(unchanged) => Arc::clone(unchanged),
            None => Arc::new(Upstream::new(name, servers, policy, connector)),
        })
    }
}

/// Refuses a server that is one of the upstream's own `inbound_listeners`, and has each new server's name
/// looked up again for as long as that server is in use.
fn check_and_follow_servers(
    config: &UpstreamConfig,
    upstream: &Upstream,
    inbound_listeners: Vec<Location>,
    known: &[Arc<Upstream>],
) -> Result<(), Error> {
    for (ServerAddress { address, .. }, server) in config.servers.iter().zip(&upstream.servers) {
        if loops::any_leads_back(&server.addresses(), &inbound_listeners) {
            return Err(Error::Loop(config.origin.clone(), server.name.clone()));
        }
        let is_new = !known.iter().flat_map(|it| &it.servers).any(|it| Arc::ptr_eq(it, server));
        if let Some(interval) =
            config.policy.resolve_interval.filter(|_| is_new && address.needs_lookup())
        {
            let (address, inbound_listeners) = (address.clone(), inbound_listeners.clone());
            control::follow_name(server, interval, move || look_up(&address, &inbound_listeners))?;
        }
    }
    Ok(())
}

fn look_up(address: &Address, inbound_listeners: &[Location]) -> std::io::Result<Vec<Location>> {
    let found = address.locations()?;
    if loops::any_leads_back(&found, inbound_listeners) {
        return Err(std::io::Error::other("it now leads to the proxy's own listening address"));
    }
    Ok(found)
}
