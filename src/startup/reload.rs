//! SIGHUP. Nothing changes until all of the new configuration has been read and checked.

use std::sync::Arc;

use arc_swap::ArcSwap;

use super::capacity::Capacity;
use super::router::Router;
use crate::config::Source;
use crate::relay::Admission;
use crate::relay::routing::Routing;

#[derive(Debug)]
pub struct Reloader {
    pub source: Source,
    pub router: Router,
    pub capacity: Capacity,
    pub routing: Arc<ArcSwap<Routing>>,
    pub admission: Arc<Admission>,
}

impl Reloader {
    /// It blocks. Returns what was read, or why it was refused.
    pub fn reload(&self) -> Result<String, String> {
        let paths = self.source.read_again()?;
        let connections_max = self.capacity.connections_for(&paths).map_err(|it| it.to_string())?;
        let routing = self.router.build(&paths, Some(&self.routing.load_full()));
        self.routing.store(Arc::new(routing.map_err(|it| it.to_string())?));
        self.admission.set_limit(connections_max);
        Ok(self
            .source
            .file
            .as_ref()
            .map_or("any certificates".into(), |it| it.display().to_string()))
    }
}
