//! Writing journals.

use std::collections::BTreeMap;

use super::query::scalar;
use super::{Db, Query, Seal, StoreResult};
use crate::model::{Fence, RunKey};
use crate::replay::{Adopted, Directives, Entry, OperationKind, Origin, Rider, State};

macro_rules! entry_columns {
    () => {
        "seq, branch, position, kind, name, token, after, state, origin, codec, payload, detail, started_at, ended_at,
         arguments"
    };
}
pub(super) use entry_columns;

/// `$1` to `$3` are the fences of the runs, and `$4` tells for each entry which of them it belongs to. One locked
/// row of `held` covers all of a run's entries, so they are written all or none. Returns the keys written.
/// In the select list, `unnest` streams its rows; in `from` it would first store each column.
macro_rules! append {
    ($on_conflict:literal) => {
        concat!(
            "with held as materialized (
                 select array(select case when exists (
                     select from {s}.runs r where r.key = f.key and r.epoch = f.epoch and coalesce(r.owner, 0) = f.owner
                     for share skip locked) then f.key end
                 from unnest($1, $2, $3) f (key, owner, epoch)) as keys
             ), written as (
                 insert into {s}.entries (run_key, ",
            entry_columns!(),
            ") select (select keys from held)[run], ",
            entry_columns!(),
            " from (select unnest($4), unnest($5), unnest($6), unnest($7), unnest($8), unnest($9), unnest($10),
                           unnest($11), unnest($12), unnest($13), unnest($14), unnest($15), unnest($16), unnest($17),
                           unnest($18), unnest($19)) u (run, ",
            entry_columns!(),
            ") where (select keys from held)[run] is not null ",
            $on_conflict,
            ") select array_remove(keys, null) from held"
        )
    };
}

/// The same for what most batches are: one plain success of a step for each run. It looks for a run's row in its old
/// place first.
const APPEND_STEPS: &str = concat!(
    "with written as (insert into {s}.entries (run_key, ",
    entry_columns!(),
    ") select key, seq, '', position, 0, name, token, after, 0, 0, 0, payload, null, started_at, ended_at, arguments
     from (select unnest($1), unnest($2), unnest($3), unnest($4), unnest($5), unnest($6), unnest($7), unnest($8),
                  unnest($9), unnest($10), unnest($11), unnest($12), unnest($13))
          u (key, owner, epoch, place, seq, position, name, token, after, payload, started_at, ended_at, arguments)
     where exists (select from {s}.runs r where r.ctid = u.place and r.key - u.key = 0 and r.epoch = u.epoch and coalesce(r.owner, 0) = u.owner
                   for share skip locked)
        or exists (select from {s}.runs r where r.key = u.key and r.epoch = u.epoch and coalesce(r.owner, 0) = u.owner
                   for share skip locked)
     returning run_key)
     select array_agg(run_key) from written"
);

fn is_plain_step(entries: &[Entry]) -> bool {
    matches!(entries, [Entry { branch, kind: OperationKind::Step, outcome, .. }] if branch.is_empty()
        && (outcome.state, outcome.origin) == (State::Ok, Origin::Ran)
        && outcome.detail.is_none()
        && outcome.payload.as_ref().is_some_and(|payload| payload.tag() == 0))
}

/// The same for a single entry, which is all that a lone run ever writes.
macro_rules! append_one {
    () => {
        concat!(
            "insert into {s}.entries (run_key, ",
            entry_columns!(),
            ") select key, $4, $5, $6, $7, $8, $9, $10, $11, $12, $13, $14, $15, $16, $17, $18
             from {s}.runs where key = $1 and coalesce(owner, 0) = $2 and epoch = $3 for share skip locked
             returning array[run_key] as keys"
        )
    };
}
const APPEND_ONE: &str = append_one!();

