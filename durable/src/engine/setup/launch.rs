//! Bringing an engine up.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Instant;

use futures_util::future::{BoxFuture, try_join_all};

use super::{Builder, Settings, connections};
use crate::engine::capacity::{Lenders, Memory, Residents};
use crate::engine::run::activity;
use crate::engine::{Core, Durable, fleet, replies, telemetry, upkeep, watch};
use crate::error::{EngineError, ErrorKind, panic};
use crate::model::{self, Limit, Queue};
use crate::registry;
use crate::store::connect::Target;
use crate::store::writer::{self, Writer};
use crate::store::{Db, DedicatedConnection, Schema, Source, adjustments, leases, migrate, runs};

type Server = Option<Box<dyn Send>>;

/// Boxed, so that the engine is compiled with this crate. An `async fn` is compiled anew by each crate that awaits it.
pub(super) fn launch(builder: Builder) -> BoxFuture<'static, Result<Durable, EngineError>> {
    Box::pin(bring_up(builder))
}

async fn bring_up(builder: Builder) -> Result<Durable, EngineError> {
    let Builder {
        settings,
        url,
        pool,
        password,
        fallback_url,
        drivers,
        seal,
        pool_size,
        schema,
        migrate,
        queues,
        limits,
    } = builder;
    settings.check()?;
    queues.iter().try_for_each(Queue::check)?;
    limits.iter().try_for_each(Limit::check)?;
    if pool_size == 0 {
        return Err(EngineError::configuration("pool_size is zero; give 1 or more"));
    }
    let schema = Schema::new(&schema)?;
    registry::check_for_launch()?;
    panic::install_hook();

    let (source, server) = match pool {
        Some(_) if password.is_some() => {
            let why = "a pool makes its own connections, so it has no use for a password_provider; give a database_url";
            return Err(EngineError::configuration(why));
        }
        Some(pool) => (Source::Pool(pool), None),
        None => {
            let (url, server) = find_url(url, fallback_url).await?;
            let target = Target::parse(&url).map_err(EngineError::configuration)?.with_provider(password);
            target.check().await.map_err(|error| EngineError::new(ErrorKind::Database, error))?;
            // One connection for a transactional step, and one for what that step asks of the engine.
            (Source::Url(Box::new(target), pool_size.max(2)), server)
        }
    };
    let db = connections::open(source, schema, seal, settings.client_only).await?;
    let roles = try_join_all(drivers.iter().map(|pool| pool.check_database(&db))).await?;
    migrate::migrate(&db, migrate).await?;
    try_join_all(drivers.iter().zip(&roles).map(|(pool, role)| pool.check_role(&db, role))).await?;
    if db.seal.is_on() && leases::any_of_format_1(&db).await? {
        return Err(EngineError::configuration(
            "an executor of format 1 is alive, and could not read what is encrypted; upgrade them all before turning \
             encryption on",
        ));
    }
    for queue in &queues {
        adjustments::declare_queue(&db, queue).await?;
    }
    declare_limits(&db, &settings, &limits).await?;
    let asked = Instant::now();
    settings.clock.correct(asked, runs::now(&db).await?);

    let declared = upkeep::declared_schedules(settings.clock.now())?;
    // Or one workflow's attribute would start runs in every test of its binary.
    let declared = if settings.hooks.is_some() { Vec::new() } else { declared };

    let (writer, intake) = Writer::new(&db, settings.identity.clone());
    let core = Arc::new(Core {
        writer,
        fleet: Default::default(),
        upkeep: Default::default(),
        shares: Default::default(),
        residents: Residents::new(settings.concurrency),
        memory: Memory::new(settings.memory_budget),
        watch: watch::Watch::default(),
        replies: Default::default(),
        spent_activities: Default::default(),
        maintenance: DedicatedConnection::new(&db).into(),
        lenders: Lenders::new(db.pool_size(), drivers),
        draining: Default::default(),
        stopped: Default::default(),
        claimers: Default::default(),
        runtime: tokio::runtime::Handle::current(),
        runtime_metrics: tokio::runtime::Handle::current().metrics(),
        server: server.into(),
        settings: Arc::new(settings),
        db,
    });
    // Also ends the lease of a launch that fails or is given up.
    let stop = StopWithRuntime(core.clone());
    let mut executor = None;
    if !core.settings.client_only {
        tokio::join!(fleet::join(&core), core.db.open_reserve()).0?;
        executor = Some(upkeep::Scheduler::declare(&core, declared).await?);
    }

    for _ in 0..writer::WORKERS {
        let (engine, intake) = (core.clone(), intake.clone());
        core.spawn(async move { engine.writer.work(intake, !engine.settings.client_only).await });
    }
    core.spawn(watch::run(core.clone()));
    core.spawn(replies::poll(core.clone()));
    fleet::spawn(&core);
    if let Some(scheduler) = executor {
        upkeep::spawn(&core, scheduler);
        core.spawn(activity::write_all(core.clone()));
        core.spawn(telemetry::sample(core.clone()));
    }
    core.claimers.close();
    core.enlist();
    core.spawn(async move {
        let _stop = stop;
        std::future::pending().await
    });
    Ok(Durable::new(core))
}

