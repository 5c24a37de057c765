//! Giving the engine the application's own driver.

use super::Builder;
use crate::store::driver::{Driver, DriverPool};

impl Builder {
    /// The pool that transactional steps which take `&mut D` draw from, and the most `connections` that it has. They use
    /// up to three quarters of those at once.
    ///
    /// Launching refuses a pool on another database than the engine's, or whose role cannot write checkpoints.
    pub fn driver<D: Driver + 'static>(self, pool: D::Pool, connections: usize) -> Self {
        self.with_driver(DriverPool::new::<D>(std::any::type_name::<D>(), pool, connections))
    }

    fn with_driver(mut self, pool: DriverPool) -> Self {
        self.drivers.retain(|other| other.driver.id != pool.driver.id);
        self.drivers.push(pool);
        self
    }

    /// The pool that transactional steps draw from if they take `&mut PgConnection` or
    /// `&mut sqlx::Transaction<'_, Postgres>`, as with [`driver`](Self::driver).
    ///
    /// The engine keeps connections of its own. Without a [`database_url`](Self::database_url) or `DATABASE_URL`, it makes
    /// them as the pool does.
    ///
    /// ```no_run
    /// #[durable::step(transaction)]
    /// async fn save(tx: &mut sqlx::PgConnection, order: i64) -> durable::Result<()> {
    ///     sqlx::query("insert into orders values ($1)").bind(order).execute(tx).await?;
    ///     Ok(())
    /// }
    ///
    /// # async fn example(pool: sqlx::PgPool) -> durable::Result<()> {
    /// let engine = durable::Durable::builder().sqlx(pool).launch().await?;
    /// # Ok(()) }
    /// ```
    #[cfg(feature = "sqlx")]
    pub fn sqlx(mut self, pool: sqlx::PgPool) -> Self {
        use crate::store::driver::sqlx::{SqlxTransaction, url_of};
        let connections = pool.options().get_max_connections() as usize;
        self.fallback_url = Some(url_of(&pool));
        self.with_driver(DriverPool::new::<SqlxTransaction>("sqlx", pool, connections))
    }
}
