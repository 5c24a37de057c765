//! An engine that belongs to one test.

use std::sync::Arc;
use std::time::Duration;

use serde::Serialize;
use tokio::sync::OnceCell;

use super::time::Skipper;
use crate::engine::harness::{Harness, sql};
use crate::engine::{Builder, Durable};
use crate::error::EngineError;
use crate::local::Postgres;
use crate::replay::{Pin, StepRef};
use crate::store::Db;
use crate::{codec, registry};

/// An engine with a schema and a clock of its own. Dropping it stops it and drops the schema.
///
/// It dereferences to [`Durable`]. Calls made on the Tokio runtime that launched it go to it without `.on(&engine)`,
/// and no other runtime's do; each `#[tokio::test]` has its own runtime, so such tests can run in parallel.
#[must_use = "the engine stops when this is dropped"]
pub struct TestEngine {
    pub(super) engine: Durable,
    pub(super) harness: Arc<Harness>,
    pub(super) skipper: Arc<Skipper>,
    url: Option<String>,
}

impl TestEngine {
    /// Launches an engine on `DATABASE_URL` or, without that, on a local server that all tests share.
    ///
    /// # Panics
    ///
    /// If it cannot be launched.
    pub async fn new() -> Self {
        Self::with(Durable::builder()).await
    }

    /// Like [`new`](Self::new), with your state, queues and other settings. The builder's database is used if it has
    /// one. Its `schema`, `migrate` and `suspend_after` are not: a run that only waits is suspended at once.
    ///
    /// # Panics
    ///
    /// If it cannot be launched.
    pub async fn with(builder: Builder) -> Self {
        Box::pin(Self::launch(builder)).await.unwrap_or_else(|error| panic!("cannot launch the test engine: {error}"))
    }

    async fn launch(mut builder: Builder) -> Result<Self, EngineError> {
        if builder.settings.client_only {
            return Err(EngineError::configuration("a test engine executes its own runs, so it cannot be client_only"));
        }
        if builder.url.is_none() && builder.pool.is_none() {
            builder.url = Some(default_url(builder.fallback_url.take()).await?);
        }
        let (harness, url) = (Harness::install(&mut builder.settings), builder.url.clone());
        let schema = format!("durable_test_{}", uuid::Uuid::new_v4().simple());
        let engine = builder.schema(schema).migrate(true).suspend_after(Duration::ZERO).launch().await?;
        let skipper = Skipper::start(&engine.core, &harness);
        Ok(Self { engine, harness, skipper, url })
    }

    /// Has every run that starts from now on, children included, skip the body of `step` and take `value` as its output
    /// (for a `Result`, its `Ok`). A later pin wins over an earlier one, and a [call's own](crate::Call::pin) over both.
    ///
    /// # Panics
    ///
    /// If no step has that name, or if `value` cannot be stored.
    #[track_caller]
    pub fn pin<V: Serialize + ?Sized>(&self, step: impl Into<StepRef>, value: &V) {
        let step = step.into();
        match registry::check_step(&step).and_then(|()| codec::encode_ref(value).map_err(EngineError::invalid)) {
            Ok(value) => self.harness.pins.lock().push(Pin::new(step, value)),
            Err(error) => panic!("cannot pin \"{step}\": {error}"),
        }
    }

    /// The name of its schema. Tables that a test creates there are dropped with it.
    pub fn schema(&self) -> &str {
        self.engine.core.db.schema.name()
    }

    /// The URL of its database, unless it was given a pool.
    pub fn database_url(&self) -> Option<&str> {
        self.url.as_deref()
    }
}

async fn default_url(fallback: Option<String>) -> Result<String, EngineError> {
    // Held until the process ends, so that the server does not stop and start between tests.
    static SERVER: OnceCell<Postgres> = OnceCell::const_new();
    match std::env::var("DATABASE_URL") {
        Ok(url) => Ok(url),
        Err(std::env::VarError::NotUnicode(_)) => Err(EngineError::configuration("DATABASE_URL is not valid UTF-8")),
        Err(std::env::VarError::NotPresent) => {
            if let Some(url) = fallback {
                return Ok(url);
            }
            let folder = std::env::temp_dir().join(format!("durable-test-{}", nix::unistd::geteuid()));
            let server = SERVER.get_or_try_init(|| Postgres::start(folder)).await;
            Ok(server.map_err(EngineError::configuration)?.url().to_owned())
        }
    }
}

impl std::ops::Deref for TestEngine {
    type Target = Durable;

    fn deref(&self) -> &Durable {
        &self.engine
    }
}

impl Drop for TestEngine {
    fn drop(&mut self) {
        self.engine.core.abandon();
        // On a thread, since the test's runtime can neither be blocked on from here nor be counted on afterwards.
        let db = &self.engine.core.db;
        if let Ok(Err(error)) = std::thread::scope(|scope| scope.spawn(|| drop_schema(db)).join()) {
            tracing::warn!(schema = self.schema(), %error, "a test engine's schema is left behind");
        }
    }
}

fn drop_schema(db: &Arc<Db>) -> Result<(), Box<dyn std::error::Error + Send + Sync>> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    Ok(runtime.block_on(sql::drop_schema(db))?)
}

impl std::fmt::Debug for TestEngine {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("TestEngine").field("schema", &self.schema()).finish_non_exhaustive()
    }
}
