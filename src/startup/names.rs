//! The addresses that DNS has given for the servers' names.

use std::collections::HashMap;
use std::net::SocketAddr;

use crate::config::{Address, RoutingConfig};

/// For each name, its addresses in order, or why it has never resolved.
#[derive(Clone, Debug, Default)]
pub struct Names(HashMap<String, Result<Vec<SocketAddr>, String>>);

impl Names {
    /// The names that `configured` uses. It looks up those that have no address here, which may block.
    pub fn for_config(&self, configured: &RoutingConfig) -> Self {
        let servers = configured.upstreams.iter().flat_map(|upstream| &upstream.servers);
        let mut names = HashMap::new();
        for address in servers.map(|server| &server.address).filter(|it| it.needs_lookup()) {
            names.entry(address.to_string()).or_insert_with_key(|name| match self.0.get(name) {
                Some(Ok(known)) => Ok(known.clone()),
                _ => look_up(address),
            });
        }
        Self(names)
    }

    /// `None` if no server has this name.
    pub fn get(&self, name: &str) -> Option<&Result<Vec<SocketAddr>, String>> {
        self.0.get(name)
    }

    pub fn with(&self, name: &str, addresses: Vec<SocketAddr>) -> Self {
        let mut names = self.clone();
        names.0.insert(name.into(), Ok(addresses));
        names
    }

    /// How many servers `address` stands for.
    pub fn server_count(&self, address: &Address) -> usize {
        self.get(&address.to_string()).and_then(|found| found.as_ref().ok()).map_or(1, Vec::len)
    }
}

/// Name servers shuffle their answers, so these are sorted. There is at least one.
pub fn look_up(address: &Address) -> Result<Vec<SocketAddr>, String> {
    let mut found = address.to_connect_to().map_err(|error| error.to_string())?;
    found.sort();
    found.dedup();
    Ok(found)
}
