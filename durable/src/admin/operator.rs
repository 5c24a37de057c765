//! In whose name a request acts.

use std::sync::Arc;

use axum::extract::FromRequestParts;
use axum::http::request::Parts;

use super::App;
use crate::Durable;

/// Who makes a request. If your middleware puts one in the request's extensions, the runs' histories name that person.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Operator(String);

impl Operator {
    /// The operator with this name.
    pub fn new(name: impl Into<String>) -> Self {
        Self(name.into())
    }
}

/// The engine, acting as the request's operator.
pub(super) struct Acting(pub Durable);

impl FromRequestParts<Arc<App>> for Acting {
    type Rejection = std::convert::Infallible;

    async fn from_request_parts(parts: &mut Parts, app: &Arc<App>) -> Result<Self, Self::Rejection> {
        let header = || parts.headers.get(app.operator_header.as_ref()?).filter(|value| !value.is_empty());
        Ok(Self(match (parts.extensions.get::<Operator>(), header()) {
            (Some(Operator(name)), _) => app.engine.acting_as(name),
            (None, Some(name)) => app.engine.acting_as(String::from_utf8_lossy(name.as_bytes())),
            (None, None) => app.engine.acting_as("admin"),
        }))
    }
}
