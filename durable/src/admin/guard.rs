//! What a request must pass before it reaches a handler.

use std::time::{Duration, SystemTime};

use axum::extract::{Request, State};
use axum::http::{HeaderName, HeaderValue, StatusCode, header};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};

use super::Shared;
use super::problem::{Answer, Problem};

/// Some engine calls wait out a database outage; an HTTP caller should hear of it instead.
const PATIENCE: Duration = Duration::from_secs(30);

const HEADERS: [(HeaderName, &str); 5] = [
    (
        header::CONTENT_SECURITY_POLICY,
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; \
         form-action 'self'; base-uri 'none'; frame-ancestors 'none'",
    ),
    (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
    // Under "no-referrer", forms would send "Origin: null".
    (header::REFERRER_POLICY, "same-origin"),
    (HeaderName::from_static("cross-origin-resource-policy"), "same-origin"),
    (header::CACHE_CONTROL, "no-store"),
];

pub(super) async fn every_request(request: Request, next: Next) -> Response {
    let mut response = if !request.method().is_safe() && is_from_another_site(&request) {
        Problem::new(StatusCode::FORBIDDEN, "a request from another site cannot change anything here").into_response()
    } else {
        next.run(request).await
    };
    let challenge = (response.status() == StatusCode::UNAUTHORIZED).then_some((header::WWW_AUTHENTICATE, "Bearer"));
    for (name, value) in HEADERS.into_iter().chain(challenge) {
        response.headers_mut().entry(name).or_insert(HeaderValue::from_static(value));
    }
    response
}

/// Pages cannot forge either header, and a browser sends at least one with every POST. So this needs no state, and
/// holds whatever credentials the application's own middleware goes by.
fn is_from_another_site(request: &Request) -> bool {
    let headers = request.headers();
    if let Some(site) = headers.get("sec-fetch-site") {
        return site != "same-origin" && site != "none";
    }
    let Some(origin) = headers.get(header::ORIGIN) else { return false };
    let host = headers.get(header::HOST).and_then(|host| host.to_str().ok());
    let host = host.or(request.uri().authority().map(|authority| authority.as_str()));
    let origin = origin.to_str().ok().and_then(|origin| origin.split_once("://"));
    !origin.zip(host).is_some_and(|((_, origin), host)| origin.eq_ignore_ascii_case(host))
}

pub(super) async fn admitted(State(app): Shared, request: Request, next: Next) -> Answer {
    if app.token.as_ref().is_some_and(|token| !token.admits(request.headers(), SystemTime::now())) {
        let message = "the token is missing or wrong; send it as \"Authorization: Bearer TOKEN\"";
        return Err(Problem::new(StatusCode::UNAUTHORIZED, message));
    }
    tokio::time::timeout(PATIENCE, next.run(request)).await.map_err(|_| {
        let message =
            "there was no answer within 30 seconds; a change may still take effect, so check before repeating it";
        Problem::new(StatusCode::SERVICE_UNAVAILABLE, message)
    })
}

pub(super) async fn writable(State(app): Shared, request: Request, next: Next) -> Answer {
    if app.read_only {
        return Err(Problem::new(StatusCode::FORBIDDEN, "this server is read-only"));
    }
    Ok(next.run(request).await)
}
