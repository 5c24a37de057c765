//! sqlx as a [`Driver`].

use futures_util::future::BoxFuture;
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use sqlx::pool::PoolConnection;
use sqlx::{AssertSqlSafe, ConnectOptions, PgConnection, PgPool, Postgres, Transaction};

use super::lending::{Borrowed, Connection};
use super::session::{Session, store_error};
use super::{Driver, InTransaction, Lend};
use crate::model::Isolation;
use crate::store::StoreResult;

pub(crate) type SqlxTransaction = Transaction<'static, Postgres>;

async fn query(connection: &mut PgConnection, sql: &str, arguments: &[Option<String>]) -> sqlx::Result<String> {
    let statement = sqlx::query_scalar(AssertSqlSafe(sql));
    arguments.iter().fold(statement, |statement, argument| statement.bind(argument)).fetch_one(connection).await
}

impl Driver for Transaction<'_, Postgres> {
    type Pool = PgPool;
    type Error = sqlx::Error;

    async fn begin(pool: &PgPool, isolation: Isolation) -> sqlx::Result<Self> {
        pool.begin_with(AssertSqlSafe(format!("begin isolation level {}", isolation.as_str()))).await
    }

    async fn query(&mut self, sql: &str, arguments: &[Option<String>]) -> sqlx::Result<String> {
        query(self, sql, arguments).await
    }

    async fn commit(self) -> sqlx::Result<()> {
        Transaction::commit(self).await
    }

    async fn roll_back(self) -> sqlx::Result<()> {
        self.rollback().await
    }

    fn sqlstate(error: &sqlx::Error) -> Option<String> {
        Some(error.as_database_error()?.code()?.into_owned())
    }

    fn stand_in(pool: &PgPool) -> Option<PgPool> {
        let options = pool.options().clone().min_connections(0).max_connections(1);
        Some(options.connect_lazy_with((*pool.connect_options()).clone()))
    }
}

impl Lend for PgConnection {
    type Driver = SqlxTransaction;

    fn part_of(transaction: &mut SqlxTransaction) -> &mut Self {
        transaction
    }
}

impl Session for PgConnection {
    fn run<'a>(&'a mut self, sql: &'a str, arguments: &'a [Option<String>]) -> BoxFuture<'a, StoreResult<String>> {
        Box::pin(async move { query(self, sql, arguments).await.map_err(store_error::<SqlxTransaction>) })
    }
}

impl<'a> InTransaction<'a> for &'a mut PgConnection {
    fn borrowed(self) -> Borrowed<'a> {
        Borrowed(Connection::Driver(self))
    }
}

impl<'a> InTransaction<'a> for &'a mut PoolConnection<Postgres> {
    fn borrowed(self) -> Borrowed<'a> {
        Borrowed(Connection::Driver(&mut **self))
    }
}

/// The pool's URL, in libpq's terms.
pub(crate) fn url_of(pool: &PgPool) -> String {
    let options = pool.connect_options();
    let mut url = options.to_url_lossy();
    let pairs = url.query_pairs().filter(|(name, _)| name.starts_with("ssl") || name == "hostaddr");
    let pairs = pairs.map(|(name, value)| {
        format!("{name}={}", utf8_percent_encode(value.strip_prefix("file: ").unwrap_or(&value), NON_ALPHANUMERIC))
    });
    let query = pairs.collect::<Vec<_>>().join("&");
    url.set_query(Some(&query));
    url.into()
}
