//! SIGHUP. Nothing changes until all of the new configuration has been read and checked.

use std::sync::Arc;

use arc_swap::ArcSwap;

use super::capacity::Capacity;
use super::routing::RoutingBuilder;
use crate::config::ConfigSource;
use crate::relay::Admission;
use crate::relay::routing::Routing;

#[derive(Debug)]
pub struct Reloader {
    pub source: ConfigSource,
    pub builder: RoutingBuilder,
    pub capacity: Capacity,
    pub routing: Arc<ArcSwap<Routing>>,
    pub admission: Arc<Admission>,
}

impl Reloader {
    /// It blocks. Returns what was read, or why it was refused.
    pub fn reload(&self) -> Result<String, String> {
        let configured = self.source.read_again()?;
        let connections_max =
            self.capacity.connections_for(&configured).map_err(|it| it.to_string())?;
        let routing = self.builder.build(&configured, Some(&self.routing.load_full()));
        self.routing.store(Arc::new(routing.map_err(|it| it.to_string())?));
        self.admission.set_limit(connections_max);
        Ok(self
            .source
            .file
            .as_ref()
            .map_or("any certificates".into(), |it| it.display().to_string()))
    }
}
