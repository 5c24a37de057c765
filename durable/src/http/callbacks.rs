//! `POST /{token}`

use std::time::Duration;

use axum::body::Bytes;
use axum::extract::{DefaultBodyLimit, FromRequest, Request, State};
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::routing::post;
use axum::{Json, Router};
use serde_json::json;
use serde_json::value::RawValue;

use crate::admin::params::json;
use crate::admin::problem::{Answer, Problem};
use crate::client::callbacks::{Completion, complete};
use crate::codec;
use crate::{Durable, ErrorKind};

/// How long a caller may take over its body, and the database over the answer.
const PATIENCE: Duration = Duration::from_secs(30);

/// Builds the router that completes [callbacks](crate::callback). It is safe to expose: the token is the only credential.
///
/// It takes `POST /{token}` with a JSON body, whatever its `Content-Type`. No body reads as `null`.
///
/// | Status | Meaning |
/// |---|---|
/// | 200 | the callback has its answer: this one, or an earlier one |
/// | 202 | the answer is stored, and the run has yet to check its shape |
/// | 400, 422 | the body is not JSON, or has the wrong shape; the token still works |
/// | 404 | the token is unknown, malformed or expired, which cannot be told apart |
/// | 405 | another method; it changes nothing |
/// | 413 | the body is too large |
/// | 429, 503 | try again later |
#[derive(Clone, Debug)]
#[must_use]
pub struct Callbacks {
    engine: Durable,
    max_body_size: usize,
}

impl Callbacks {
    /// For the runs in `engine`'s schema. A [client-only](crate::Builder::client_only) engine will do.
    pub fn new(engine: &Durable) -> Self {
        Self { engine: engine.clone(), max_body_size: 256 << 10 }
    }

    /// The most bytes in a body. Default: 256 KiB.
    pub fn max_body_size(self, bytes: usize) -> Self {
        Self { max_body_size: bytes, ..self }
    }

    /// The router, to [nest](Router::nest) under a prefix of its own.
    pub fn router<S>(self) -> Router<S> {
        let limit = self.max_body_size.min(self.engine.core.settings.limits.payload_bytes);
        Router::new().route("/{*token}", post(take)).layer(DefaultBodyLimit::max(limit)).with_state(self.engine)
    }
}

async fn take(State(engine): State<Durable>, request: Request) -> Response {
    let answer = tokio::time::timeout(PATIENCE, answer(&engine, request)).await.unwrap_or_else(|_| Err(unavailable()));
    let headers = [(header::CACHE_CONTROL, "no-store"), (header::X_CONTENT_TYPE_OPTIONS, "nosniff")];
    (headers, answer).into_response()
}

fn unavailable() -> Problem {
    Problem::new(StatusCode::SERVICE_UNAVAILABLE, "the answer could not be taken; it is safe to send it again")
}

async fn answer(engine: &Durable, request: Request) -> Answer {
    let token = request.uri().path().trim_start_matches('/').to_owned();
    let body = Bytes::from_request(request, &()).await.map_err(|why| Problem::new(why.status(), why.body_text()))?;
    let body: Box<RawValue> = json("the body", if body.is_empty() { b"null" } else { &body })?;
    let payload = codec::Payload::from_raw_json(&body);
    let (status, word) = match complete(&engine.core, None, &token, &payload).await {
        Ok(Completion::Accepted) => (StatusCode::OK, "accepted"),
        Ok(Completion::Unchecked) => (StatusCode::ACCEPTED, "stored"),
        Err(error) => {
            return Err(match error.kind() {
                ErrorKind::NotFound => error.into(),
                ErrorKind::Decode => Problem::new(StatusCode::UNPROCESSABLE_ENTITY, error),
                ErrorKind::Conflict => Problem::new(StatusCode::TOO_MANY_REQUESTS, error),
                _ => {
                    tracing::warn!(%error, "could not take the answer to a callback");
                    unavailable()
                }
            });
        }
    };
    Ok((status, Json(json!({ "status": word }))).into_response())
}
