-- What runs are found by, and what operators have done to them.

-- An installation with very many runs can make these two beforehand, concurrently. `nullif` keeps other queries off
-- the first. The second leaves out the runs that are executing, so that a run enters it once and not twice.
create index if not exists runs_ended on {s}.runs (nullif(finished_at, 'infinity'), (key + 0))
where nullif(finished_at, 'infinity') is not null;
create index if not exists runs_version on {s}.runs (app_version, (key + 0)) where app_version <> '' and owner is null;

create table {s}.labels (
    run   bigint not null,
    name  text collate "C" not null,
    value text collate "C" not null,
    -- The workflow's body has set it, so a re-run has it only if its own body does.
    by_body boolean not null default false,
    primary key (run, name)
);
create index labels_value on {s}.labels (name, value, run);

-- Raises an error unless `labels` is null or an object within the limits of model/labels.rs.
create function {s}.check_labels(labels jsonb) returns void language plpgsql set search_path = pg_catalog as $$
begin
    if jsonb_typeof(labels) <> 'object'
       or exists (select from jsonb_each(labels) where jsonb_typeof(value) not in ('string', 'number', 'boolean')) then
        raise invalid_parameter_value using message = 'the labels must be a JSON object of texts by name';
    elsif (select count(*) from jsonb_each(labels)) > 20 then
        raise invalid_parameter_value using message = 'a run can have at most 20 labels';
    elsif exists (select from jsonb_each(labels) where strpos(key, '=') > 0) then
        raise invalid_parameter_value using message = 'the name of a label cannot contain "="';
    end if;
    perform {s}.check_name('name of a label', key), {s}.check_name('value of a label', value) from jsonb_each_text(labels);
end $$;

-- A row for each run that has ended without success and was not cancelled.
create table {s}.failures (
    run      bigint primary key,
    at       timestamptz not null,
    -- A digest of the workflow, the step and the kind.
    grp      bigint not null,
    workflow text collate "C" not null,
    step     text collate "C",
    -- The start of the error, less what tells one run from another.
    kind     text not null,
    error    text not null,
    words    tsvector not null
);
create index failures_group on {s}.failures (grp, (run + 0));
create index failures_step on {s}.failures (step, (run + 0)) where step is not null;
create index failures_time on {s}.failures (at);
create index failures_words on {s}.failures using gin (words) with (gin_pending_list_limit = 256);

create function {s}.note_failure(of_run bigint, run_workflow text, cause text, ended timestamptz) returns void
language plpgsql set search_path = pg_catalog as $$
declare
    parsed json;
    failed_step text;
    said text;
    sort text;
begin
    begin
        -- Postgres's JSON operators refuse a document with this anywhere in it.
        parsed := replace(cause, E'\\u0000', E'\\u003f')::json;
        failed_step := left(parsed ->> 'step', 255);
        said := left(concat_ws(': ', parsed -> 'error' ->> 'message', (
            select string_agg(c, ': ') from json_array_elements_text(parsed -> 'error' -> 'causes') c)), 2000);
    exception when data_exception or program_limit_exceeded then
        said := null;
    end;
    said := coalesce(said, 'no cause was recorded');
    -- Words with a digit or an @ are ids, amounts and addresses; but an HTTP status says what went wrong.
    sort := left(regexp_replace(left(said, 400) collate "C", '[[:alnum:]_.+-]*[0-9@][[:alnum:]@_.+-]*', '#', 'g'), 160)
        || coalesce(' (' || coalesce(
               substring(left(said, 400) collate "C" from
                   E'(?i)(?:http(?:/[0-9.]+)?|status|code|error|returned|answered|responded|with)[ :=("'']*([45][0-9][0-9])\\M'),
               left(substring(left(said, 400) collate "C" from
                   E'(?i)\\m(400 bad req|401 unauth|402 payment req|403 forbid|404 not found|408 request time|409 conflict|410 gone|'
                   '422 unprocess|429 too many|500 internal|502 bad gate|503 service unav|504 gateway time)'), 3)) || ')', '');
    insert into {s}.failures
    values (of_run, ended, hashtextextended(concat_ws(chr(31), run_workflow, coalesce(failed_step, ''), sort) collate "C", 0),
            run_workflow, failed_step, sort, said,
            array_to_tsvector(array_remove(regexp_split_to_array(lower(said collate "C"), '[^a-z0-9]+'), '')))
    on conflict (run) do nothing;
end $$;

-- The failures from before this migration are noted afterwards, from the latest down. Those below this key are left.
create table {s}.unnoted_failures (below bigint primary key);
insert into {s}.unnoted_failures select max(key) + 1 from {s}.runs having max(key) is not null;

