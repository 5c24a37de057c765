-- Format 2. It rewrites no table, and executors of format 1 go on working while and after it is applied.

-- All at once and in one order, so that a migration that must give way has done nothing yet.
lock table {s}.runs, {s}.entries, {s}.inbox, {s}.incidents, {s}.executors, {s}.pruner, {s}.queue_starts,
           {s}.published, {s}.queues in access exclusive mode;

alter table {s}.runs
    -- The epoch at which an executor of format 2 last claimed the run, or 0. Once it is set, no older executor gets the run.
    add column format2_epoch bigint,
    -- The rules for the run's idempotency keys and child ids: see Era. Null until it first executes; a run that an
    -- executor of format 1 began has 0 or null.
    add column era integer default 0,
    -- JSON: what its retries have settled.
    add column retry text,
    -- It has had a request, so somebody may have to be told of its end.
    add column asked boolean,
    -- What its queue's `per_key` counts it under.
    add column queue_key text collate "C",
    -- These four are set by a recovery, and mean nothing while `recoveries` is 0. Where its journal then ended;
    add column stuck_at integer,
    -- at how many deaths in a row it had ended there;
    add column strikes integer,
    -- the size of its group, while it is on trial;
    add column company integer,
    -- and how many of its recoveries were put down to other runs.
    add column excused integer;
alter table {s}.runs alter column era drop default;

-- A run has an owner exactly while it is PENDING, and a finished_at exactly once it has ended. These are no constraints,
-- since Postgres prepares those anew for each statement, which would slow small batches by over 2%.

-- The letter has a row in `requests`.
alter table {s}.inbox add column asked boolean;

-- A digest of the call's arguments.
alter table {s}.entries add column arguments bigint;

alter table {s}.incidents
    -- The epoch that a recovery gave the run. In format 1 that is the next one.
    add column next_epoch bigint,
    -- The id of another run that was alone on trial when the executor died.
    add column suspect text;

alter table {s}.executors add column format smallint not null default 1;

-- The era of the runs that begin now. Format 1 kept no record of whether it had pruned any.
alter table {s}.pruner add column era integer not null default 1;
update {s}.pruner set era = 2
where pg_catalog.pg_sequence_last_value(pg_catalog.pg_get_serial_sequence('{s}.runs', 'key')::regclass) is not null;

-- It has no key, and a publication of all tables would refuse its deletes.
alter table {s}.queue_starts replica identity full;

-- The epoch for a run that gains an owner. A failover can undo a claim, so the same one must never be given twice.
create function {s}.epoch_after(epoch bigint) returns bigint language sql stable parallel safe
return greatest(epoch + 1, (pg_catalog.date_part('epoch', pg_catalog.statement_timestamp()) * 1e6)::bigint);

-- As the other, and also refuses if the run has lost the entry `reached`, which a failover can do.
create function {s}.fence(run bigint, holder integer, held bigint, reached integer) returns void language plpgsql
set search_path = pg_catalog set enable_seqscan = off as $$
begin
    perform {s}.fence(run, holder, held);
    if reached > 0 and not exists (select from {s}.entries where run_key = run and seq = reached) then
        raise sqlstate 'DU001' using message = 'the database has lost checkpoints of the run';
    end if;
end $$;

-- Raises DU002 unless all of `servers` are the time at which this one started.
create function {s}.same_server(servers timestamptz[]) returns void language plpgsql set search_path = pg_catalog as $$
begin
    if pg_postmaster_start_time() <> any (servers) then
        raise sqlstate 'DU002' using message = 'the server has restarted or failed over since the run was loaded';
    end if;
end $$;

-- Only claims and recoveries set executor_id, and those of format 1 do not raise format2_epoch with the epoch. They
-- take a row that is passed over here for one that is locked, and leave it to others.
create function {s}.keep_from_format_1() returns trigger language plpgsql
set search_path = pg_catalog set enable_seqscan = off as $$
begin
    if new.format2_epoch is not null
       or exists (select from {s}.runs where key = new.source_key and format2_epoch is not null) then
        return null;
    end if;
    return new;
end $$;
-- It slows every update of a run a little, and a schema that has never been at format 1 has no such executors.
do $$
begin
    if exists (select from {s}.migrations) then
        create trigger keep_from_format_1 before update of executor_id on {s}.runs for each row
        when (new.owner is not null and new.epoch <> old.epoch and new.format2_epoch is distinct from new.epoch
              and (new.format2_epoch is not null or new.source_key is not null))
        execute function {s}.keep_from_format_1();
    end if;
end $$;

