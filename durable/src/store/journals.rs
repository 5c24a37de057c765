//! Reading journals.

use std::collections::HashMap;

use tokio_postgres::Row;

use super::entries::entry_columns;
use super::query::{Columns, scalar};
use super::{Db, Query, Seal, StoreError, StoreResult};
use crate::codec::Digest;
use crate::model::{Fence, RunKey};
use crate::replay::{Entry, OperationKind, Origin, Outcome, State};

/// About how many bytes an entry takes in memory.
macro_rules! weight {
    () => {
        "(400 + coalesce(octet_length(payload), 0) + 2::bigint * coalesce(octet_length(detail), 0))"
    };
}
#[cfg(feature = "admin")]
pub(super) use weight;

/// A run's stored entries, in commit order.
#[derive(Debug, Default)]
pub(crate) struct Stored {
    pub current: Vec<Entry>,
    /// Set aside by retries.
    pub superseded: Vec<Entry>,
}

pub(crate) struct Loaded {
    pub bytes: usize,
    /// `None` if it is too large. An unreadable entry spoils only its own run.
    pub stored: Option<StoreResult<Stored>>,
}

/// For each of `runs` that is still held, the journal that is named beside it, if that weighs at most `most` bytes.
pub(crate) async fn load(db: &Db, runs: &[(Fence, RunKey)], most: usize) -> StoreResult<HashMap<RunKey, Loaded>> {
    const SQL: &str = concat!(
        "select ",
        entry_columns!(),
        ", superseded, sized.key, sized.bytes
         from (select key, journal, (select coalesce(sum(",
        weight!(),
        "), 0)::bigint from {s}.entries where run_key = journal) as bytes
               from unnest($1, $2, $3) u (key, epoch, journal)
               where exists (select from {s}.runs r where r.key = u.key and r.epoch = u.epoch offset 0) offset 0) sized
         left join lateral (select * from {s}.entries where run_key = journal and bytes <= $4 offset 0) e on true"
    );
    let query = Query::new(SQL)
        .column(runs, |(fence, _)| fence.key.0)
        .column(runs, |(fence, _)| fence.epoch.0)
        .column(runs, |(_, journal)| journal.0)
        .bind(i64::try_from(most).unwrap_or(i64::MAX));
    let mut journals = HashMap::new();
    for row in db.run(query).await? {
        let bytes = row.try_get::<_, i64>(17)? as usize;
        let loaded = journals
            .entry(RunKey(row.try_get(16)?))
            .or_insert_with(|| Loaded { bytes, stored: (bytes <= most).then(|| Ok(Stored::default())) });
        if let (Some(Ok(stored)), Some(_)) = (&mut loaded.stored, row.try_get::<_, Option<i32>>(0)?)
            && let Err(error) = stored.add(&row, &db.seal)
        {
            loaded.stored = Some(Err(error));
        }
    }
    journals.values_mut().filter_map(|loaded| loaded.stored.as_mut()).flatten().for_each(Stored::sort);
    Ok(journals)
}

/// About how many bytes the journal and the inbox of the run `id` take in memory.
pub(crate) async fn weigh(db: &Db, id: &str) -> StoreResult<usize> {
    const SQL: &str = concat!(
        "select ((select coalesce(sum(",
        weight!(),
        "), 0) from {s}.entries where run_key = key)
         + (select coalesce(sum(200 + octet_length(payload)), 0) from {s}.inbox where run_key = key))::bigint
         from {s}.runs where id = $1"
    );
    Ok(scalar::<i64>(&db.run(Query::new(SQL).bind(id)).await?)?.unwrap_or(0) as usize)
}

/// For [`read`].
pub(super) fn of_run(run: RunKey) -> Query<'static> {
    Query::new(concat!("select ", entry_columns!(), ", superseded from {s}.entries where run_key = $1")).bind(run.0)
}

pub(super) fn read(rows: Vec<Row>, seal: &Seal) -> StoreResult<Stored> {
    let mut stored = Stored::default();
    rows.into_iter().try_for_each(|row| stored.add(&row, seal))?;
    stored.sort();
    Ok(stored)
}

impl Stored {
    fn add(&mut self, row: &Row, seal: &Seal) -> StoreResult<()> {
        if row.try_get(15)? { &mut self.superseded } else { &mut self.current }.push(entry(row, seal)?);
        Ok(())
    }

    fn sort(&mut self) {
        self.current.sort_by_key(|entry| entry.seq);
        self.superseded.sort_by_key(|entry| entry.seq);
    }
}

pub(super) fn entry(row: &Row, seal: &Seal) -> StoreResult<Entry> {
    let seq = row.try_get(0)?;
    let unknown = |what: &str| StoreError::Unreadable(format!("journal entry {seq} has an unknown {what}"));
    let (codec, bytes): (Option<i16>, Option<Vec<u8>>) = (row.try_get(9)?, row.try_get(10)?);
    Ok(Entry {
        seq,
        branch: row.try_get::<_, &str>(1)?.into(),
        position: row.try_get(2)?,
        kind: OperationKind::from_code(row.try_get(3)?).ok_or_else(|| unknown("kind"))?,
        name: row.try_get::<_, String>(4)?.into(),
        token: row.try_get(5)?,
        after: row.try_get(6)?,
        arguments: row.try_get::<_, Option<i64>>(14)?.map(Digest),
        outcome: Outcome {
            state: State::from_code(row.try_get(7)?).ok_or_else(|| unknown("state"))?,
            origin: Origin::from_code(row.try_get(8)?).ok_or_else(|| unknown("origin"))?,
            payload: codec.zip(bytes).map(|(codec, bytes)| seal.open_payload(codec, bytes)).transpose()?,
            detail: row.record(seal, "detail")?.map(Box::new),
            started_at: row.try_get(12)?,
            ended_at: row.try_get(13)?,
        },
    })
}
