//! The application's own Postgres driver, for transactional steps, `start_in` and `send_in`.

mod lending;
mod pool;
mod session;
#[cfg(feature = "sqlx")]
pub(crate) mod sqlx;
mod transaction;

pub(crate) use self::lending::Borrowed;
pub use self::lending::{DriverId, InTransaction, Lend, lend};
pub(crate) use self::pool::DriverPool;
pub(crate) use self::transaction::DriverTransaction;
use crate::model::Isolation;

/// An open transaction of a Postgres driver. Implement it for a wrapper of your own, and give the engine its pool with
/// [`Builder::driver`](crate::Builder::driver).
///
/// A `#[step(transaction)]` can then take `&mut` that type. With the feature `drivers`, so can
/// [`start_in`](crate::Call::start_in) and [`send_in`](crate::Durable::send_in). The feature `sqlx` implements it for
/// `sqlx::Transaction`, and `examples/integrations` does for SeaORM.
///
/// Dropping it, or the future of [`begin`](Self::begin), must roll back.
pub trait Driver: Sized + Send {
    /// What transactions are begun on.
    type Pool: Send + Sync + 'static;

    /// The driver's error.
    type Error: std::error::Error + Send + Sync + 'static;

    /// Takes a connection and begins a transaction.
    fn begin(pool: &Self::Pool, isolation: Isolation) -> impl Future<Output = Result<Self, Self::Error>> + Send;

    /// Runs one statement, whose `arguments` are all of type `text`. It gives one row, with one `text` that is not null.
    fn query(
        &mut self,
        sql: &str,
        arguments: &[Option<String>],
    ) -> impl Future<Output = Result<String, Self::Error>> + Send;

    /// Commits.
    fn commit(self) -> impl Future<Output = Result<(), Self::Error>> + Send;

    /// Rolls back.
    fn roll_back(self) -> impl Future<Output = Result<(), Self::Error>> + Send;

    /// The five characters of the code, if the error is Postgres's answer. Any other counts as a lost connection.
    fn sqlstate(error: &Self::Error) -> Option<String>;

    /// A new pool like `pool`, for one connection.
    ///
    /// A step that its workflow has stopped polling keeps its place in `pool`, though the engine ends its session. Without
    /// a stand-in, a workflow that leaves as many steps so as the pool has places waits for ever, with a warning.
    fn stand_in(pool: &Self::Pool) -> Option<Self::Pool> {
        let _ = pool;
        None
    }
}
