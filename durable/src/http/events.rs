//! Streams and published values as server-sent events.

use std::convert::Infallible;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use axum::http::{HeaderMap, StatusCode, header};
use axum::response::sse::{Event, KeepAlive, Sse};
use axum::response::{IntoResponse, Response};
use futures_util::{Stream, StreamExt, future, stream};
use serde_json::json;

use crate::admin::problem::{Answer, Problem};
use crate::client::published::check;
use crate::model::time::between;
use crate::{Durable, EngineError, ErrorKind, Payload, StreamEvent};

/// Serves the stream `name` of the run `id` as server-sent events, resuming after the request's `Last-Event-ID`.
///
/// | Event | Id | Data |
/// |---|---|---|
/// | `message` | the item's index | the item, as JSON |
/// | `opaque` | the item's index | a description of an item that is binary, or whose key is missing |
/// | `restart` | | `{"step": "think", "void": [{"start": 0, "end": 3}]}`: drop the items with these indices, `end` excluded |
/// | `end` | | `null`: the run has ended, so close the `EventSource` |
///
/// An unknown run gets 404. The response stops without `end` when the engine shuts down, and a browser then reconnects.
/// It checks no credentials.
pub async fn stream(engine: &Durable, id: &str, name: &str, headers: &HeaderMap) -> Response {
    stream_from(engine, id, name, headers, 0).await.map_err(for_the_public).into_response()
}

/// Serves the value that the run `id` publishes under `name`, and each newer one, with the events of [`stream()`].
///
/// Values that replace each other quickly may be passed over.
pub async fn value(engine: &Durable, id: &str, name: &str, headers: &HeaderMap) -> Response {
    values(engine, id, name, headers).await.map_err(for_the_public).into_response()
}

/// The text of a database error is for operators.
fn for_the_public(problem: Problem) -> Problem {
    if !problem.status.is_server_error() {
        return problem;
    }
    tracing::warn!(error = problem.message, "could not serve a stream");
    Problem::new(StatusCode::SERVICE_UNAVAILABLE, "the stream cannot be read now; try again")
}

pub(crate) async fn stream_from(engine: &Durable, id: &str, name: &str, headers: &HeaderMap, from: u64) -> Answer {
    let from = last_event(engine, id, name, headers).await?.map_or(from, |last| last.saturating_add(1));
    let events = engine.follow_stored(id, name, from).map(|event| {
        Ok(match event? {
            StreamEvent::Item { index, value } => item(index, &value),
            StreamEvent::Restart { step, void } => {
                Event::default().event("restart").data(json!({ "step": step, "void": void }).to_string())
            }
        })
    });
    Ok(respond(engine, events))
}

pub(crate) async fn values(engine: &Durable, id: &str, name: &str, headers: &HeaderMap) -> Answer {
    let last = last_event(engine, id, name, headers).await?;
    let seen = last.and_then(|micros| UNIX_EPOCH.checked_add(Duration::from_micros(micros)));
    let event = |(value, at): (Payload, SystemTime)| item(between(UNIX_EPOCH, at).as_micros() as u64, &value);
    Ok(respond(engine, engine.follow_value(id, name, seen).map(move |value| value.map(event))))
}

/// Also checks that there is such a run, while the status can still say so.
async fn last_event(engine: &Durable, id: &str, name: &str, headers: &HeaderMap) -> Answer<Option<u64>> {
    check(id, name)?;
    engine.status(id).await?;
    let Some(last) = headers.get("last-event-id").filter(|last| !last.is_empty()) else { return Ok(None) };
    let number = last.to_str().ok().and_then(|last| last.parse().ok());
    number.map(Some).ok_or_else(|| Problem::invalid("Last-Event-ID is not the id of an earlier event"))
}

/// A payload displays on one line.
fn item(id: u64, value: &Payload) -> Event {
    let event = Event::default().id(id.to_string());
    if value.is_json() {
        event.data(value.to_string())
    } else {
        event.event("opaque").data(json!(value.to_string()).to_string())
    }
}

fn respond(engine: &Durable, events: impl Stream<Item = Result<Event, EngineError>> + Send + 'static) -> Response {
    let end = || Event::default().event("end").data("null");
    let events = events.chain(stream::once(future::ok(end()))).scan(false, move |has_failed, event| {
        future::ready(match event {
            _ if *has_failed => None,
            Ok(event) => Some(event),
            Err(error) => {
                *has_failed = true;
                (error.kind() == ErrorKind::NotFound).then(end)
            }
        })
    });
    // The comment sends the headers on their way.
    let events = stream::once(future::ready(Event::default().comment(""))).chain(events);
    let events = events.take_until(engine.core.draining.clone().cancelled_owned()).map(Ok::<_, Infallible>);
    let headers = [(header::X_CONTENT_TYPE_OPTIONS.as_str(), "nosniff"), ("x-accel-buffering", "no")];
    (headers, Sse::new(events).keep_alive(KeepAlive::default())).into_response()
}
