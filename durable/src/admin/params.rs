//! Reading query strings, forms and JSON bodies.

use std::str::FromStr;
use std::sync::Arc;
use std::time::SystemTime;

use axum::body::Bytes;
use axum::extract::{DefaultBodyLimit, FromRequest, FromRequestParts, Request};
use axum::http::request::Parts;
use axum::http::{StatusCode, header};
use serde::de::DeserializeOwned;

use super::App;
use super::problem::{Answer, Problem};
use crate::Filter;
use crate::codec::text::oversized_integer;
use crate::model::labels;

/// The names that [`Params::filter`] reads.
pub(super) const FILTERS: &[&str] = &[
    "status",
    "workflow",
    "class",
    "queue",
    "tenant",
    "app_version",
    "parent",
    "id_prefix",
    "created_after",
    "created_before",
    "ended_after",
    "ended_before",
    "label",
    "failed_step",
    "error",
    "failure_group",
    "stranded",
    "backtraces",
    "limit",
    "after",
];

/// Those of them that shape a page, and pick no runs.
pub(super) const PAGING: &[&str] = &["backtraces", "limit", "after"];

/// The pairs of a query string or a form. An empty value counts as absent, since forms send their blank fields.
#[derive(Clone, Debug, Default)]
pub(super) struct Params(Vec<(String, String)>);

impl Params {
    pub fn parse(encoded: &[u8]) -> Self {
        Self(form_urlencoded::parse(encoded).into_owned().filter(|(_, value)| !value.is_empty()).collect())
    }

    pub fn pairs(&self) -> impl Iterator<Item = (&str, &str)> {
        self.0.iter().map(|(name, value)| (name.as_str(), value.as_str()))
    }

    pub fn all<'a>(&'a self, name: &str) -> impl Iterator<Item = &'a str> {
        self.pairs().filter(move |(key, _)| *key == name).map(|(_, value)| value)
    }

    pub fn get(&self, name: &str) -> Option<&str> {
        self.all(name).next()
    }

    pub fn required(&self, name: &str) -> Answer<&str> {
        self.get(name).ok_or_else(|| Problem::invalid(format!("the parameter {name:?} is missing")))
    }

    pub fn parsed<T: FromStr<Err: std::fmt::Display>>(&self, name: &str) -> Answer<Option<T>> {
        let parse = |text: &str| text.parse().map_err(|error| Problem::invalid(format!("{name}={text:?}: {error}")));
        self.get(name).map(parse).transpose()
    }

    /// Refuses other names: a misspelt filter would otherwise match everything.
    pub fn only(&self, known: &[&str]) -> Answer<()> {
        match self.pairs().find(|(name, _)| !known.contains(name)) {
            Some((name, _)) => {
                Err(Problem::invalid(format!("there is no parameter {name:?} here; there are: {}", known.join(", "))))
            }
            None => Ok(()),
        }
    }

    /// A copy in which `name` has `value`, or is absent if that is empty.
    pub fn with(&self, name: &str, value: &str) -> Self {
        let others = self.0.iter().filter(|(key, _)| key != name).cloned();
        Self(others.chain((!value.is_empty()).then(|| (name.to_owned(), value.to_owned()))).collect())
    }

    /// Only the parameters that pick runs.
    pub fn criteria(&self) -> Self {
        let picks = |(name, value): &(&str, &str)| {
            FILTERS.contains(name) && !PAGING.contains(name) && (*name, *value) != ("stranded", "false")
        };
        self.pairs().filter(picks).collect()
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn time(&self, name: &str, now: SystemTime) -> Answer<Option<SystemTime>> {
        self.get(name).map(|text| time(name, text, now)).transpose()
    }

    /// A relative link to `page` with these parameters.
    pub fn link(&self, page: &str) -> String {
        let query = form_urlencoded::Serializer::new(String::new()).extend_pairs(self.pairs()).finish();
        if query.is_empty() { page.to_owned() } else { format!("{page}?{query}") }
    }

    /// Narrows `filter` by the [`FILTERS`].
    pub fn filter(&self, mut filter: Filter, now: SystemTime) -> Answer<Filter> {
        for (name, value) in self.pairs() {
            filter = match name {
                "status" => value.split(',').try_fold(filter, |filter, text| text.parse().map(|s| filter.status(s)))?,
                "workflow" => filter.name(value),
                "class" => filter.class(value),
                "queue" => filter.queue(value),
                "tenant" => filter.tenant(value),
                "app_version" => filter.app_version(value),
                "parent" => filter.parent(value),
                "id_prefix" => filter.id_prefix(value),
                "created_after" => filter.created_after(time(name, value, now)?),
                "created_before" => filter.created_before(time(name, value, now)?),
                "ended_after" => filter.ended_after(time(name, value, now)?),
                "ended_before" => filter.ended_before(time(name, value, now)?),
                "label" => labels::parse(value).map(|(name, value)| filter.label(name, value))?,
                "failed_step" => filter.failed_step(value),
                "error" => filter.error_contains(value),
                "failure_group" => filter.failure_group(value),
                "stranded" if self.parsed(name)? == Some(true) => filter.stranded(),
                "backtraces" if self.parsed(name)? == Some(false) => filter.without_backtraces(),
                "limit" => filter.limit(self.parsed(name)?.unwrap_or(Filter::DEFAULT_LIMIT)),
                "after" => filter.after(value),
                _ => filter,
            };
        }
        Ok(filter)
    }
}

