//! The HTTP API and the dashboard: an axum router to mount in your own service, or to serve alone.
//!
//! ```no_run
//! use durable::admin::Admin;
//!
//! # async fn mount(engine: durable::Durable) -> durable::Result<()> {
//! let admin = Admin::new(&engine).token(std::env::var("DURABLE_TOKEN")?).router()?;
//! let app: axum::Router = axum::Router::new().nest_service("/ops", admin);
//! # Ok(())
//! # }
//! ```
//!
//! The dashboard is then at `/ops`, and the JSON API under `/ops/api/v1`, described by `/ops/api/v1/openapi.json`.

mod api;
mod guard;
mod operator;
mod pages;
pub(crate) mod params;
pub(crate) mod problem;
mod rerun;
mod retry;
pub(crate) mod start;
mod token;

use std::sync::Arc;

use axum::Router;
use axum::http::HeaderName;
use axum::middleware::from_fn;
use tokio::net::TcpListener;

pub use self::operator::Operator;
use self::token::Token;
use crate::{Durable, EngineError};

/// Builds the router that serves the HTTP API and the dashboard.
///
/// It is closed by default: choose [`token`](Self::token) or
/// [`guarded_by_own_middleware`](Self::guarded_by_own_middleware).
#[derive(Clone)]
#[must_use]
pub struct Admin {
    engine: Durable,
    guard: Option<Guard>,
    read_only: bool,
    operator_header: Option<String>,
}

#[derive(Clone)]
enum Guard {
    Token(String),
    OwnMiddleware,
}

/// What the handlers share.
struct App {
    engine: Durable,
    /// `None` under the application's own middleware.
    token: Option<Token>,
    read_only: bool,
    operator_header: Option<HeaderName>,
    activity: pages::RecentActivity,
}

type Shared = axum::extract::State<Arc<App>>;

impl App {
    /// The database's time, which every stored time is measured against.
    fn now(&self) -> std::time::SystemTime {
        self.engine.core.settings.clock.now()
    }
}

impl Admin {
    /// For the runs in `engine`'s schema. A [client-only](crate::Builder::client_only) engine will do.
    pub fn new(engine: &Durable) -> Self {
        Self { engine: engine.clone(), guard: None, read_only: false, operator_header: None }
    }

    /// Admits the callers that have `token`: programs send `Authorization: Bearer TOKEN`, and browsers log in with it.
    pub fn token(self, token: impl Into<String>) -> Self {
        Self { guard: Some(Guard::Token(token.into())), ..self }
    }

    /// Admits every caller, on your word that your own middleware lets only operators through. Requests from other
    /// sites still cannot change anything.
    pub fn guarded_by_own_middleware(self) -> Self {
        Self { guard: Some(Guard::OwnMiddleware), ..self }
    }

    /// Refuses every request that would change something, and shows no buttons.
    pub fn read_only(self) -> Self {
        Self { read_only: true, ..self }
    }

    /// Takes the name for the runs' histories from this header, which a proxy in front must set for every request.
    /// An [`Operator`] comes first, and with neither the name is `admin`.
    pub fn operator_header(self, name: impl Into<String>) -> Self {
        Self { operator_header: Some(name.into()), ..self }
    }

    /// The router. Mount it with [`Router::nest_service`], which matches the prefix with and without a trailing slash.
    ///
    /// # Errors
    ///
    /// If no guard was chosen, or the token is empty or could not be sent in a header.
    pub fn router(self) -> Result<Router, EngineError> {
        let token = match self.guard {
            Some(Guard::Token(token)) => Some(Token::new(&token)?),
            Some(Guard::OwnMiddleware) => None,
            None => {
                return Err(EngineError::configuration(
                    "the admin router has no guard; call .token(..), or .guarded_by_own_middleware() if your own \
                     middleware checks callers",
                ));
            }
        };
        let header = |name: String| {
            name.parse().map_err(|_| EngineError::configuration(format!("{name:?} cannot be the name of a header")))
        };
        let (engine, operator_header) = (self.engine, self.operator_header.map(header).transpose()?);
        let app =
            Arc::new(App { engine, token, read_only: self.read_only, operator_header, activity: Default::default() });
        // Route layers, so that merging this router into another leaves that one's fallback alone.
        Ok(api::routes(&app).merge(pages::routes(&app)).route_layer(from_fn(guard::every_request)).with_state(app))
    }

    /// Serves the [router](Self::router) alone, in plain HTTP, until the engine shuts down.
    pub async fn serve(self, listener: TcpListener) -> Result<(), EngineError> {
        let shutdown = self.engine.core.draining.clone().cancelled_owned();
        let served = axum::serve(listener, self.router()?).with_graceful_shutdown(shutdown).await;
        served.map_err(|error| EngineError::configuration(format!("the admin server could not listen: {error}")))
    }
}

impl std::fmt::Debug for Admin {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Admin")
            .field("engine", &self.engine)
            .field("read_only", &self.read_only)
            .finish_non_exhaustive()
    }
}

/// A new token for [`Admin::token`]: 32 hexadecimal digits from the operating system's random numbers.
pub fn generate_token() -> String {
    uuid::Uuid::new_v4().simple().to_string()
}
