//! Transactions that change hands for a while: the application's to the engine, and a driver's to a step.

use std::any::{Any, TypeId, type_name};

use serde::de::DeserializeOwned;
use tokio_postgres::{Client, GenericClient};

use super::Driver;
use super::session::{self, Session};
use crate::store::query::scalar;
use crate::store::{Query, Schema, StoreError, StoreResult};

/// What [`start_in`](crate::Call::start_in) and [`send_in`](crate::Durable::send_in) take.
///
/// | Driver | Pass |
/// |---|---|
/// | tokio-postgres | `&Transaction` or `&Client` |
/// | sqlx, with the feature `sqlx` | `&mut Transaction`, `&mut PgConnection` or `&mut PoolConnection` |
/// | any other, with the feature `drivers` | `&mut` a [`Driver`] |
#[diagnostic::on_unimplemented(
    message = "`{Self}` is no transaction that the engine can use",
    note = "pass `&tx` for tokio-postgres, and `&mut tx` for sqlx or another `durable::Driver`"
)]
pub trait InTransaction<'a> {
    #[doc(hidden)]
    fn borrowed(self) -> Borrowed<'a>;
}

/// It cannot be named or made outside this crate, which seals the trait.
pub struct Borrowed<'a>(pub(super) Connection<'a>);

pub(super) enum Connection<'a> {
    Own(&'a Client),
    Driver(&'a mut (dyn Session + 'a)),
}

impl<'a, C: GenericClient> InTransaction<'a> for &'a C {
    fn borrowed(self) -> Borrowed<'a> {
        Borrowed(Connection::Own(self.client()))
    }
}

impl<'a> InTransaction<'a> for &'a mut Client {
    fn borrowed(self) -> Borrowed<'a> {
        Borrowed(Connection::Own(self))
    }
}

impl<'a> InTransaction<'a> for &'a mut tokio_postgres::Transaction<'_> {
    fn borrowed(self) -> Borrowed<'a> {
        Borrowed(Connection::Own(self.client()))
    }
}

impl<'a, D: Driver> InTransaction<'a> for &'a mut D {
    fn borrowed(self) -> Borrowed<'a> {
        Borrowed(Connection::Driver(self))
    }
}

impl Borrowed<'_> {
    /// Runs `query`, which gives exactly one row, and reads that by the names of its columns.
    pub(crate) async fn ask<T: DeserializeOwned>(self, schema: &Schema, mut query: Query<'_>) -> StoreResult<T> {
        let client = match self.0 {
            Connection::Driver(session) => return session::ask(session, schema, query).await,
            Connection::Own(client) => client,
        };
        query.sql = session::as_json(&query.sql).into();
        let rows = query.run_on(client, schema).await?;
        Ok(serde_json::from_str(scalar(&rows)?.ok_or_else(|| StoreError::Unreadable("no row came back".into()))?)?)
    }
}

/// What a transactional step can take by `&mut`.
#[diagnostic::on_unimplemented(
    message = "a `transaction` step cannot take `&mut {Self}`",
    note = "take `&durable::Transaction<'_>`; or turn on the feature `sqlx` and take `&mut sqlx::PgConnection`; or \
            implement `durable::Driver`"
)]
pub trait Lend {
    type Driver: Driver + 'static;

    fn part_of(transaction: &mut Self::Driver) -> &mut Self;
}

#[diagnostic::do_not_recommend]
impl<D: Driver + 'static> Lend for D {
    type Driver = D;

    fn part_of(transaction: &mut D) -> &mut D {
        transaction
    }
}

#[derive(Clone, Copy)]
pub struct DriverId {
    pub(crate) id: TypeId,
    pub(crate) name: &'static str,
}

impl DriverId {
    pub fn of<L: Lend>() -> Self {
        Self { id: TypeId::of::<L::Driver>(), name: type_name::<L::Driver>() }
    }
}

pub fn lend<L: Lend>(transaction: &mut (dyn Any + Send)) -> &mut L {
    L::part_of(transaction.downcast_mut().expect("it was begun on the pool of its own driver"))
}
