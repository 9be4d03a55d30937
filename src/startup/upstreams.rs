//! From an upstream's configuration to the value that the threads share.

use std::sync::Arc;

use super::Error;
use super::ports::{Ports, leads_back};
use crate::config::{self, Address};
use crate::control;
use crate::io::Location;
use crate::relay::{Server, Upstream};

/// Looks every name up, which may block.
pub fn resolve(config: &config::Upstream, workers: usize) -> Result<Arc<Upstream>, Error> {
    let servers = config.servers.iter().map(|address| {
        let found = address.locations().map_err(|error| Error::Resolve(address.clone(), error))?;
        Ok(Arc::new(Server::new(address.to_string(), found, workers)))
    });
    let servers = servers.collect::<Result<_, Error>>()?;
    Ok(Arc::new(Upstream::new(config.name.clone(), servers, config.policy.clone())))
}

pub fn refuse_loops(upstream: &Upstream, listener: &Location) -> Result<(), Error> {
    let mut servers = upstream.servers.iter();
    match servers.find(|server| any_leads_back(&server.addresses(), listener)) {
        Some(server) => Err(Error::Loop(server.name.clone())),
        None => Ok(()),
    }
}

/// Has each name looked up again, for as long as its server is in use.
pub fn follow_names(
    config: &config::Upstream,
    upstream: &Upstream,
    ports: &Ports,
) -> Result<(), Error> {
    let Some(interval) = config.policy.resolve_interval else { return Ok(()) };
    for (address, server) in config.servers.iter().zip(&upstream.servers) {
        if address.needs_lookup() {
            let (address, listener) = (address.clone(), ports.listen_address.clone());
            control::follow_name(server, interval, move || look_up(&address, &listener))?;
        }
    }
    Ok(())
}

fn look_up(address: &Address, listener: &Location) -> std::io::Result<Vec<Location>> {
    let found = address.locations()?;
    if any_leads_back(&found, listener) {
        return Err(std::io::Error::other("it now leads to the proxy's own listening address"));
    }
    Ok(found)
}

fn any_leads_back(addresses: &[Location], listener: &Location) -> bool {
    addresses.iter().any(|address| match (address, listener) {
        (Location::Tcp(server), Location::Tcp(listener)) => leads_back(*server, *listener),
        (Location::Unix(server), Location::Unix(listener)) => {
            server.canonicalize().is_ok_and(|it| listener.canonicalize().is_ok_and(|own| own == it))
        }
        _ => false,
    })
}
