//! What each path answers.

use hyper::header::{
    ACCEPT, ACCESS_CONTROL_ALLOW_ORIGIN, ALLOW, CACHE_CONTROL, CONTENT_SECURITY_POLICY,
    CONTENT_TYPE, HeaderValue, VARY, X_CONTENT_TYPE_OPTIONS,
};
use hyper::http::request::Parts;
use hyper::{Method, Response, StatusCode};

use super::format::{MetricsFormat, UnknownFormat};
use super::page;
use crate::control::state::ControlState;

const NOT_FOUND: &str = r#"{"error":"not found; try /stats or /health"}"#;

/// For HEAD, hyper sends the headers and leaves the body out.
pub fn respond(request: &Parts, stats: &ControlState) -> Response<String> {
    let route: &dyn Fn() -> _ = match request.uri.path() {
        "/stats" => &|| report(stats),
        "/metrics" => &|| metrics(request, stats),
        "/health" | "/status" | "/heartbeat" => &|| health(stats),
        "/ready" => &|| readiness(stats),
        path => match page::asset_at(path) {
            Some(asset) => &move || answer(StatusCode::OK, asset.content_type, asset.text.into()),
            None => return json(StatusCode::NOT_FOUND, NOT_FOUND),
        },
    };
    if !matches!(request.method, Method::GET | Method::HEAD) {
        let mut response =
            json(StatusCode::METHOD_NOT_ALLOWED, r#"{"error":"method not allowed"}"#);
        response.headers_mut().insert(ALLOW, HeaderValue::from_static("GET, HEAD"));
        return response;
    }
    route()
}

fn report(stats: &ControlState) -> Response<String> {
    json(StatusCode::OK, stats.json_line())
}

fn metrics(request: &Parts, stats: &ControlState) -> Response<String> {
    let accept = request.headers.get_all(ACCEPT).iter().filter_map(|value| value.to_str().ok());
    let mut response = match MetricsFormat::wanted(request.uri.query().unwrap_or_default(), accept)
    {
        Ok(MetricsFormat::Json) => report(stats),
        Ok(MetricsFormat::Metrics(dialect)) => {
            answer(StatusCode::OK, dialect.content_type(), stats.scrape().into_text(dialect))
        }
        Err(UnknownFormat) => json(
            StatusCode::BAD_REQUEST,
            r#"{"error":"the format must be json, prometheus or openmetrics"}"#,
        ),
    };
    response.headers_mut().insert(VARY, HeaderValue::from_static("Accept"));
    response
}

fn health(stats: &ControlState) -> Response<String> {
    if stats.has_stalled_worker() {
        json(StatusCode::SERVICE_UNAVAILABLE, r#"{"status":"a worker has stalled"}"#)
    } else {
        json(StatusCode::OK, r#"{"status":"OK!"}"#)
    }
}

fn readiness(stats: &ControlState) -> Response<String> {
    if stats.is_draining.get() {
        json(StatusCode::SERVICE_UNAVAILABLE, r#"{"status":"draining"}"#)
    } else if !stats.has_usable_server() {
        json(StatusCode::SERVICE_UNAVAILABLE, r#"{"status":"no server is usable"}"#)
    } else {
        health(stats)
    }
}

fn json(status: StatusCode, body: impl Into<String>) -> Response<String> {
    answer(status, "application/json", body.into())
}

fn answer(status: StatusCode, content_type: &str, body: String) -> Response<String> {
    Response::builder()
        .status(status)
        .header(CONTENT_TYPE, content_type)
        .header(CONTENT_SECURITY_POLICY, page::POLICY)
        .header(X_CONTENT_TYPE_OPTIONS, "nosniff")
        .header(ACCESS_CONTROL_ALLOW_ORIGIN, "*")
        .header(CACHE_CONTROL, "no-store")
        .body(body)
        .expect("the headers are plain ASCII")
}
