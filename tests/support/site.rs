//! One test's schema, and engines on it.

use std::sync::Arc;
use std::time::Duration;

use durable::{Builder, Durable, Status};
use tokio::runtime::Runtime;

use crate::probe::Probe;

/// A schema of its own on some server, and the [`Probe`] that all its engines share.
pub struct Site {
    pub url: String,
    pub schema: String,
    pub probe: Probe,
}

impl Site {
    /// On the server that all tests share.
    pub async fn new() -> Self {
        Self::at(crate::database_url().await)
    }

    pub fn at(url: impl Into<String>) -> Self {
        let filter = tracing_subscriber::EnvFilter::try_from_default_env().unwrap_or_else(|_| "warn".into());
        let _ = tracing_subscriber::fmt().with_env_filter(filter).with_test_writer().try_init();
        Self { url: url.into(), schema: format!("t_{}", uuid::Uuid::new_v4().simple()), probe: Probe::default() }
    }

    pub fn builder(&self) -> Builder {
        Durable::builder().database_url(&self.url).schema(&self.schema).state(self.probe.clone())
    }

    pub async fn engine(&self) -> Durable {
        self.builder().launch().await.expect("the engine launches")
    }

    pub async fn client(&self) -> Durable {
        self.builder().client_only().launch().await.expect("the client launches")
    }

    /// A connection whose `search_path` is the schema.
    pub async fn sql(&self) -> tokio_postgres::Client {
        let (client, connection) =
            tokio_postgres::connect(&self.url, tokio_postgres::NoTls).await.expect("a connection");
        tokio::spawn(connection);
        client.batch_execute(&format!("set search_path = \"{}\"", self.schema)).await.expect("a search path");
        client
    }

    /// The one number that `query` selects.
    pub async fn count(&self, query: &str) -> i64 {
        self.sql().await.query_one(query, &[]).await.expect("the query runs").get(0)
    }

    /// Sets the schema's clock `ahead` of the real one. Engines follow at their next heartbeat.
    pub async fn skip(&self, ahead: Duration) {
        let clock = format!(
            "create or replace function \"{}\".now() returns timestamptz language sql stable
             return statement_timestamp() + make_interval(secs => {})",
            self.schema,
            ahead.as_secs_f64()
        );
        self.sql().await.batch_execute(&clock).await.expect("the clock is replaced");
    }

    /// An executor with the default settings, which can be crashed.
    pub async fn doomed(&self) -> Doomed {
        Doomed::launch(self.builder()).await
    }
}

/// An engine on a runtime of its own. Ending that runtime drops every task and socket where it stands, which is what
/// the database sees of a killed process.
pub struct Doomed {
    engine: Durable,
    runtime: Option<Runtime>,
}

impl Doomed {
    pub async fn launch(builder: Builder) -> Self {
        let runtime =
            tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build().expect("a runtime");
        let engine = runtime.spawn(builder.launch()).await.expect("no panic").expect("the engine launches");
        Self { engine, runtime: Some(runtime) }
    }

    pub async fn crash(mut self) {
        let runtime = self.runtime.take();
        tokio::task::spawn_blocking(move || drop(runtime)).await.expect("the runtime ends");
    }
}

impl std::ops::Deref for Doomed {
    type Target = Durable;

    fn deref(&self) -> &Durable {
        &self.engine
    }
}

impl Drop for Doomed {
    fn drop(&mut self) {
        self.runtime.take().into_iter().for_each(Runtime::shutdown_background);
    }
}

/// Long enough that only a hang reaches it.
pub const PATIENCE: Duration = Duration::from_secs(90);

/// Awaits `future`, and fails the test instead of hanging.
pub async fn soon<F: IntoFuture>(future: F) -> F::Output {
    tokio::time::timeout(PATIENCE, future).await.expect("still waiting")
}

/// Polls until `holds`.
pub async fn until(what: &str, mut holds: impl AsyncFnMut() -> bool) {
    let poll = async {
        while !holds().await {
            tokio::time::sleep(Duration::from_millis(15)).await;
        }
    };
    assert!(tokio::time::timeout(PATIENCE, poll).await.is_ok(), "still waiting until {what}");
}

/// Polls until the run `id` has `status`.
pub async fn reaches(engine: &Durable, id: &str, status: Status) {
    let reached = async || {
        let now = engine.summary(id).await.ok();
        assert!(
            !now.as_ref().is_some_and(|run| run.status.is_finished() && run.status != status),
            "wanted {status}: {now:#?}"
        );
        now.is_some_and(|run| run.status == status)
    };
    until(&format!("{id} is {status}"), reached).await;
}

/// The probe of the engine that runs the calling step.
pub fn probe() -> Arc<Probe> {
    durable::state()
}
