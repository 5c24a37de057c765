//! The runs of dead executors: which are suspected of having killed them, and taking them over.

use std::collections::BTreeMap;
use std::time::{Duration, SystemTime};

use super::leases::{marking, same_server};
use super::query::{keys, values};
use super::runs::{Claimed, ClaimedRow, claimed_columns};
use super::starts::Identity;
use super::{Db, DedicatedConnection, Query, StoreResult, warnings};
use crate::model::time::between;
use crate::model::{Incarnation, Notice, Owner, RunKey};

/// The runs `o` whose owners have no row in `executors`. Only the gaps between live incarnations are searched, so the
/// runs of the living cost nothing.
macro_rules! orphans {
    () => {
        "(select low, lead(low, 1, 2147483647) over (order by low) as high
          from (select incarnation from {s}.executors union all select 0) live (low)) gap,
         lateral (select key, id, epoch, owner, workflow, app_version, executor_id, slot, stuck_at, company,
                         case when recoveries > 0 then coalesce(strikes, 0) else 0 end as strikes
                  from {s}.runs where owner > gap.low and owner < gap.high offset 0) o"
    };
}

/// Where the journal of `o` ends.
macro_rules! reached {
    () => {
        "coalesce((select seq from {s}.entries where run_key = o.key order by seq desc limit 1), 0)"
    };
}

/// Whether no live executor has the workflow and the version of `o`.
macro_rules! is_stranded {
    () => {
        "not exists (select from {s}.executors e where e.app_version = o.app_version and o.workflow = any (e.workflows))"
    };
}

/// A group that was on trial when its executor died.
pub(crate) struct FailedTrial {
    owner: i32,
    /// Its one run, if it had no other.
    pub alone: Option<(RunKey, String)>,
}

/// The suspects that had got no further at the same number of deaths before their last.
#[derive(Clone, Copy, Default)]
pub(crate) struct Cohort {
    pub runs: usize,
    /// The most runs that one of them was on trial with when it last died; for one that was not on trial, all.
    pub company: usize,
    /// The longest that one of them can have lasted since it was last recovered.
    pub lasted: Duration,
    /// The most executors that have come and gone since the owner of one of them was launched.
    pub sat_out: i64,
}

#[derive(Default)]
pub(crate) struct Orphans {
    /// Some that this executor can take are not suspected.
    pub any_unsuspected: bool,
    /// Some have this version, and a workflow that this executor lacks.
    pub any_unknown: bool,
    /// Some that nobody can take count against a limit, and need not.
    pub any_slots: bool,
    pub failed_trials: Vec<FailedTrial>,
    pub suspects: BTreeMap<i32, Cohort>,
}