pub(super) fn time(name: &str, text: &str, now: SystemTime) -> Answer<SystemTime> {
    let exact = text.parse::<jiff::Timestamp>().ok().and_then(|time| SystemTime::try_from(time).ok());
    exact.or_else(|| now.checked_sub(humantime::parse_duration(text).ok()?)).ok_or_else(|| {
        Problem::invalid(format!("{name}={text:?} is neither a time like 2030-01-02T03:04:05Z nor an age like 2h"))
    })
}

impl<N: Into<String>, V: Into<String>> FromIterator<(N, V)> for Params {
    fn from_iter<I: IntoIterator<Item = (N, V)>>(pairs: I) -> Self {
        Self(pairs.into_iter().map(|(name, value)| (name.into(), value.into())).collect())
    }
}

impl<S: Sync> FromRequestParts<S> for Params {
    type Rejection = std::convert::Infallible;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, Self::Rejection> {
        Ok(Self::parse(parts.uri.query().unwrap_or_default().as_bytes()))
    }
}

/// Room for the largest payload that the engine takes, and for the fields around it.
pub(super) fn body_limit(app: &App) -> DefaultBodyLimit {
    DefaultBodyLimit::max(app.engine.core.settings.limits.payload_bytes + (64 << 10))
}

async fn body(request: Request) -> Answer<Bytes> {
    Bytes::from_request(request, &()).await.map_err(|rejection| match rejection.status() {
        status @ StatusCode::PAYLOAD_TOO_LARGE => {
            Problem::new(status, "the body is over the size limit; store large values elsewhere and pass a reference")
        }
        status => Problem::new(status, rejection.body_text()),
    })
}

/// The fields of a posted form.
pub(super) struct Form(pub Params);

impl FromRequest<Arc<App>> for Form {
    type Rejection = Problem;

    async fn from_request(request: Request, _: &Arc<App>) -> Answer<Self> {
        Ok(Self(Params::parse(&body(request).await?)))
    }
}

/// A JSON body. No body at all reads as `{}`.
pub(super) struct Body<T>(pub T);

impl<T: DeserializeOwned> FromRequest<Arc<App>> for Body<T> {
    type Rejection = Problem;

    async fn from_request(request: Request, _: &Arc<App>) -> Answer<Self> {
        let media =
            request.headers().get(header::CONTENT_TYPE).and_then(|value| value.to_str().ok()?.split(';').next());
        let is_json = media.is_some_and(|media| media.trim().eq_ignore_ascii_case("application/json"));
        match body(request).await? {
            bytes if bytes.is_empty() => json("the body", b"{}").map(Self),
            bytes if is_json => json("the body", &bytes).map(Self),
            _ => Err(Problem::new(StatusCode::UNSUPPORTED_MEDIA_TYPE, "send \"Content-Type: application/json\"")),
        }
    }
}

/// An error names `what`, the field, the line and the column.
pub(crate) fn json<T: DeserializeOwned>(what: &str, text: &[u8]) -> Answer<T> {
    let refuse = |error: &dyn std::fmt::Display| Problem::invalid(format!("{what} is not valid: {error}"));
    let mut reader = serde_json::Deserializer::from_slice(text.strip_prefix(b"\xef\xbb\xbf").unwrap_or(text));
    let value = serde_path_to_error::deserialize(&mut reader).map_err(|error| match error.inner().is_data() {
        true => refuse(&error),
        false => refuse(error.inner()),
    })?;
    reader.end().map_err(|error| refuse(&error))?;
    match oversized_integer(&String::from_utf8_lossy(text)) {
        Some(at) => Err(refuse(&format!("the integer at byte {at} does not fit in 64 bits, and would be rounded"))),
        None => Ok(value),
    }
}
