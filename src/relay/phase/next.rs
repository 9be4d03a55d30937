//! What a phase returns. It describes the next phase, so that no phase has to import another.

use std::sync::Arc;

use crate::io::SocketId;
use crate::relay::peer_socket::PeerSocket;
use crate::relay::routing::ClientInfo;
use crate::relay::side::Side;
use crate::relay::upstream::{Lease, Payload, ServerSearch, Upstream};
use crate::stats::CloseReason;

/// What becomes of a connection after an event. A phase that ends has closed every socket that it
/// does not hand on.
#[must_use]
pub enum Next {
    Stay,
    Enter(Transition),
    Closed(CloseReason),
}

/// The phase to enter, with all that it starts from.
pub enum Transition {
    /// `Pooled` if the upstream has a pool, and otherwise `Connecting`.
    Upstream(Handover),
    Builtin {
        client: SocketId,
        service: BuiltinService,
    },
    Relaying {
        client: SocketId,
        server: PeerSocket,
        lease: Lease,
        payload: Payload,
    },
    Closing {
        side: Side,
        survivor: PeerSocket,
        reason: CloseReason,
    },
}

/// A paused client, on its way to an upstream.
#[derive(Debug)]
pub struct Handover {
    pub client: SocketId,
    pub upstream: Arc<Upstream>,
    pub search: ServerSearch,
    /// A PROXY header for the server, or nothing.
    pub preamble: Box<[u8]>,
}

/// What the proxy does with the bytes of a client that it serves by itself.
#[derive(Clone, Copy, Debug)]
pub enum BuiltinService {
    Echo,
    Discard,
}

impl Handover {
    /// `info` may be left out if the upstream's policy has no use for the client's address.
    pub fn new(client: SocketId, upstream: Arc<Upstream>, info: Option<&ClientInfo>) -> Self {
        let source = info.and_then(ClientInfo::endpoints).map(|it| it.source.ip());
        let header = info.zip(upstream.policy.send_proxy);
        let header = header.map(|(info, version)| info.proxy_header_for_server(version));
        let preamble = header.unwrap_or_default().into();
        Self { client, upstream, search: ServerSearch::new(source), preamble }
    }
}
