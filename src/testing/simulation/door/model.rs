//! Where a client belongs, worked out from all that it sends, with no parser, split or clock.

use std::net::{IpAddr, SocketAddr};

use super::Guest;
use crate::io::Addresses;
use crate::relay::routing::{Action, Condition, Destination, Listener, Peers, Route};
use crate::stats::DetectionFailure;
use crate::testing::simulation::wrapping::Wrapper;
use crate::wire::Protocol;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fate {
    Upstream(usize),
    Echo,
    Discard,
    ClosedByRoute,
    Undetected(DetectionFailure),
    HandshakeFailed,
    /// It ended its stream with no byte for the routes.
    Left,
}

/// A client's way through the routes.
#[derive(Debug)]
pub struct Way<'a> {
    /// How many of its wrappers were taken off.
    pub depth: usize,
    pub source: IpAddr,
    /// The numbers of those that matched.
    pub routes: Vec<usize>,
    guest: &'a Guest,
    peer: IpAddr,
    on_silence: Option<usize>,
}

impl<'a> Way<'a> {
    pub fn of(guest: &'a Guest, peer: IpAddr, listener: &Listener) -> (Self, Fate) {
        let on_silence = listener.on_silence;
        let mut way = Self { depth: 0, source: peer, routes: Vec::new(), guest, peer, on_silence };
        let (Ok(fate) | Err(fate)) = way.set_routing(&listener.routes);
        (way, fate)
    }

    /// An error is a fate that came before a destination.
    fn set_routing(&mut self, routes: &[Route]) -> Result<Fate, Fate> {
        for route in routes {
            let verdicts: Vec<_> = route.conditions.iter().map(|it| self.holds(it)).collect();
            if verdicts.contains(&Some(false)) {
                continue;
            }
            if verdicts.contains(&None) {
                self.wait()?;
                continue;
            }
            self.routes.push(route.number);
            route.actions.iter().try_for_each(|unwrap| self.unwrap(unwrap))?;
            return Ok(match &route.destination {
                None => continue,
                Some(Destination::Routes(nested)) => self.set_routing(nested)?,
                Some(Destination::Upstream(index)) => Fate::Upstream(*index),
                Some(Destination::Echo) => Fate::Echo,
                Some(Destination::Discard) => Fate::Discard,
                Some(Destination::Close) => Fate::ClosedByRoute,
                Some(Destination::OwnHttp) => unreachable!("no plan has it"),
            });
        }
        Err(Fate::Undetected(DetectionFailure::NoRoute))
    }

    /// For bytes that never come in time. Only a stream that is cut short goes on.
    fn wait(&self) -> Result<(), Fate> {
        Err(match (self.guest.opening.is_empty(), self.guest.ends) {
            (false, true) => return Ok(()),
            (true, true) => Fate::Left,
            (false, false) => Fate::Undetected(DetectionFailure::Timeout),
            (true, false) => {
                self.on_silence.map_or(Fate::Undetected(DetectionFailure::Silence), Fate::Upstream)
            }
        })
    }

    fn unwrap(&mut self, unwrap: &Action) -> Result<(), Fate> {
        let is_mute = self.wrapper().is_none() && self.guest.opening.is_empty();
        match (unwrap, self.wrapper()) {
            (Action::ProxyHeader { .. }, _) if self.source != self.peer => return Ok(()),
            (Action::ProxyHeader { trusted, .. }, Some(Wrapper::Header(_, named))) => {
                if !includes(trusted, self.peer) {
                    return Err(Fate::Undetected(DetectionFailure::UntrustedProxyHeader));
                }
                self.source = named.into();
            }
            (Action::ProxyHeader { trusted, is_optional }, _) => {
                if !is_optional && includes(trusted, self.peer) && !(is_mute && self.guest.ends) {
                    return Err(Fate::Undetected(DetectionFailure::MissingProxyHeader));
                }
                return if is_mute { self.wait() } else { Ok(()) };
            }
            (Action::Tls(_), Some(Wrapper::Tls)) if !self.guest.is_deaf => {}
            (Action::WebSocket { .. }, Some(Wrapper::WebSocket { .. })) => {}
            _ if is_mute => return self.wait(),
            _ => return Err(Fate::HandshakeFailed),
        }
        self.depth += 1;
        Ok(())
    }

    /// `None` if it takes more bytes to tell.
    fn holds(&self, condition: &Condition) -> Option<bool> {
        let verdicts: Vec<_> = match condition {
            Condition::Source(peers) => return Some(includes(peers, self.source)),
            Condition::Prefix(prefixes) => prefixes.iter().map(|it| self.opens_with(it)).collect(),
            Condition::Protocol(protocols) => protocols.iter().map(|&it| self.speaks(it)).collect(),
            _ => unreachable!("no plan has it"),
        };
        let holds = verdicts.contains(&Some(true));
        (holds || !verdicts.contains(&None)).then_some(holds)
    }

    fn speaks(&self, protocol: Protocol) -> Option<bool> {
        match (protocol, self.wrapper()) {
            (Protocol::Proxy, Some(Wrapper::Header(..)))
            | (Protocol::Tls, Some(Wrapper::Tls))
            | (Protocol::WebSocket, Some(Wrapper::WebSocket { .. })) => Some(true),
            (Protocol::Foo, _) => self.opens_with(b"REQ 1 "),
            (Protocol::Ssh, _) => self.opens_with(b"SSH-2.0-"),
            // The first byte of any opening rules the others out.
            _ => self.opens_with(b"?"),
        }
    }

    fn opens_with(&self, prefix: &[u8]) -> Option<bool> {
        let opening = &self.guest.opening;
        match self.wrapper() {
            Some(_) => Some(false),
            None if opening.starts_with(prefix) => Some(true),
            None => (!prefix.starts_with(opening)).then_some(false),
        }
    }

    fn wrapper(&self) -> Option<Wrapper> {
        self.guest.wrappers.get(self.depth).copied()
    }
}

fn includes(peers: &Peers, ip: IpAddr) -> bool {
    let address = SocketAddr::from((ip, 0));
    peers.include_peer(Addresses::Tcp { peer: address, local: address })
}
