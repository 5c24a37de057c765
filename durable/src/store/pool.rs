//! Where connections come from: a pool that the application may use up, a reserve beside it, and new ones.

use std::sync::Arc;
use std::time::{Duration, Instant};

use deadpool::managed::{Manager as _, TimeoutType};
use deadpool_postgres::{ClientWrapper, Object, Pool, PoolError};
use parking_lot::Mutex;
use tokio_postgres::types::Type;

use super::checkout::{Checkout, Held};
use super::connect::Target;
use super::{Backoff, StoreError, StoreResult};

/// How long a request waits for a pool that is used up before it also tries the reserve.
const WAIT: Duration = Duration::from_millis(20);

/// How long the pool does not try to grow after the server has refused a connection for their number.
const NO_GROWTH: Duration = Duration::from_secs(1);

#[derive(Clone)]
pub(crate) enum Source {
    Url(Box<Target>, usize),
    Pool(Pool),
}

pub(super) struct Connections {
    pool: Pool,
    pub target: Option<Target>,
    reserve: Option<Arc<tokio::sync::Mutex<Option<ClientWrapper>>>>,
    refused_at: Mutex<Option<Instant>>,
    /// The role and the settings that the hooks of the application's pool give a connection.
    hooked: Mutex<Option<Vec<(String, String)>>>,
}

impl Connections {
    pub fn new(source: Source, with_reserve: bool) -> StoreResult<Self> {
        let (pool, target) = match source {
            Source::Pool(pool) => (pool, None),
            Source::Url(target, size) => {
                let pool = Pool::builder(target.manager()).max_size(size).build();
                (pool.map_err(|error| StoreError::Connect(error.to_string()))?, Some(*target))
            }
        };
        let reserve = with_reserve.then(Arc::default);
        Ok(Self { pool, target, reserve, refused_at: Mutex::default(), hooked: Mutex::default() })
    }

    pub fn capacity(&self) -> usize {
        self.pool.status().max_size
    }

    /// Closes the idle connections, except those of the application's pool.
    pub fn hang_up(&self) {
        if self.target.is_some() {
            self.pool.retain(|_, _| false);
        }
        self.reserve.as_ref().and_then(|reserve| reserve.try_lock().ok()?.take());
    }

    fn may_grow(&self) -> bool {
        self.refused_at.lock().is_none_or(|at| at.elapsed() > NO_GROWTH)
    }

    fn is_used_up(&self) -> bool {
        let status = self.pool.status();
        status.available == 0 && (status.size >= status.max_size || !self.may_grow())
    }

    pub async fn until_used_up(&self) {
        tokio::time::sleep(WAIT).await;
        while !self.is_used_up() {
            tokio::time::sleep(WAIT).await;
        }
    }

    /// Waits for a connection of the pool.
    pub async fn pooled(&self) -> StoreResult<Checkout> {
        let mut backoff = Backoff::default();
        loop {
            if self.may_grow() || self.pool.status().available > 0 {
                match self.pool.get().await {
                    Ok(client) => return Ok(Checkout::new(Held::Pooled(client), self.target.as_ref())),
                    Err(PoolError::Timeout(TimeoutType::Wait)) => {}
                    Err(error) => self.note_refusal(error.into())?,
                }
            }
            backoff.pause().await;
        }
    }

    /// Gives `error` back unless it says that the server, the database or the role has no connection to spare.
    fn note_refusal(&self, error: StoreError) -> StoreResult<()> {
        if !error.is_about_too_many_connections() {
            return Err(error);
        }
        if self.refused_at.lock().replace(Instant::now()).is_none() {
            tracing::warn!(%error, "the pool cannot grow, so requests share the connections that there are");
        }
        Ok(())
    }

    /// A connection of the pool or, if that is used up, the reserve: whichever is free first.
    pub async fn any(&self) -> StoreResult<Checkout> {
        let reserve = async {
            self.until_used_up().await;
            match Box::pin(self.reserve()).await {
                Ok(Some(reserve)) => reserve,
                Ok(None) | Err(_) => std::future::pending().await,
            }
        };
        tokio::select! {
            biased;
            pooled = self.pooled() => pooled,
            reserve = reserve => Ok(reserve),
        }
    }

