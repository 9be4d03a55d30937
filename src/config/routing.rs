//! The part of the configuration that a reload can change.

use super::listener::Listener;
use super::upstream::Upstream;

/// The listeners with their routes, and the upstreams that those lead to.
#[derive(Debug)]
pub struct RoutingConfig {
    /// Never empty.
    pub listeners: Vec<Listener>,
    /// By the routes' numbers. All are different.
    pub route_names: Vec<String>,
    pub upstreams: Vec<Upstream>,
}
