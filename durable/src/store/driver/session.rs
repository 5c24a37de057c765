//! A driver's transaction without its type, and the engine's statements in a form that any driver can run.

use std::any::Any;
use std::fmt::Write;

use futures_util::future::BoxFuture;
use serde::de::DeserializeOwned;
use tokio_postgres::types::Type;

use super::Driver;
use crate::store::{Query, Schema, StoreError, StoreResult};

pub(crate) trait Session: Send {
    fn run<'a>(&'a mut self, sql: &'a str, arguments: &'a [Option<String>]) -> BoxFuture<'a, StoreResult<String>>;
}

/// A session that the engine has begun, and ends.
pub(crate) trait OwnedSession: Session + Any {
    fn end(self: Box<Self>, commit: bool) -> BoxFuture<'static, StoreResult<()>>;
}

pub(super) fn store_error<D: Driver>(error: D::Error) -> StoreError {
    StoreError::Driver { code: D::sqlstate(&error), message: error.to_string() }
}

impl<D: Driver> Session for D {
    fn run<'a>(&'a mut self, sql: &'a str, arguments: &'a [Option<String>]) -> BoxFuture<'a, StoreResult<String>> {
        Box::pin(async move { self.query(sql, arguments).await.map_err(store_error::<D>) })
    }
}

impl<D: Driver + 'static> OwnedSession for D {
    fn end(self: Box<Self>, commit: bool) -> BoxFuture<'static, StoreResult<()>> {
        Box::pin(async move {
            let ended = if commit { self.commit().await } else { self.roll_back().await };
            ended.map_err(store_error::<D>)
        })
    }
}

/// Runs `query`, which gives exactly one row, and reads that by the names of its columns.
pub(crate) async fn ask<T: DeserializeOwned>(
    session: &mut dyn Session,
    schema: &Schema,
    query: Query<'_>,
) -> StoreResult<T> {
    let encoded = query.encoded()?.into_iter().zip(&query.types);
    let arguments: Vec<_> = encoded.map(|(value, ty)| Some(as_text(&value.0?, ty))).collect();
    let sql = as_json(&with_casts(&schema.render(&query.sql), &query.types));
    Ok(serde_json::from_str(&session.run(&sql, &arguments).await?)?)
}

pub(super) fn as_json(sql: &str) -> String {
    format!("with answer as ({sql}) select pg_catalog.row_to_json(answer)::pg_catalog.text from answer")
}

/// Casts each `$n` from text to its type.
fn with_casts(sql: &str, types: &[Type]) -> String {
    let mut pieces = sql.split('$');
    let mut cast = pieces.next().unwrap_or_default().to_owned();
    for piece in pieces {
        let (digits, rest) = piece.split_at(piece.find(|c: char| !c.is_ascii_digit()).unwrap_or(piece.len()));
        let ty = &types[digits.parse::<usize>().expect("a `$` begins an argument") - 1];
        let _ = write!(cast, "${digits}::pg_catalog.text::pg_catalog.{}{rest}", ty.name());
    }
    cast
}

fn as_text(binary: &[u8], ty: &Type) -> String {
    /// From 1970 to Postgres's epoch, in microseconds.
    const YEAR_2000: i64 = 946_684_800_000_000;
    let number = || binary[1..].iter().fold(i64::from(binary[0] as i8), |number, &byte| number << 8 | i64::from(byte));
    match *ty {
        Type::TEXT => String::from_utf8_lossy(binary).into_owned(),
        Type::BOOL | Type::INT2 | Type::INT4 | Type::INT8 => number().to_string(),
        Type::BYTEA => {
            let digits = binary.iter().flat_map(|byte| [byte >> 4, byte & 15]);
            "\\x".chars().chain(digits.filter_map(|digit| char::from_digit(digit.into(), 16))).collect()
        }
        Type::TIMESTAMPTZ => {
            jiff::Timestamp::from_microsecond(number() + YEAR_2000).unwrap_or(jiff::Timestamp::MAX).to_string()
        }
        _ => unreachable!("no statement for a driver takes a {ty}"),
    }
}