/// Refuses an executor whose steps name a limit that neither it nor an earlier launch has declared. A test engine gives
/// those no bounds, since its binary has the steps of every other test too.
async fn declare_limits(db: &Db, settings: &Settings, limits: &[Limit]) -> Result<(), EngineError> {
    for limit in limits {
        adjustments::declare_limit(db, limit).await?;
    }
    let mut known: HashSet<&str> = limits.iter().map(|limit| &*limit.name).collect();
    for (step, limit) in registry::limited_steps().filter(|(_, limit)| !settings.client_only && known.insert(limit)) {
        if adjustments::is_known(db, &model::Target::Limit(limit.to_owned())).await? {
            continue;
        } else if settings.hooks.is_none() {
            return Err(EngineError::configuration(format!(
                "the step {step:?} has the limit {limit:?}, which nobody has declared; add \
                 .limit(durable::Limit::new({limit:?})) to the builder, with its concurrency or its rate"
            )));
        }
        adjustments::declare_limit(db, &Limit::new(limit)).await?;
    }
    Ok(())
}

/// A runtime that ends drops its tasks; the engine must then no longer count as live.
struct StopWithRuntime(Arc<Core>);

impl Drop for StopWithRuntime {
    fn drop(&mut self) {
        self.0.stop();
    }
}

async fn find_url(given: Option<String>, fallback: Option<String>) -> Result<(String, Server), EngineError> {
    let url = match (given, std::env::var("DATABASE_URL")) {
        (Some(url), _) | (None, Ok(url)) => url,
        (None, Err(std::env::VarError::NotPresent)) => match fallback {
            Some(url) => url,
            None => return private_server().await,
        },
        (None, Err(_)) => return Err(EngineError::configuration("DATABASE_URL is not valid UTF-8")),
    };
    if url.trim().is_empty() {
        return Err(EngineError::configuration("the database URL is empty"));
    }
    Ok((url, None))
}

/// Features add up across a build, so `local` alone does not show that a private server is wanted in a release.
#[cfg(feature = "local")]
async fn private_server() -> Result<(String, Server), EngineError> {
    if !cfg!(debug_assertions) && std::env::var_os("DURABLE_LOCAL_DIR").is_none() {
        return Err(EngineError::configuration(
            "no database: set DATABASE_URL or call database_url(…); a release build starts a private Postgres only \
             if DURABLE_LOCAL_DIR names a folder for it",
        ));
    }
    let folder = crate::local::default_dir();
    let server = crate::local::Postgres::start(&folder).await.map_err(EngineError::configuration)?;
    tracing::info!(folder = %folder.display(), "DATABASE_URL is not set; using a private Postgres");
    Ok((server.url().to_owned(), Some(Box::new(server))))
}

#[cfg(not(feature = "local"))]
async fn private_server() -> Result<(String, Server), EngineError> {
    Err(EngineError::configuration(
        "no database: set DATABASE_URL or call database_url(…); for development, the feature `local` starts a private \
         Postgres",
    ))
}