/// A lone reply with its rider, as [`append`] answers. One statement needs no `begin` and `commit`, and a caller is waiting.
pub(super) fn append_reply<'a>(seal: &Seal, fence: Fence, entries: &'a [Entry]) -> Option<Query<'a>> {
    const SQL: &str =
        concat!("with written as (", append_one!(), ") select keys, {s}.reply(keys[1], $19, $20, $21) from written");
    let [entry] = entries else { return None };
    let Rider::Reply { letter, payload } = entry.outcome.rider()? else { return None };
    Some(bind_entry(Query::new(SQL).fence(Some(fence)), seal, entry).bind(*letter).payload(seal, Some(payload)))
}

/// Returns one array: the keys of the runs written. With `repeat`, entries that are already there are left.
pub(super) fn append<'a>(seal: &Seal, runs: &[(Fence, &'a [Entry])], repeat: bool) -> Query<'a> {
    if let ([(fence, [entry])], false) = (runs, repeat) {
        return bind_entry(Query::new(APPEND_ONE).fence(Some(*fence)), seal, entry);
    }
    let entries: Vec<&Entry> = runs.iter().flat_map(|(_, entries)| *entries).collect();
    let plain = !repeat && !seal.is_on() && runs.iter().all(|(_, entries)| is_plain_step(entries));
    let sql = match (plain, repeat) {
        (true, _) => APPEND_STEPS,
        (_, true) => append!("on conflict do nothing"),
        (_, false) => append!(""),
    };
    let query = Query::new(sql)
        .column(runs, |(fence, _)| fence.key.0)
        .column(runs, |(fence, _)| fence.owner.0)
        .column(runs, |(fence, _)| fence.epoch.0);
    if plain {
        return query
            .column(runs, |(fence, _)| fence.row)
            .column(&entries, |entry| entry.seq)
            .column(&entries, |entry| entry.position)
            .column(&entries, |entry| &*entry.name)
            .column(&entries, |entry| entry.token)
            .column(&entries, |entry| entry.after)
            .column(&entries, |entry| entry.outcome.payload.as_ref().map(|payload| seal.payload(payload).1))
            .column(&entries, |entry| entry.outcome.started_at)
            .column(&entries, |entry| entry.outcome.ended_at)
            .column(&entries, |entry| entry.arguments.map(|digest| digest.0));
    }
    let owners = runs.iter().zip(1..).flat_map(|((_, entries), run)| std::iter::repeat_n(run, entries.len()));
    query
        .column(owners, |run: i32| run)
        .column(&entries, |entry| entry.seq)
        .column(&entries, |entry| &*entry.branch)
        .column(&entries, |entry| entry.position)
        .column(&entries, |entry| entry.kind as i16)
        .column(&entries, |entry| &*entry.name)
        .column(&entries, |entry| entry.token)
        .column(&entries, |entry| entry.after)
        .column(&entries, |entry| entry.outcome.state as i16)
        .column(&entries, |entry| entry.outcome.origin as i16)
        .payloads(seal, entries.iter().map(|entry| entry.outcome.payload.as_ref()))
        .column(&entries, |entry| entry.outcome.detail.as_deref().map(|detail| seal.record(detail)))
        .column(&entries, |entry| entry.outcome.started_at)
        .column(&entries, |entry| entry.outcome.ended_at)
        .column(&entries, |entry| entry.arguments.map(|digest| digest.0))
}

/// Inserts one entry of the run `key`, whose fence the transaction has passed.
fn insert<'a>(seal: &Seal, key: RunKey, entry: &'a Entry) -> Query<'a> {
    const SQL: &str = concat!(
        "insert into {s}.entries (run_key, ",
        entry_columns!(),
        ") values ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11, $12, $13, $14, $15, $16)"
    );
    bind_entry(Query::new(SQL).bind(key.0), seal, entry)
}

