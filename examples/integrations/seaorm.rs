//! SeaORM as a driver, with no help from the library: `cargo run --bin seaorm`

use durable::{Driver, Durable, Isolation, step, workflow};
use sea_orm::{
    ConnectionTrait, Database, DatabaseConnection, DatabaseTransaction, DbBackend, DbErr, IsolationLevel, RuntimeErr,
    Statement, TransactionTrait,
};

/// The trait and SeaORM's transaction both belong to other crates, so it takes a wrapper.
struct Tx(DatabaseTransaction);

impl Driver for Tx {
    type Pool = DatabaseConnection;
    type Error = DbErr;

    async fn begin(pool: &DatabaseConnection, isolation: Isolation) -> Result<Self, DbErr> {
        let level = match isolation {
            Isolation::ReadCommitted => IsolationLevel::ReadCommitted,
            Isolation::RepeatableRead => IsolationLevel::RepeatableRead,
            Isolation::Serializable => IsolationLevel::Serializable,
        };
        pool.begin_with_config(Some(level), None).await.map(Self)
    }

    async fn query(&mut self, sql: &str, arguments: &[Option<String>]) -> Result<String, DbErr> {
        let values = arguments.iter().cloned().map(Into::into);
        let row = self.0.query_one_raw(Statement::from_sql_and_values(DbBackend::Postgres, sql, values)).await?;
        row.ok_or_else(|| DbErr::RecordNotFound(sql.into()))?.try_get_by_index(0)
    }

    async fn commit(self) -> Result<(), DbErr> {
        self.0.commit().await
    }

    async fn roll_back(self) -> Result<(), DbErr> {
        self.0.rollback().await
    }

    fn sqlstate(error: &DbErr) -> Option<String> {
        let (DbErr::Conn(cause) | DbErr::Exec(cause) | DbErr::Query(cause)) = error else { return None };
        let RuntimeErr::SqlxError(cause) = cause else { return None };
        Some(cause.as_database_error()?.code()?.into_owned())
    }
}

#[step(transaction(isolation = "serializable"))]
async fn book(tx: &mut Tx, seat: i32) -> durable::Result<()> {
    println!("booking seat {seat}");
    let insert = Statement::from_sql_and_values(DbBackend::Postgres, "insert into seats values ($1)", [seat.into()]);
    tx.0.execute_raw(insert).await?;
    Ok(())
}

/// The table refuses the second booking.
#[workflow]
async fn books_twice() -> durable::Result<[bool; 2]> {
    let seat = durable::recv("seat", None).await.ok_or("no seat was chosen")?;
    Ok([book(seat).await.is_ok(), book(seat).await.is_ok()])
}

#[tokio::main]
async fn main() -> durable::Result<()> {
    let postgres = durable::local::Postgres::start(".durable/postgres").await?;
    let db = Database::connect(postgres.url()).await?;
    db.execute_unprepared("drop table if exists seats; create table seats (seat integer primary key)").await?;
    let engine = Durable::builder().database_url(postgres.url()).driver::<Tx>(db.clone(), 10).launch().await?;

    let mut tx = Tx(db.begin().await?);
    let run = books_twice().start_in(&mut tx).await?;
    engine.send_in(&mut tx, run.id(), "seat", &7).await?;
    tx.0.commit().await?;

    println!("booked: {:?}", run.result().await?);
    println!("rows: {}", db.execute_unprepared("select from seats").await?.rows_affected());
    engine.shutdown().await;
    Ok(())
}
