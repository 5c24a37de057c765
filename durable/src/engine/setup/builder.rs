//! Configuring an engine.

use std::any::TypeId;
use std::sync::Arc;
use std::time::Duration;

use super::{Recovery, Settings};
use crate::engine::{Durable, Observer};
use crate::error::EngineError;
use crate::model::{Limit, Queue, Retention};
use crate::store::connect::PasswordProvider;
use crate::store::driver::DriverPool;
use crate::store::{Schema, Seal};

/// Configures an engine. Get one from [`Durable::builder`].
#[must_use = "nothing runs until `launch` is awaited"]
pub struct Builder {
    pub(crate) settings: Settings,
    pub(crate) url: Option<String>,
    pub(crate) pool: Option<deadpool_postgres::Pool>,
    pub(super) password: Option<PasswordProvider>,
    /// What a driver's pool connects to.
    pub(crate) fallback_url: Option<String>,
    pub(super) drivers: Vec<DriverPool>,
    pub(super) seal: Seal,
    pub(super) pool_size: usize,
    pub(crate) schema: String,
    pub(super) migrate: bool,
    pub(super) queues: Vec<Queue>,
    pub(super) limits: Vec<Limit>,
}

impl Durable {
    /// A builder with every setting at its default.
    pub fn builder() -> Builder {
        let (settings, schema) = (Settings::default(), Schema::DEFAULT.to_owned());
        Builder {
            settings,
            url: None,
            pool: None,
            password: None,
            fallback_url: None,
            drivers: Vec::new(),
            seal: Seal::default(),
            pool_size: 10,
            schema,
            migrate: true,
            queues: Vec::new(),
            limits: Vec::new(),
        }
    }
}

impl Builder {
    /// A Postgres URL or `key=value` string. Default: `DATABASE_URL`, or else, in a debug build with the feature
    /// `local`, a private server.
    pub fn database_url(self, url: impl Into<String>) -> Self {
        Self { url: Some(url.into()), pool: None, ..self }
    }

    /// Uses the application's own pool instead of a URL. The engine also takes six connections out of it for good,
    /// which the pool replaces, and polls, since pooled connections discard notifications.
    pub fn pool(self, pool: deadpool_postgres::Pool) -> Self {
        Self { pool: Some(pool), url: None, ..self }
    }

    /// Asks `provide` for the password at each new connection, as IAM tokens and Vault need. It overrides the URL's.
    ///
    /// It has the URL's `connect_timeout` to answer, and may be called on a thread of the engine's. If it fails, so does a
    /// launch; a running engine waits and asks again, as in an outage. Cache the answer if asking is slow.
    ///
    /// ```no_run
    /// # async fn example() -> durable::Result<()> {
    /// let engine = durable::Durable::builder()
    ///     .password_provider(|| async { Ok(tokio::fs::read_to_string("/run/secrets/postgres").await?) })
    ///     .launch()
    ///     .await?;
    /// # Ok(()) }
    /// ```
    pub fn password_provider<F>(self, provide: impl Fn() -> F + Send + Sync + 'static) -> Self
    where
        F: Future<Output = crate::Result<String>> + Send + 'static,
    {
        Self { password: Some(PasswordProvider::new(provide)), ..self }
    }

    /// The most connections for requests and transactional steps. Default: 10. Seven more carry checkpoints,
    /// heartbeats, claims, timers and notifications, and stand in when these are used up.
    pub fn pool_size(self, connections: usize) -> Self {
        Self { pool_size: connections, ..self }
    }

    /// Encrypts what runs store: inputs, outputs, messages, events, published values, streams and the texts of errors.
    /// Give every process that shares the schema the same [`Keys`](crate::Keys). What is stored in clear stays readable.
    ///
    /// A run that needs a key which its executor lacks is paused, and loses nothing.
    #[cfg(feature = "encryption")]
    pub fn encryption(self, keys: crate::Keys) -> Self {
        Self { seal: Seal::new(keys), ..self }
    }

    /// The Postgres schema that holds the engine's tables. Default: `durable`.
    pub fn schema(self, name: impl Into<String>) -> Self {
        Self { schema: name.into(), ..self }
    }

    /// Whether launching creates and upgrades the schema. Default: true.
    pub fn migrate(self, migrate: bool) -> Self {
        Self { migrate, ..self }
    }

    /// The SQL that sets up the schema in a database that has none, for those who apply migrations themselves.
    pub fn migration_sql(&self) -> Result<String, EngineError> {
        Ok(crate::store::migrate::full_script(&Schema::new(&self.schema)?))
    }

    /// The SQL that upgrades a schema whose table `migrations` shows the version `from`. It is empty if there is
    /// nothing to do. It fails, having changed nothing, rather than wait long for a table; run it again then.
    pub fn upgrade_sql(&self, from: u32) -> Result<String, EngineError> {
        crate::store::migrate::upgrade_script(&Schema::new(&self.schema)?, from)
    }

    /// A label for this process in histories and logs. Replicas may share one. Default: `local`.
    pub fn executor_id(mut self, id: impl Into<String>) -> Self {
        self.settings.identity.executor_id = id.into();
        self
    }

    /// A run that has started is only continued by executors of the version that started it. Default: unversioned.
    pub fn app_version(mut self, version: impl Into<String>) -> Self {
        self.settings.identity.app_version = version.into();
        self
    }

    /// Starts, inspects and controls runs, and executes none.
    pub fn client_only(mut self) -> Self {
        self.settings.client_only = true;
        self
    }

    /// Makes `value` available in runs as [`state::<T>()`](crate::state). One value per type.
    pub fn state<T: Send + Sync + 'static>(mut self, value: T) -> Self {
        self.settings.state.insert(TypeId::of::<T>(), Arc::new(value));
        self
    }

