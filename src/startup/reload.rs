//! Replaces the routing, on SIGHUP and when a server's name has moved. Nothing changes until all of
//! the new routing has been built and checked.

use std::sync::{Arc, Mutex, MutexGuard};

use arc_swap::ArcSwap;
use tracing::info;

use super::capacity::Capacity;
use super::error::Error;
use super::names::{self, Names};
use super::routing::RoutingBuilder;
use crate::config::{ConfigSource, RoutingConfig};
use crate::control::Reconfigure;
use crate::relay::Admission;
use crate::relay::routing::Routing;

#[derive(Debug)]
pub struct Reloader {
    pub source: ConfigSource,
    pub builder: RoutingBuilder,
    pub capacity: Capacity,
    pub routing: Arc<ArcSwap<Routing>>,
    pub admission: Arc<Admission>,
    /// What the routing was built from. The lock is never held during a lookup.
    pub built_from: Mutex<(RoutingConfig, Names)>,
}

impl Reconfigure for Reloader {
    fn reload(&self) -> Result<String, String> {
        let configured = self.source.read_again()?;
        let known = self.lock().1.clone();
        let names = known.for_config(&configured);
        let mut built_from = self.lock();
        let names = names.updated_by(&built_from.1);
        self.install(&configured, &names).map_err(|error| error.to_string())?;
        *built_from = (configured, names);
        let file = self.source.file.as_ref();
        Ok(file.map_or("any certificates".into(), |file| file.display().to_string()))
    }

    fn look_up(&self, name: &str) -> Result<(), String> {
        let found = names::look_up(&name.parse().expect("it was printed from an address"));
        let (configured, names) = &mut *self.lock();
        let Some(known) = names.get(name).filter(|&known| known.is_err() || *known != found) else {
            return Ok(());
        };
        let explain = |cause: String| match known {
            Ok(_) => format!("cannot resolve {name} again, so its addresses stay: {cause}"),
            Err(_) => format!("cannot resolve {name}, and keeps trying: {cause}"),
        };
        let found = found.map_err(explain)?;
        let listed: Vec<_> = found.iter().map(ToString::to_string).collect();
        let moved = names.with(name, found);
        self.install(configured, &moved).map_err(|error| explain(error.to_string()))?;
        *names = moved;
        info!("the server {name} is now at {}", listed.join(", "));
        Ok(())
    }
}

impl Reloader {
    fn install(&self, configured: &RoutingConfig, names: &Names) -> Result<(), Error> {
        let connections_max = self.capacity.connections_for(configured, names)?;
        let routing = self.builder.build(configured, names, Some(&self.routing.load_full()))?;
        self.routing.store(Arc::new(routing));
        self.admission.set_limit(connections_max);
        Ok(())
    }

    fn lock(&self) -> MutexGuard<'_, (RoutingConfig, Names)> {
        self.built_from.lock().expect("a panic ends the process")
    }
}