    pub async fn reserve(&self) -> StoreResult<Option<Checkout>> {
        let Some(reserve) = &self.reserve else { return Ok(None) };
        let (mut reserve, mut backoff) = (reserve.clone().lock_owned().await, Backoff::default());
        while reserve.as_ref().is_none_or(|client| client.is_closed()) {
            match self.create().await {
                Ok(client) => *reserve = Some(client),
                Err(error) if backoff.tries() > 100 => return Err(error),
                Err(_) => backoff.pause().await,
            }
        }
        Ok(Some(Checkout::new(Held::Reserve(reserve), self.target.as_ref())))
    }

    /// A new connection outside the pool, made on the caller's runtime. The pool's idle ones give way to it.
    pub async fn own(&self) -> StoreResult<Checkout> {
        loop {
            match self.create().await {
                Ok(client) => return Ok(Checkout::new(Held::Own(client), self.target.as_ref())),
                Err(error) if error.is_about_too_many_connections() => {
                    *self.refused_at.lock() = Some(Instant::now());
                    if self.pool.retain(|_, _| false).removed.is_empty() {
                        return Err(error);
                    }
                    tokio::time::sleep(WAIT).await;
                }
                Err(error) => return Err(error),
            }
        }
    }

    async fn create(&self) -> StoreResult<ClientWrapper> {
        let bare = async || Ok::<_, StoreError>(self.pool.manager().create().await.map_err(PoolError::Backend)?);
        if self.target.is_some() {
            return bare().await;
        }
        if let Some(client) = self.create_through_the_pool().await? {
            return Ok(client);
        }
        let (client, settings) = (bare().await?, self.hooked.lock().clone());
        for (name, value) in settings.iter().flatten() {
            let set = "select pg_catalog.set_config($1, $2, false)";
            client.query_typed(set, &[(name, Type::TEXT), (value, Type::TEXT)]).await?;
        }
        Ok(client)
    }

    /// Only the pool can run its hooks, and only when it has no idle connection. `None` if it is used up.
    async fn create_through_the_pool(&self) -> StoreResult<Option<ClientWrapper>> {
        let mut old = Vec::new();
        loop {
            let can_do_without = self.hooked.lock().is_some() || !old.is_empty();
            let client = tokio::select! {
                biased;
                client = self.pool.get() => client,
                () = self.until_used_up(), if can_do_without => match old.pop() {
                    Some(client) => {
                        drop(Object::take(client));
                        continue;
                    }
                    None => return Ok(None),
                },
            };
            let client = match client {
                Err(PoolError::Timeout(TimeoutType::Wait)) => {
                    tokio::time::sleep(WAIT).await;
                    continue;
                }
                client => client?,
            };
            if Object::metrics(&client).recycled.is_none() {
                let client = Object::take(client);
                self.note_hooked(&client).await?;
                return Ok(Some(client));
            }
            if self.hooked.lock().is_none() {
                self.note_hooked(&client).await?;
            }
            old.push(client);
        }
    }

    async fn note_hooked(&self, client: &ClientWrapper) -> StoreResult<()> {
        const SQL: &str = "
            select name, pg_catalog.current_setting(name) as value from pg_catalog.pg_settings
            where source operator(pg_catalog.=) 'session' and name operator(pg_catalog.<>) 'application_name'
            union all select 'role', pg_catalog.current_setting('role')
            where pg_catalog.current_setting('role') operator(pg_catalog.<>) 'none'";
        let rows = client.query_typed(SQL, &[]).await?;
        let settings =
            rows.iter().map(|row| Ok((row.try_get("name")?, row.try_get("value")?))).collect::<StoreResult<_>>()?;
        *self.hooked.lock() = Some(settings);
        Ok(())
    }
}
