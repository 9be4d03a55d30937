//! The requests in flight on one shared connection, and which of them a reply answers.

use std::collections::VecDeque;
use std::collections::hash_map::Entry;

use foldhash::HashMap;

use super::ids::ClientId;
use crate::time::Moment;
use crate::wire::{Kind, Line};

/// A request that a connection has taken, until its reply comes.
#[derive(Clone, Copy, Debug)]
pub struct InFlightRequest {
    pub seq: i64,
    /// Who asked, or `None` once it has timed out. The entry stays, since its reply may still come.
    pub client: Option<ClientId>,
    /// Counts up with each request that the connection takes.
    pub number: u64,
    /// The turn in which it was queued for the server.
    pub turn: u64,
    pub read_at: Moment,
    pub sent_at: Moment,
    pub deadline: Moment,
}

/// The requests in flight, stored in the way that replies are matched with them.
#[derive(Debug)]
pub enum InFlight {
    /// Oldest first.
    InOrder(VecDeque<InFlightRequest>),
    /// Clients choose the keys, so the hash has a random seed.
    BySeq(HashMap<i64, InFlightRequest>),
}

impl InFlight {
    pub fn new(is_in_order: bool) -> Self {
        if is_in_order { Self::InOrder(VecDeque::new()) } else { Self::BySeq(HashMap::default()) }
    }

    #[inline]
    pub fn len(&self) -> usize {
        match self {
            Self::InOrder(requests) => requests.len(),
            Self::BySeq(requests) => requests.len(),
        }
    }

    /// Whether the reply to a request with this Seq could be told from the others.
    #[inline]
    pub fn admits(&self, seq: i64) -> bool {
        match self {
            Self::InOrder(_) => true,
            Self::BySeq(requests) => !requests.contains_key(&seq),
        }
    }

    #[inline]
    pub fn push(&mut self, request: InFlightRequest) {
        match self {
            Self::InOrder(requests) => requests.push_back(request),
            Self::BySeq(requests) => _ = requests.insert(request.seq, request),
        }
    }

    /// Takes the request that `line` answers, whose first byte was read in `turn`. That cannot be a
    /// request which had not been queued by then: the line would be a repeat, meant for an earlier
    /// one. When a queued request really leaves is not known, so a later repeat passes for its reply.
    ///
    /// `NAK 0` is how a server answers what it cannot decode, so it may be meant for any request.
    #[inline]
    pub fn take(&mut self, line: Line, turn: u64) -> Option<InFlightRequest> {
        let Line::Message { kind: kind @ (Kind::Ack | Kind::Nak), seq: Some(seq) } = line else {
            return None;
        };
        let is_for_any = (kind, seq) == (Kind::Nak, 0);
        match self {
            Self::InOrder(requests) => requests
                .pop_front_if(|oldest| oldest.turn < turn && (oldest.seq == seq || is_for_any)),
            Self::BySeq(requests) => {
                let seq = match requests.len() {
                    _ if !is_for_any => seq,
                    1 => *requests.keys().next()?,
                    _ => return None,
                };
                match requests.entry(seq) {
                    Entry::Occupied(request) if request.get().turn < turn => Some(request.remove()),
                    _ => None,
                }
            }
        }
    }

    /// In no particular order.
    pub fn iter_mut(&mut self) -> impl Iterator<Item = &mut InFlightRequest> {
        let (in_order, by_seq) = match self {
            Self::InOrder(requests) => (Some(requests.iter_mut()), None),
            Self::BySeq(requests) => (None, Some(requests.values_mut())),
        };
        in_order.into_iter().flatten().chain(by_seq.into_iter().flatten())
    }
}