    /// What happens to the runs of an executor that dies.
    pub fn recovery(mut self, recovery: Recovery) -> Self {
        self.settings.recovery = recovery;
        self
    }

    /// Deletes old runs in the background. Executors that have a policy take turns, so give them all the same one.
    /// Default: everything is kept.
    pub fn retention(mut self, retention: Retention) -> Self {
        self.settings.retention = Some(retention);
        self
    }

    /// Declares a queue and its limits.
    pub fn queue(mut self, queue: Queue) -> Self {
        self.queues.push(queue);
        self
    }

    /// Declares a limit on the steps that name it.
    pub fn limit(mut self, limit: Limit) -> Self {
        self.limits.push(limit);
        self
    }

    /// The most runs in this executor's memory at once; further ones stay `ENQUEUED`. Default: 10,000.
    pub fn concurrency(mut self, runs: u32) -> Self {
        self.settings.concurrency = runs;
        self
    }

    /// About the most bytes of journals, inputs, messages and histories that are being loaded at once. One that is
    /// larger is loaded alone. What a workflow keeps of them is not counted. Default: 128 MiB.
    pub fn memory_budget(mut self, bytes: usize) -> Self {
        self.settings.memory_budget = bytes;
        self
    }

    /// The most runs of each tenant that execute at once, across the fleet. Give every executor the same number.
    /// Default: no limit.
    pub fn tenant_concurrency(mut self, runs: u32) -> Self {
        self.settings.tenant_concurrency = Some(runs);
        self
    }

    /// Overrides [`tenant_concurrency`](Self::tenant_concurrency) for one tenant.
    pub fn tenant_limit(mut self, tenant: impl Into<String>, runs: u32) -> Self {
        self.settings.tenant_overrides.insert(tenant.into(), runs);
        self
    }

    /// The timeout of workflows for which neither the call nor the attribute gives one. Default: none.
    pub fn workflow_timeout(mut self, timeout: Duration) -> Self {
        self.settings.workflow_timeout = Some(timeout);
        self
    }

    /// The timeout of each attempt of steps whose attribute gives none. Default: none.
    pub fn step_timeout(mut self, timeout: Duration) -> Self {
        self.settings.step_timeout = Some(timeout);
        self
    }

    /// Ends a run as `TIMED_OUT` once it has been suspended this long, without a break, waiting for a message or an
    /// event. `#[workflow(expiry = "…")]` overrides it. Default: none.
    pub fn expiry(mut self, expiry: Duration) -> Self {
        self.settings.expiry = Some(expiry);
        self
    }

    /// How long a run that only waits stays in memory. Runs with long journals stay longer, since they cost more to
    /// bring back. Default: 200 ms.
    pub fn suspend_after(mut self, idle: Duration) -> Self {
        self.settings.suspend_after = idle;
        self
    }

    /// How often the database is checked for what no notification announced. Default: 250 ms.
    pub fn poll_interval(mut self, interval: Duration) -> Self {
        self.settings.poll_interval = interval;
        self
    }

    /// How long [`Durable::shutdown`] lets steps in flight finish. Default: 20 s.
    pub fn shutdown_grace(mut self, grace: Duration) -> Self {
        self.settings.shutdown_grace = grace;
        self
    }

    /// Stores every step's arguments, apart from those that it `skip`s. Default: false.
    pub fn record_inputs(mut self, record: bool) -> Self {
        self.settings.record_inputs = record;
        self
    }

    /// Pauses a run at the first replayed call whose arguments differ from the recorded ones, as
    /// `#[workflow(strict_arguments)]` does for one workflow. Default: false, under which that only gives a warning
    /// unless calls have swapped places.
    pub fn strict_arguments(mut self, strict: bool) -> Self {
        self.settings.strict_arguments = strict;
        self
    }

    /// The largest input, output or message, in bytes. Default: 16 MiB; at most 256 MiB.
    pub fn max_payload_size(mut self, bytes: usize) -> Self {
        self.settings.limits.payload_bytes = bytes;
        self
    }

    /// The most steps, waits, children and branches in one run. Default: 100,000.
    pub fn max_operations(mut self, operations: u32) -> Self {
        self.settings.limits.operations = operations;
        self
    }

    /// How deeply children may nest. Default: 64.
    pub fn max_depth(mut self, depth: u32) -> Self {
        self.settings.limits.depth = depth;
        self
    }

    /// Adds hooks that are called around runs and steps.
    pub fn observer(mut self, observer: impl Observer) -> Self {
        self.settings.observers.push(Box::new(observer));
        self
    }

    /// Connects, migrates, and starts executing and recovering runs on the current Tokio runtime.
    ///
    /// ```no_run
    /// # async fn example() -> durable::Result<()> {
    /// let engine = durable::Durable::builder().database_url("postgres://localhost/shop").launch().await?;
    /// # drop(engine);
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// [`Configuration`](crate::ErrorKind::Configuration) for a bad setting, no database URL, two workflows or steps
    /// with one name, a step's limit that nobody has declared, or a schema that this build cannot use.
    /// [`Database`](crate::ErrorKind::Database) if the database cannot be reached; it does not wait for one.
    /// [`InvalidInput`](crate::ErrorKind::InvalidInput) for a malformed name of a queue, tenant, executor or version.
    ///
    /// # Cancel safety
    ///
    /// If it is dropped, no engine is left running. A migration is one transaction.
    pub async fn launch(self) -> Result<Durable, EngineError> {
        super::launch::launch(self).await.inspect(Durable::take_over_bulk_actions)
    }
}

impl std::fmt::Debug for Builder {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Builder").field("schema", &self.schema).finish_non_exhaustive()
    }
}