pub(crate) async fn survey(
    connection: &mut DedicatedConnection,
    app_version: &str,
    workflows: &[String],
) -> StoreResult<Orphans> {
    const SQL: &str = concat!(
        "select owner, ours, known, strikes, case when strikes > 0 then company end as company, count(*) as runs,
                min(key) as key, min(id) as id, bool_or(spare_slot) as spare_slot, {s}.now() as now,
                (select coalesce(max(incarnation) - owner - count(*), 0) from {s}.executors
                 where incarnation > owner) as sat_out,
                min(case when strikes > 0 then (
                    select at from {s}.incidents where run_key = key order by epoch desc limit 1) end) as since
         from (select o.key, o.id, o.owner, o.company, o.app_version = $1 as ours, o.workflow = any ($2) as known,
                      case when o.strikes > 0 and o.stuck_at = ",
        reached!(),
        " then o.strikes else 0 end as strikes, o.slot = {Slot::Ordinary} and ",
        is_stranded!(),
        " as spare_slot from ",
        orphans!(),
        " offset 0) seen group by 1, 2, 3, 4, 5 order by 5"
    );
    let mut orphans = Orphans::default();
    // The groups that were on trial come first.
    for row in connection.run(Query::new(SQL).bind(app_version).column(workflows, String::as_str)).await? {
        let (owner, strikes, company): (i32, i32, Option<i32>) =
            (row.try_get("owner")?, row.try_get("strikes")?, row.try_get("company")?);
        let (ours, known) = (row.try_get::<_, Option<bool>>("ours")? == Some(true), row.try_get::<_, bool>("known")?);
        orphans.any_slots |= row.try_get::<_, bool>("spare_slot")?;
        orphans.any_unknown |= ours && !known;
        if !ours || !known {
            continue;
        }
        if let Some(company) = company {
            let run = (RunKey(row.try_get("key")?), row.try_get("id")?);
            orphans.failed_trials.push(FailedTrial { owner, alone: (company == 1).then_some(run) });
        }
        if strikes == 0 || company.is_none() && orphans.failed_trials.iter().any(|trial| trial.owner == owner) {
            orphans.any_unsuspected = true;
            continue;
        }
        let (since, now): (Option<SystemTime>, _) = (row.try_get("since")?, row.try_get("now")?);
        let cohort = orphans.suspects.entry(strikes).or_default();
        cohort.runs += row.try_get::<_, i64>("runs")? as usize;
        cohort.company = cohort.company.max(company.map_or(usize::MAX, |company| company as usize));
        cohort.sat_out = cohort.sat_out.max(row.try_get("sat_out")?);
        cohort.lasted = cohort.lasted.max(between(since.unwrap_or(now), now));
    }
    Ok(orphans)
}

/// Which orphans to take.
#[derive(Clone, Copy)]
pub(crate) enum Wanted<'a> {
    Unsuspected,
    /// So many of those with so many strikes, which brings the number on trial up to `company`.
    Suspects {
        strikes: i32,
        runs: usize,
        company: usize,
    },
    /// All of the executors with these ids.
    Of(&'a [String]),
}

/// The lock is taken by epoch, not by owner: an owner that this snapshot cannot see may well be alive.
///
/// A death during a trial counts against a run only if that was on trial alone, and clears those that were not on it.
const RECOVER: &str = concat!(
    "with held as materialized (
         select o.key, o.epoch, o.executor_id, seen.reached, judged.* from ",
    orphans!(),
    ", lateral (select ",
    reached!(),
    " as reached, array_position($7, o.owner) as trial
                where o.workflow = any ($4) and o.app_version = $3 and ($5 is null or o.executor_id = any ($5)) offset 0) seen,
       lateral (select o.strikes > 0 and o.stuck_at = reached as stuck) run,
       lateral (select trial is not null and not (stuck and o.company is not null) as bystander) death,
       lateral (select case when stuck and not bystander then o.strikes else 0 end as strikes, bystander,
                       bystander or stuck and coalesce(o.company, 0) > 1 as excused,
                       case when bystander then $8[trial] end as suspect) judged,
       lateral (select from {s}.runs where key = o.key and epoch = o.epoch and ($9 is null or judged.strikes = $9)
                for no key update skip locked) locked
       limit $6
     ), noted as (
         insert into {s}.incidents (run_key, epoch, status, executor_id, next_epoch, suspect)
         select key, epoch, 'PENDING', executor_id, {s}.epoch_after(epoch), suspect from held on conflict do nothing
     )
     update {s}.runs r
     set owner = $1, executor_id = $2, epoch = {s}.epoch_after(r.epoch), format2_epoch = {s}.epoch_after(r.epoch),
         recoveries = r.recoveries + 1, stuck_at = held.reached, company = $10,
         strikes = case when held.bystander then 0 else held.strikes + 1 end,
         excused = coalesce(r.excused, 0) + held.excused::integer
     from held where r.key between held.key and held.key returning ",
    claimed_columns!(),
    ", false as first, {s}.has_activities(r.key) as has_activities"
);

/// The most runs that one recovery takes, unless they are to be on trial together.
pub(crate) const PAGE: usize = 500;

