-- Deleted runs whose other rows have yet to follow.
create table {s}.pruned (
    run_key bigint primary key
);

-- Its one row says which executor is applying the retention policy, and when one last did.
create table {s}.pruner (
    single   boolean primary key default true check (single),
    holder   integer,
    ended_at timestamptz
);
insert into {s}.pruner default values;

create index inbox_keys on {s}.inbox (sent_at) where kind = 3;

-- The id, as a JSON string, of the run that an entry starts or begins to await. It is matched as text because
-- Postgres's JSON operators refuse a document with \u0000 anywhere in it.
create function {s}.awaited(detail text) returns text language sql immutable parallel safe
return substring(detail from E'"child":("(?:[^"\\\\]|\\\\.)*")(?:,"reports":true)?}$');
create index entries_awaited on {s}.entries (({s}.awaited(detail) collate "C")) where kind in (6, 7);

-- Keeps the source of a re-run from being deleted until the transaction that creates the re-run has ended.
create function {s}.hold_source(run bigint) returns bigint language plpgsql
set search_path = pg_catalog set enable_seqscan = off as $$
begin
    perform from {s}.runs where key = run for key share;
    if not found then
        raise no_data_found using message = 'the run to be re-run has just been deleted';
    end if;
    return run;
end $$;

-- Whether a run is past the age (in microseconds) for its status, and no other run needs it. With `foresee`, a run
-- that would itself be deleted needs nothing.
create function {s}.prunable(run bigint, statuses text[], ages bigint[], foresee boolean) returns boolean
language plpgsql stable set search_path = pg_catalog set enable_seqscan = off as $$
declare
    r record;
    other bigint;
begin
    select id, parent_key into r from {s}.runs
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
    -- A parent that has not succeeded is live or can be retried. A re-run takes on its source's children too.
    for other in select key from {s}.runs where key = r.parent_key and status <> 'SUCCESS'
                 union all select key from {s}.runs where source_key = run
                 union all select key from {s}.runs where source_key = r.parent_key
    loop
        if not foresee then
            return false;
        elsif not {s}.prunable(other, statuses, ages, true) then
            return false;
        end if;
    end loop;
    return true;
end $$;
