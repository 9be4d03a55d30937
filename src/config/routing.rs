//! The part of the configuration that a reload can change.

use super::listener::ListenerConfig;
use super::upstream::UpstreamConfig;

/// The listeners with their routes, and the upstreams that those lead to.
#[derive(Clone, Debug)]
pub struct RoutingConfig {
    /// Never empty.
    pub listeners: Vec<ListenerConfig>,
    /// By the routes' numbers. All are different.
    pub route_names: Vec<String>,
    pub upstreams: Vec<UpstreamConfig>,
}