/// Takes runs of dead incarnations that are of these `workflows`.
pub(crate) async fn recover(
    connection: &mut DedicatedConnection,
    (Owner { incarnation: me, server }, identity): (Owner, &Identity),
    workflows: &[String],
    wanted: Wanted<'_>,
    failed_trials: &[FailedTrial],
) -> StoreResult<Vec<ClaimedRow>> {
    let (executor_ids, strikes, most, company) = match wanted {
        Wanted::Unsuspected => (None, Some(0), PAGE, None),
        Wanted::Suspects { strikes, runs, company } => (None, Some(strikes), runs, Some(company as i32)),
        Wanted::Of(executor_ids) => (Some(executor_ids.to_vec()), None, PAGE, None),
    };
    let query = Query::new(RECOVER)
        .bind(me.0)
        .bind(identity.executor_id.as_str())
        .bind(identity.app_version.as_str())
        .column(workflows, String::as_str)
        .bind(executor_ids)
        .bind(most as i32)
        .column(failed_trials, |trial| trial.owner)
        .column(failed_trials, |trial| trial.alone.as_ref().map(|(_, id)| id.as_str()))
        .bind(strikes)
        .bind(company);
    Claimed::from_rows(
        &connection.run_all(&[same_server(vec![server.0]), marking(me), query]).await?[2],
        &connection.seal(),
    )
}

/// Adds `notice` to the histories of the suspects with so many `strikes`. Returns the ids of those that lacked it.
pub(crate) async fn warn_suspects(db: &Db, strikes: i32, notice: &Notice) -> StoreResult<Vec<String>> {
    const SUSPECTS: &str =
        concat!("select o.key from ", orphans!(), " where o.strikes = $4 and o.stuck_at = ", reached!());
    let rows = db.run(warnings::adding_to(&db.seal, SUSPECTS, notice).bind(strikes)).await?;
    values(&rows)
}

/// Those of the runs `on_trial` that are going on and have yet to get further.
pub(crate) async fn undecided(db: &Db, on_trial: &[RunKey]) -> StoreResult<Vec<RunKey>> {
    const SQL: &str = concat!(
        "select key from {s}.runs o where key = any ($1) and status || '' in ('PENDING', 'ENQUEUED')
         and company is not null and stuck_at = ",
        reached!()
    );
    keys(&db.run(Query::new(SQL).column(on_trial, |key| key.0)).await?)
}

/// Ends the trial of these runs. One whose executor has died meanwhile stays accused.
pub(crate) async fn acquit(db: &Db, runs: &[RunKey]) -> StoreResult<()> {
    const SQL: &str = "
        update {s}.runs set company = null where key = any (array(
            select key from {s}.runs where key = any ($1) and company is not null and finished_at is null
            and (owner is null or {s}.any_alive(array[owner])) for no key update skip locked))";
    db.run(Query::new(SQL).column(runs, |key| key.0)).await.map(drop)
}

/// Frees the slots of the orphans that nobody can take, unless they are strict. Returns how many.
pub(crate) async fn free_slots(connection: &mut DedicatedConnection) -> StoreResult<usize> {
    const SQL: &str = concat!(
        "update {s}.runs set slot = {Slot::None} where key = any (array(select o.key from ",
        orphans!(),
        ", lateral (select from {s}.runs where key = o.key and epoch = o.epoch and o.slot = {Slot::Ordinary} and ",
        is_stranded!(),
        " for no key update skip locked) locked)) returning 1"
    );
    Ok(connection.run(Query::new(SQL)).await?.len())
}

/// (id, workflow) of a few runs of this version and of dead incarnations that are not of these `workflows`.
pub(crate) async fn unknown(
    connection: &mut DedicatedConnection,
    app_version: &str,
    workflows: &[String],
) -> StoreResult<Vec<(String, String)>> {
    const SQL: &str = concat!(
        "select o.id, o.workflow from ",
        orphans!(),
        " where o.app_version = $1 and o.workflow <> all ($2) limit 20"
    );
    let rows = connection.run(Query::new(SQL).bind(app_version).column(workflows, String::as_str)).await?;
    rows.iter().map(|row| Ok((row.try_get("id")?, row.try_get("workflow")?))).collect()
}

/// Those of the runs `keys` that `me` came to own by recovering them.
pub(crate) async fn recovered_by(db: &Db, me: Incarnation, keys: Vec<i64>) -> StoreResult<Vec<ClaimedRow>> {
    const SQL: &str = concat!(
        "select ",
        claimed_columns!(),
        ", false as first, {s}.has_activities(r.key) as has_activities
         from {s}.runs r where r.key = any ($2) and coalesce(r.owner, 0) = $1 and exists (
            select from {s}.incidents where run_key = r.key and next_epoch = r.epoch)"
    );
    Claimed::from_rows(&db.run(Query::new(SQL).bind(me.0).bind(keys)).await?, &db.seal)
}