/// Ends a step's own transaction with its checkpoint. It takes the fence's lock, which a frozen executor must not keep.
/// The server was checked at the beginning, and the step's snapshot may not show later entries.
pub(super) fn insert_fenced<'a>(seal: &Seal, held: Fence, entry: &'a Entry) -> Query<'a> {
    const SQL: &str = concat!(
        "insert into {s}.entries (run_key, ",
        entry_columns!(),
        ") select $1, $4, $5, $6, $7, $8, $9, $10, $11, $12, $13, $14, $15, $16, $17, $18
           from (select pg_catalog.set_config('idle_in_transaction_session_timeout', '5000', true), {s}.fence($1, $2, $3)
                 offset 0) passed
           returning seq"
    );
    bind_entry(Query::new(SQL).fence(Some(held)), seal, entry)
}

fn bind_entry<'a>(query: Query<'a>, seal: &Seal, entry: &'a Entry) -> Query<'a> {
    let outcome = &entry.outcome;
    query
        .bind(entry.seq)
        .bind(&*entry.branch)
        .bind(entry.position)
        .bind(entry.kind as i16)
        .bind(&*entry.name)
        .bind(entry.token)
        .bind(entry.after)
        .bind(outcome.state as i16)
        .bind(outcome.origin as i16)
        .payload(seal, outcome.payload.as_ref())
        .bind(outcome.detail.as_deref().map(|detail| seal.record(detail)))
        .bind(outcome.started_at)
        .bind(outcome.ended_at)
        .bind(entry.arguments.map(|digest| digest.0))
}

/// Makes the entries `adopted` from `source`, and the `markers`, the run's whole journal, and stores the `directives`
/// that remain and the `labels` that those entries stand for. Returns false, having changed nothing, if some of the entries are no longer there.
pub(crate) async fn adopt(
    db: &Db,
    fence: Fence,
    source: RunKey,
    adopted: &[Adopted],
    markers: &[Entry],
    directives: &Directives,
    labels: &BTreeMap<String, String>,
) -> StoreResult<bool> {
    const CLEAR: &str = "delete from {s}.entries where run_key = $1";
    const COPY: &str = concat!(
        "with copied as (insert into {s}.entries (run_key, ",
        entry_columns!(),
        ") select $1, e.seq, u.branch, u.position, kind, name, token, after, state, {Origin::Reused}, codec, payload, detail,
                  {s}.now(), {s}.now(), arguments
           from unnest($2, $3, $4) u (seq, branch, position),
                lateral (select * from {s}.entries where run_key = $5 and seq = u.seq offset 0) e returning 1)
         select count(*) from copied"
    );
    const DONE: &str = "update {s}.runs set directives = $2, source_key = null where key = $1";

    let key = fence.key.0;
    let transaction = db.begin_with(&[super::control::fence(Some(fence))]).await?;
    transaction.run(Query::new(CLEAR).bind(key)).await?;
    let query = Query::new(COPY)
        .bind(key)
        .column(adopted, |entry| entry.seq)
        .column(adopted, |entry| &*entry.branch)
        .column(adopted, |entry| entry.position)
        .bind(source.0);
    if scalar(&transaction.run(query).await?)? != Some(adopted.len() as i64) {
        return Ok(false);
    }
    for query in
        super::published::adopting(fence.key, source).into_iter().chain(super::labels::adopting(fence.key, labels))
    {
        transaction.run(query).await?;
    }
    for marker in markers {
        transaction.run(insert(&db.seal, fence.key, marker)).await?;
    }
    transaction
        .run(Query::new(DONE).bind(key).bind((!directives.is_empty()).then(|| db.seal.record(directives))))
        .await?;
    transaction.commit().await?;
    Ok(true)
}

/// Takes these entries of a locked run out of its replay.
pub(crate) async fn set_aside(transaction: &super::Open<'_>, key: RunKey, entries: &[&Entry]) -> StoreResult<()> {
    const SQL: &str = "update {s}.entries set superseded = true where run_key = $1 and seq = any ($2)";
    transaction.run(Query::new(SQL).bind(key.0).column(entries, |entry| entry.seq)).await.map(drop)
}
