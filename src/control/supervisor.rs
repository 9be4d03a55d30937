//! Tells systemd how the proxy is doing. Without `NOTIFY_SOCKET` nothing is sent.

use sd_notify::NotifyState;
use tracing::warn;

pub fn notify(state: NotifyState<'_>) {
    if let Err(error) = sd_notify::notify(std::slice::from_ref(&state)) {
        warn!("cannot send {state} to NOTIFY_SOCKET: {error}");
    }
}
