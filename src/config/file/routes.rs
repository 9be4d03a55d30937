//! Reads routes, and refuses those that no client can reach.

use super::{actions, conditions};
use crate::config::UpstreamConfig;
use crate::config::toml_reader::{Read, Value};
use crate::relay::routing::{Action, Condition, Destination, Route};
use crate::wire::Protocol;

/// Each is a line in the stats.
const ROUTES_MAX: usize = 4096;

#[derive(Debug)]
pub struct RouteReader<'a> {
    upstreams: &'a [UpstreamConfig],
    /// By the routes' numbers.
    names: Vec<String>,
}

/// What an earlier route may have taken off a client's stream.
#[derive(Clone, Copy, Debug, Default)]
struct EarlierActions {
    proxy_header: bool,
    tls: bool,
}

impl<'a> RouteReader<'a> {
    pub fn new(upstreams: &'a [UpstreamConfig]) -> Self {
        Self { upstreams, names: Vec::new() }
    }

    pub fn into_names(self) -> Vec<String> {
        self.names
    }

    pub fn upstream(&self, name: Value) -> Read<usize> {
        let names = || self.upstreams.iter().map(|upstream| upstream.name.as_str());
        name.parse(|name| match names().position(|known| known == name) {
            Some(index) => Ok(index),
            None if self.upstreams.is_empty() => Err("the file has no [upstreams.NAME]".into()),
            None => Err(format!("the upstreams are {}", names().collect::<Vec<_>>().join(", "))),
        })
    }

    /// A route with no name gets `label/2`, and one nested in it `label/2.1`.
    pub fn read_listener(&mut self, list: Value, label: &str) -> Read<Vec<Route>> {
        self.read_list(list, &format!("{label}/"), EarlierActions::default())
    }

    fn read_list(
        &mut self,
        list: Value,
        prefix: &str,
        mut earlier: EarlierActions,
    ) -> Read<Vec<Route>> {
        let (entries, mut routes) = (list.list()?, Vec::<Route>::new());
        // The routes from here on have all seen the same stream.
        let mut first_rival = 0;
        for (index, &entry) in entries.iter().enumerate() {
            let route = self.read(entry, format!("{prefix}{}", index + 1), earlier)?;
            let rival = (first_rival..index).find(|&rival| shadows(&routes[rival], &route));
            let shadow = rival.map(|it| {
                format!("the route on line {} takes all its clients", entries[it].line())
            });
            if let Some(cause) =
                shadow.or(never_holds(&route.conditions, earlier).map(String::from))
            {
                return Err(entry.fault(format_args!("this route is unreachable: {cause}")));
            }
            if route.destination.is_none() && !route.actions.is_empty() {
                if index + 1 == entries.len() {
                    return Err(entry.fault(
                        "this route leads nowhere: give it a destination, or a route after it",
                    ));
                }
                (earlier, first_rival) = (earlier.after(&route.actions), index + 1);
            }
            routes.push(route);
        }
        Ok(routes)
    }

    fn read(&mut self, entry: Value, position: String, earlier: EarlierActions) -> Read<Route> {
        let [name, conditions, proxy, tls, websocket, forward, routes, builtin] =
            entry.table()?.finish([
                "name",
                "match",
                "accept_proxy",
                "terminate_tls",
                "accept_websocket",
                "forward",
                "routes",
                "builtin",
            ])?;
        let number = self.add_name(entry, name, &position)?;
        let conditions = conditions.map(conditions::read).transpose()?.unwrap_or_default();
        let actions = [
            proxy.map(actions::proxy_header),
            tls.map(actions::tls),
            websocket.map(actions::websocket),
        ];
        let actions: Vec<_> = actions.into_iter().flatten().collect::<Read<_>>()?;
        let destination = match (forward, routes, builtin) {
            (None, None, None) => None,
            (Some(name), None, None) => Some(Destination::Upstream(self.upstream(name)?)),
            (None, Some(nested), None) => {
                let nested =
                    self.read_list(nested, &format!("{position}."), earlier.after(&actions))?;
                Some(Destination::Routes(nested.into()))
            }
            (None, None, Some(name)) => Some(name.one_of(&[
                ("http", Destination::OwnHttp),
                ("echo", Destination::Echo),
                ("discard", Destination::Discard),
                ("close", Destination::Close),
            ])?),
            _ => {
                return Err(
                    entry.fault("a route has only one of `forward`, `routes` and `builtin`")
                );
            }
        };
        Ok(Route { number, conditions, actions, destination })
    }

    fn add_name(&mut self, entry: Value, given: Option<Value>, position: &str) -> Read<usize> {
        let name =
            given.map(|it| it.check_name(it.text()?)).transpose()?.unwrap_or(position.into());
        if self.names.contains(&name) {
            return Err(given
                .unwrap_or(entry)
                .fault(format_args!("another route is named {name:?}")));
        }
        if self.names.len() == ROUTES_MAX {
            return Err(entry.fault(format_args!("there may be {ROUTES_MAX} routes")));
        }
        self.names.push(name);
        Ok(self.names.len() - 1)
    }
}

impl EarlierActions {
    fn after(self, actions: &[Action]) -> Self {
        Self {
            proxy_header: self.proxy_header
                || actions.iter().any(|it| matches!(it, Action::ProxyHeader { .. })),
            tls: self.tls || actions.iter().any(|it| matches!(it, Action::Tls(_))),
        }
    }
}

fn shadows(earlier: &Route, later: &Route) -> bool {
    let is_met = |needed: &Condition| later.conditions.iter().any(|given| needed.covers(given));
    earlier.destination.is_some() && earlier.conditions.iter().all(is_met)
}

fn never_holds(conditions: &[Condition], earlier: EarlierActions) -> Option<&'static str> {
    let implied = || conditions.iter().filter_map(Condition::implied_protocol);
    conditions.iter().find_map(|condition| match condition {
        Condition::Tlv(_) if !earlier.proxy_header => {
            Some("no earlier route accepts a PROXY header")
        }
        Condition::TlsSni(_)
        | Condition::TlsAlpn(_)
        | Condition::TlsVersion(_)
        | Condition::TlsCipher(_)
        | Condition::TlsClientName(_)
            if !earlier.tls =>
        {
            Some("no earlier route terminates TLS")
        }
        _ => {
            let allows = |needed: Protocol| match condition {
                Condition::Protocol(listed) => {
                    listed.contains(&needed)
                        || (needed == Protocol::Http && listed.contains(&Protocol::WebSocket))
                }
                other => other.implied_protocol().is_none_or(|own| own == needed),
            };
            (!implied().all(allows)).then_some("its conditions ask for different protocols")
        }
    })
}