-- Notes some of those, and returns whether any may be left.
create function {s}.note_old_failures() returns boolean language plpgsql
set search_path = pg_catalog set enable_seqscan = off set enable_bitmapscan = off as $$
declare
    bound bigint;
    keys bigint[];
begin
    if not exists (select from {s}.unnoted_failures) then
        return false;
    end if;
    select below into bound from {s}.unnoted_failures for update;
    keys := array(select r.key from unnest(array['ERROR', 'TIMED_OUT', 'CRASHED', 'MAX_RECOVERY_ATTEMPTS_EXCEEDED']) wanted,
                       lateral (select key from {s}.runs where status = wanted and key + 0 < bound
                                order by key + 0 desc limit 250) r
                  order by r.key desc limit 250);
    perform {s}.note_failure(r.key, r.workflow, r.failure, r.finished_at)
    from unnest(keys) k (key), lateral (select * from {s}.runs where key = k.key for share) r
    where r.finished_at is not null and r.status not in ('SUCCESS', 'CANCELLED');
    if cardinality(keys) < 250 then
        delete from {s}.unnoted_failures;
        return false;
    end if;
    update {s}.unnoted_failures set below = keys[250];
    return true;
end $$;

create table {s}.actions (
    run   bigint not null,
    id    bigint generated always as identity,
    at    timestamptz not null default {s}.now(),
    kind  text collate "C" not null,
    actor text,
    -- The bulk action that it was part of.
    bulk  text collate "C",
    primary key (run, id)
);
create unique index actions_bulk on {s}.actions (bulk, (run + 0)) where bulk is not null;

create table {s}.bulk_actions (
    id          text collate "C" primary key,
    created_at  timestamptz not null default {s}.now(),
    finished_at timestamptz,
    action      text not null,
    -- JSON.
    filter      text not null,
    -- In microseconds, between two runs.
    pause       bigint not null,
    -- The app version that retried runs continue under, if not their own.
    version     text,
    actor       text,
    matched     bigint not null,
    -- The place in bulk_runs that it has reached, and what had come of the runs by then.
    place       bigint,
    done        bigint not null default 0,
    passed_over bigint not null default 0,
    refused     bigint not null default 0,
    -- JSON: the first few.
    refusals    text not null default '[]',
    stopped     boolean not null default false,
    -- Who is carrying it out, and when others may take over. That is by the server's own clock, which no test moves.
    driver      bigint,
    held_until  timestamptz
);
create index bulk_actions_going on {s}.bulk_actions (created_at) where finished_at is null;

-- The runs that matched at its start, until it is over. Their places give their order.
create table {s}.bulk_runs (
    bulk  text collate "C" not null,
    place bigint not null,
    run   bigint not null,
    primary key (bulk, place)
);

-- Why a bulk action must not bring back a run that has ended, as the rest of a sentence about the run.
create function {s}.objection_to_reviving(run bigint) returns text language plpgsql stable
set search_path = pg_catalog set enable_seqscan = off as $$
declare
    r record;
    above record;
    child text;
    parent bigint;
    has_ended boolean := true;
    why text;
begin
    select id, workflow, queue, tenant, case when not detached then parent_key end as parent into r from {s}.runs where key = run;
    child := r.id; parent := r.parent;
    select format('is of the paused %s "%s"; resume that first', kind, name) into why from {s}.adjustments
    where paused and (kind, name) in (('queue', r.queue), ('workflow', r.workflow), ('tenant', r.tenant));
    while why is null and parent is not null loop
        select key, id, status, finished_at, stopping, undoable, case when not detached then parent_key end as next
        into above from {s}.runs where key = parent;
        exit when not found;
        if above.stopping is not null or above.undoable and exists (
                select from {s}.entries where run_key = above.key and kind = {OperationKind::Compensation} and not superseded) then
            why := format('is part of "%s", whose work has been undone; retry it by its id if it is still wanted', above.id);
        elsif has_ended and (above.finished_at is null or above.status = 'SUCCESS') and exists (
                select from {s}.entries e where e.kind in (6, 7) and {s}.awaited(e.detail) collate "C" = to_json(child)::text
                and e.run_key + 0 = above.key and e.state <> {State::Ok}) then
            why := format('has failed for "%s", which has gone on without it; retry it by its id if it is still wanted', above.id);
        end if;
        child := above.id; parent := above.next; has_ended := above.finished_at is not null and above.status <> 'SUCCESS';
    end loop;
    return why;
end $$;
