//! One value of `--connect`.

use std::fmt;
use std::str::FromStr;

use foo_protocol_proxy::config::ServerAddress;

/// What the proxy's `--forward` takes, or a `ws://` or `wss://` URL.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct TargetUrl {
    pub server: ServerAddress,
    pub websocket: Option<WebSocketUrl>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct WebSocketUrl {
    /// As it was written, for the `Host` header.
    pub host: String,
    /// With its query.
    pub path: String,
}

impl FromStr for TargetUrl {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (tls_prefix, usual_port) = match text.trim().split_once("://") {
            None | Some(("tls", _)) => return Ok(Self { server: text.parse()?, websocket: None }),
            Some(("ws", _)) => ("", 80),
            Some(("wss", _)) => ("tls://", 443),
            Some(_) => {
                return Err("it takes host:port, unix:PATH, tls://, ws:// or wss://".into());
            }
        };
        let malformed = || "it needs a URL such as ws://host:8002/foo".to_owned();
        let uri: ureq::http::Uri = text.trim().parse().map_err(|_| malformed())?;
        let host = uri.authority().ok_or_else(malformed)?.as_str();
        let has_port = host.contains(':') && !host.ends_with(']');
        let port = if has_port { String::new() } else { format!(":{usual_port}") };
        let query = uri.query().map(|query| format!("?{query}")).unwrap_or_default();
        Ok(Self {
            server: format!("{tls_prefix}{host}{port}").parse()?,
            websocket: Some(WebSocketUrl {
                host: host.into(),
                path: uri.path().to_owned() + &query,
            }),
        })
    }
}

impl fmt::Display for TargetUrl {
    /// The query is left out, since it may hold a token and results get passed around.
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        let Some(WebSocketUrl { host, path }) = &self.websocket else {
            return self.server.fmt(formatter);
        };
        let scheme = if self.server.tls_name.is_some() { "wss" } else { "ws" };
        write!(formatter, "{scheme}://{host}{}", path.split('?').next().unwrap_or_default())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_websocket_url_has_a_usual_port_and_path() {
        for (text, server, path, shown) in [
            ("ws://a", "a:80", "/", "ws://a/"),
            ("wss://[::1]/foo?token=1", "tls://[::1]:443", "/foo?token=1", "wss://[::1]/foo"),
            ("ws://a:8002?x", "a:8002", "/?x", "ws://a:8002/"),
        ] {
            let url: TargetUrl = text.parse().unwrap();
            assert_eq!([url.server.to_string(), url.to_string()], [server, shown]);
            assert_eq!(url.websocket.unwrap().path, path);
        }
        for text in ["http://a", "ws://", "ws://a:0", "ws://a:99999", "ws://a/b c", "ws://u@a:1"] {
            assert!(text.parse::<TargetUrl>().is_err(), "{text}");
        }
    }
}
