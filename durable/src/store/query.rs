//! A statement with typed arguments, so that it can run with or without being prepared.

use std::borrow::Cow;
use std::time::{Duration, SystemTime};

use bytes::BytesMut;
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio_postgres::types::{FromSql, IsNull, ToSql, Type, to_sql_checked};
use tokio_postgres::{GenericClient, Row};

use super::seal::Record;
use super::{Schema, Seal, StoreError, StoreResult};
use crate::codec::Payload;
use crate::model::{Fence, RowPlace};

pub(crate) struct Query<'a> {
    pub(super) sql: Cow<'static, str>,
    values: Vec<Box<dyn ToSql + Send + Sync + 'a>>,
    pub(super) types: Vec<Type>,
}

/// An argument in Postgres's binary format, unless it is null.
#[derive(Debug)]
pub(super) struct Encoded(pub Option<BytesMut>);

impl ToSql for Encoded {
    fn to_sql(&self, _: &Type, out: &mut BytesMut) -> Result<IsNull, Box<dyn std::error::Error + Sync + Send>> {
        Ok(self.0.as_ref().map(|bytes| out.extend_from_slice(bytes)).map_or(IsNull::Yes, |()| IsNull::No))
    }

    fn accepts(_: &Type) -> bool {
        true
    }

    to_sql_checked!();
}

pub(crate) trait Argument: ToSql + Send + Sync {
    const TYPE: Type;
    const ARRAY: Type = Type::ANYARRAY;
}

macro_rules! arguments {
    ($($rust:ty => $sql:ident, $array:ident;)*) => {$(
        impl Argument for $rust {
            const TYPE: Type = Type::$sql;
            const ARRAY: Type = Type::$array;
        }
    )*};
}

arguments! {
    bool => BOOL, BOOL_ARRAY;
    i16 => INT2, INT2_ARRAY;
    i32 => INT4, INT4_ARRAY;
    i64 => INT8, INT8_ARRAY;
    &str => TEXT, TEXT_ARRAY;
    String => TEXT, TEXT_ARRAY;
    Cow<'_, [u8]> => BYTEA, BYTEA_ARRAY;
    SystemTime => TIMESTAMPTZ, TIMESTAMPTZ_ARRAY;
    RowPlace => TID, TID_ARRAY;
}

impl ToSql for RowPlace {
    fn to_sql(&self, _: &Type, out: &mut BytesMut) -> Result<IsNull, Box<dyn std::error::Error + Sync + Send>> {
        // The number of a row within its page counts from 1.
        out.extend_from_slice(if self.0 == [0; 6] { &[0, 0, 0, 0, 0, 1] } else { &self.0 });
        Ok(IsNull::No)
    }

    fn accepts(ty: &Type) -> bool {
        *ty == Type::TID
    }

    to_sql_checked!();
}

impl FromSql<'_> for RowPlace {
    fn from_sql(_: &Type, raw: &[u8]) -> Result<Self, Box<dyn std::error::Error + Sync + Send>> {
        Ok(Self(raw.try_into()?))
    }

    fn accepts(ty: &Type) -> bool {
        *ty == Type::TID
    }
}

impl<T: Argument> Argument for Option<T> {
    const TYPE: Type = T::TYPE;
    const ARRAY: Type = T::ARRAY;
}

impl<T: Argument> Argument for Vec<T> {
    const TYPE: Type = T::ARRAY;
}

impl<'a> Query<'a> {
    /// `sql` may have the placeholders of [`Schema::render`].
    pub fn new(sql: impl Into<Cow<'static, str>>) -> Self {
        Self { sql: sql.into(), values: Vec::new(), types: Vec::new() }
    }

    /// Adds the next `$n`.
    pub fn bind<T: Argument + 'a>(mut self, value: T) -> Self {
        self.values.push(Box::new(value));
        self.types.push(T::TYPE);
        self
    }

    /// Adds an array with one value from each of `rows`.
    pub fn column<R, T: Argument + 'a>(self, rows: impl IntoIterator<Item = R>, pick: impl FnMut(R) -> T) -> Self {
        self.bind(rows.into_iter().map(pick).collect::<Vec<T>>())
    }

    /// Adds the key, the owner and the epoch, or three nulls.
    pub fn fence(self, fence: Option<Fence>) -> Self {
        self.bind(fence.map(|f| f.key.0)).bind(fence.map(|f| f.owner.0)).bind(fence.map(|f| f.epoch.0))
    }

    /// Adds the start time of the server that `run` has read its inbox from. On another, a letter that it has not recorded
    /// may be gone, and its number given to the next.
    pub fn server(self, run: Fence) -> Self {
        self.bind(run.basis.server.map(|server| server.0))
    }

    /// Adds the codec and the bytes.
    pub fn payload(self, seal: &Seal, payload: impl Into<Option<&'a Payload>>) -> Self {
        let (codec, bytes) = payload.into().map(|payload| seal.payload(payload)).unzip();
        self.bind(codec).bind(bytes)
    }

    /// Adds an array of each.
    pub fn payloads(self, seal: &Seal, payloads: impl Iterator<Item = Option<&'a Payload>>) -> Self {
        let (codecs, bytes): (Vec<_>, Vec<_>) =
            payloads.map(|payload| payload.map(|payload| seal.payload(payload)).unzip()).unzip();
        self.bind(codecs).bind(bytes)
    }

    /// A copy that borrows nothing.
    pub(super) fn to_owned(&self) -> StoreResult<Query<'static>> {
        let values = self.encoded()?.into_iter().map(|value| Box::new(value) as _).collect();
        Ok(Query { sql: self.sql.clone(), values, types: self.types.clone() })
    }

    pub(super) fn encoded(&self) -> StoreResult<Vec<Encoded>> {
        let encode = |(value, ty): (&(dyn ToSql + Sync), &Type)| {
            let mut bytes = BytesMut::new();
            let is_null =
                value.to_sql_checked(ty, &mut bytes).map_err(|why| StoreError::Unreadable(why.to_string()))?;
            Ok(Encoded(matches!(is_null, IsNull::No).then_some(bytes)))
        };
        self.values().zip(&self.types).map(encode).collect()
    }

    pub(super) fn values(&self) -> impl ExactSizeIterator<Item = &(dyn ToSql + Sync)> {
        self.values.iter().map(|value| &**value as _)
    }

    /// Runs it as it is, with no named statement and in whatever transaction `client` is in.
    pub(super) async fn run_on(&self, client: &impl GenericClient, schema: &Schema) -> StoreResult<Vec<Row>> {
        let arguments: Vec<_> = self.values().zip(self.types.iter().cloned()).collect();
        Ok(client.query_typed(&schema.render(&self.sql), &arguments).await?)
    }
}