create table {s}.warnings (
    run     bigint not null,
    at      timestamptz not null default {s}.now(),
    kind    text collate "C" not null,
    -- Usually a step's name.
    subject text collate "C" not null,
    message text not null,
    primary key (run, kind, subject)
);

-- A re-run names its source in its trigger, in either format.
create index runs_reruns on {s}.runs ((trigger collate "C")) where trigger like '{"by":"rerun"%';

-- The re-runs that were made from a run. Those of an earlier run with its id have lower keys.
create function {s}.reruns_of(run bigint, run_id text) returns setof bigint language plpgsql stable
set search_path = pg_catalog set enable_seqscan = off as $$
begin
    return query select key from {s}.runs
                 where trigger like '{"by":"rerun"%' and key + 0 > run
                   and trigger collate "C" = '{"by":"rerun","id":' || to_json(run_id)::text || '}';
end $$;

-- The run that a re-run was made from, if it is still there.
create function {s}.source_of(run bigint, run_trigger text) returns bigint language plpgsql stable
set search_path = pg_catalog set enable_seqscan = off as $$
begin
    if run_trigger like '{"by":"rerun"%' then
        return (select key from {s}.runs where id = run_trigger::json ->> 'id' and key + 0 < run);
    end if;
    return null;
end $$;

-- The id of a run that has done this one's work, or is at it: a re-run of it or of a parent that failed with it, or, if
-- it is itself a re-run of a failure, another re-run or a retry of that. With `by_failures`, also one that has ended
-- without success since this one did, and so may have done part of it.
create function {s}.superseded_by(run bigint, by_failures boolean) returns text language plpgsql stable
set search_path = pg_catalog set enable_seqscan = off as $$
begin
    return (
        with recursive origins as (
            select key, id, parent_key, trigger, created_at, status, finished_at, false as rival
            from {s}.runs where key = run
            union all
            select r.key, r.id, r.parent_key, r.trigger, r.created_at, r.status, r.finished_at, o.parent_key is null
            from origins o,
                 lateral (select * from {s}.runs
                          where key = coalesce(o.parent_key, {s}.source_of(o.key, o.trigger)) offset 0) r
            where o.status <> 'SUCCESS' and (r.status <> 'SUCCESS' or o.parent_key is null and r.finished_at > o.created_at)
        ), line as (
            select key, id, status, finished_at, rival from origins
            union
            select r.key, r.id, r.status, r.finished_at, true
            from line l, {s}.reruns_of(l.key, l.id) k (key), lateral (select * from {s}.runs where key = k.key offset 0) r
        )
        select id from line
        where rival and (status = 'SUCCESS' or finished_at is null
                         or by_failures and finished_at > (select coalesce(finished_at, created_at) from origins where key = run))
          and key not in (select key from origins where not rival)
        order by status = 'SUCCESS' desc, key desc limit 1);
end $$;

-- As in format 1, and a re-run also stays for as long as a source that has not succeeded does. It is what keeps a bulk
-- retry from doing that run's work again.
create or replace function {s}.prunable(run bigint, statuses text[], ages bigint[], foresee boolean) returns boolean
language plpgsql stable set search_path = pg_catalog set enable_seqscan = off as $$
declare
    r record;
    other bigint;
begin
    select id, parent_key, asked, case when source_key is null then trigger end as trigger into r from {s}.runs
    where key = run and finished_at <= {s}.now() - ages[array_position(statuses, status)] * interval '1 microsecond';
    if not found then
        return false;
    end if;
    if exists (select from {s}.entries e,
                      lateral (select status, finished_at from {s}.runs where key = e.run_key offset 0) waiter
               where e.kind in (6, 7) and {s}.awaited(e.detail) collate "C" = to_json(r.id)::text
                 and (waiter.finished_at is null or waiter.status = 'CRASHED' and 'CRASHED' <> all (statuses))) then
        return false;
    end if;
    if r.asked and {s}.owes_replies(run) then
        return false;
    end if;
    -- A parent that has not succeeded is live or can be retried. A re-run takes on its source's children too.
    for other in select key from {s}.runs where key = r.parent_key and status <> 'SUCCESS'
                 union all select key from {s}.runs where source_key = run
                 union all select key from {s}.runs where source_key = r.parent_key
                 union all select key from {s}.runs where r.trigger like '{"by":"rerun"%'
                                                      and key = {s}.source_of(run, r.trigger) and status <> 'SUCCESS'
    loop
        if not foresee then
            return false;
        elsif not {s}.prunable(other, statuses, ages, true) then
            return false;
        end if;
    end loop;
    return true;
end $$;
