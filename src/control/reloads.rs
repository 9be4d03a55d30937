//! Runs the reloads, one at a time and off this thread, and keeps the health checks in step.

use std::rc::Rc;
use std::sync::Arc;
use std::thread;

use tokio::sync::{Notify, oneshot};
use tracing::{info, warn};

use super::health_checks;
use super::state::ControlState;

/// A function that reloads the configuration, and may block. It returns what was read, or why the
/// old settings stay.
pub type Reload = Arc<dyn Fn() -> Result<String, String> + Send + Sync>;

/// Requests that come during a reload are served by one more.
pub async fn serve(reload: Reload, requests: Rc<Notify>, stats: ControlState) {
    let mut _checks = health_checks::start(&stats.routing.load().upstreams, stats.clock);
    loop {
        requests.notified().await;
        let earlier = stats.routing.load_full();
        let outcome = on_own_thread(Arc::clone(&reload)).await;
        stats.aggregator.borrow_mut().record_reload(outcome.is_ok());
        match outcome {
            Ok(what) => {
                let upstreams = &stats.routing.load().upstreams;
                _checks = health_checks::start(upstreams, stats.clock);
                health_checks::release_unchecked(&earlier.upstreams, upstreams);
                info!("SIGHUP: reloaded {what}");
            }
            Err(cause) => warn!("SIGHUP: the old settings stay: {cause}"),
        }
    }
}

/// Unlike the runtime's blocking pool, this thread does not hold up an exit when it is stuck.
async fn on_own_thread(reload: Reload) -> Result<String, String> {
    let (sender, outcome) = oneshot::channel();
    let thread = thread::Builder::new().name("reload".into()).spawn(move || sender.send(reload()));
    thread.map_err(|error| format!("cannot start a thread: {error}"))?;
    outcome.await.expect("a panic ends the process")
}