/// The engine's own records hold only strings, numbers and JSON, which always serialize. One that may hold the
/// application's data goes through a [`Seal`] instead.
pub(super) fn json(record: &impl Serialize) -> String {
    serde_json::to_string(record).expect("an engine record is valid JSON")
}

/// Reads the columns that every subject has.
pub(super) trait Columns {
    fn json<T: DeserializeOwned>(&self, column: &str) -> StoreResult<Option<T>>;
    fn record<T: Record>(&self, seal: &Seal, column: &str) -> StoreResult<Option<T>>;
    fn text(&self, seal: &Seal, column: &str) -> StoreResult<Option<String>>;
    fn payload(&self, seal: &Seal, codec: &str, bytes: &str) -> StoreResult<Option<Payload>>;
    fn input(&self, seal: &Seal) -> StoreResult<Payload>;
    fn status(&self, column: &str) -> StoreResult<Option<crate::Status>>;
    fn count(&self, column: &str) -> StoreResult<Option<u64>>;
    /// From microseconds.
    fn span(&self, column: &str) -> StoreResult<Option<Duration>>;
}

impl Columns for Row {
    fn count(&self, column: &str) -> StoreResult<Option<u64>> {
        Ok(self.try_get::<_, Option<i64>>(column)?.map(i64::unsigned_abs))
    }

    fn span(&self, column: &str) -> StoreResult<Option<Duration>> {
        Ok(self.count(column)?.map(Duration::from_micros))
    }

    fn json<T: DeserializeOwned>(&self, column: &str) -> StoreResult<Option<T>> {
        Ok(self.try_get::<_, Option<&str>>(column)?.map(serde_json::from_str).transpose()?)
    }

    fn record<T: Record>(&self, seal: &Seal, column: &str) -> StoreResult<Option<T>> {
        self.try_get::<_, Option<&str>>(column)?.map(|stored| seal.open_record(stored)).transpose()
    }

    fn text(&self, seal: &Seal, column: &str) -> StoreResult<Option<String>> {
        self.try_get::<_, Option<&str>>(column)?.map(|stored| seal.open_text(stored)).transpose()
    }

    fn input(&self, seal: &Seal) -> StoreResult<Payload> {
        seal.open_payload(self.try_get("input_codec")?, self.try_get("input")?)
    }

    fn payload(&self, seal: &Seal, codec: &str, bytes: &str) -> StoreResult<Option<Payload>> {
        let (codec, bytes): (Option<i16>, Option<Vec<u8>>) = (self.try_get(codec)?, self.try_get(bytes)?);
        codec.zip(bytes).map(|(codec, bytes)| seal.open_payload(codec, bytes)).transpose()
    }

    fn status(&self, column: &str) -> StoreResult<Option<crate::Status>> {
        let status = self.try_get::<_, Option<&str>>(column)?.map(str::parse).transpose();
        status.map_err(|error: crate::EngineError| StoreError::Unreadable(error.to_string()))
    }
}

/// The first column of the first row, if there is one.
pub(super) fn scalar<'r, T: FromSql<'r>>(rows: &'r [Row]) -> StoreResult<Option<T>> {
    Ok(rows.first().map(|row| row.try_get::<_, Option<T>>(0)).transpose()?.flatten())
}

/// The one column of every row.
pub(super) fn values<'r, T: FromSql<'r>>(rows: &'r [Row]) -> StoreResult<Vec<T>> {
    rows.iter().map(|row| Ok(row.try_get(0)?)).collect()
}

/// Likewise, as keys.
pub(super) fn keys(rows: &[Row]) -> StoreResult<Vec<crate::model::RunKey>> {
    Ok(values(rows)?.into_iter().map(crate::model::RunKey).collect())
}
