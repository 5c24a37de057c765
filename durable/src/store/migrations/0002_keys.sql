-- Limits that operators change, tenants that take turns, and runs that wait for their keys.

alter table {s}.queues add column per_key bigint, add column fair boolean;

-- What an operator has set. A value that is not null stands in for the declared one.
create table {s}.adjustments (
    -- queue, workflow, tenant or limit.
    kind                 text collate "C" not null,
    name                 text collate "C" not null,
    paused               boolean not null,
    concurrency          bigint,
    executor_concurrency bigint,
    per_key              bigint,
    rate_starts          bigint,
    rate_period          bigint,
    at                   timestamptz not null default {s}.now(),
    actor                text,
    primary key (kind, name)
);

create function {s}.queue_limits()
returns table (name text, concurrency bigint, executor_concurrency bigint, per_key bigint, rate_starts bigint,
               rate_period bigint, strict boolean, fair boolean, paused boolean, adjusted boolean)
language sql stable as $$
    select q.name, coalesce(a.concurrency, q.concurrency), coalesce(a.executor_concurrency, q.executor_concurrency),
           coalesce(a.per_key, q.per_key), coalesce(a.rate_starts, q.rate_starts), coalesce(a.rate_period, q.rate_period),
           q.strict, coalesce(q.fair, false), coalesce(a.paused, false), a.name is not null
    from {s}.queues q left join {s}.adjustments a on a.kind = 'queue' and a.name = q.name
$$;

-- When each tenant of a fair queue last had a run claimed. The numbers rise across the fleet, like epochs.
create table {s}.tenant_turns (
    queue  text collate "C" not null,
    tenant text collate "C" not null,
    served bigint not null,
    primary key (queue, tenant)
);
create index tenant_turns_latest on {s}.tenant_turns (served);

-- The `wake_at` of a run that waits for its key, which keeps it out of the lanes. No timer is as late.
create function {s}.never() returns timestamptz language sql immutable parallel safe
return '9001-01-01 00:00:00+00'::timestamptz;

-- The unfinished runs that have keys. Only a claim decides exactly whose turn it is. Holding runs back before that just
-- spares the claims from going through a key's backlog.
create table {s}.key_lines (
    run     bigint primary key,
    queue   text collate "C" not null,
    name    text collate "C" not null,
    started boolean not null default false,
    held    boolean not null default false,
    -- The end of its delay, while it is held back.
    due     timestamptz
) with (autovacuum_vacuum_scale_factor = 0, autovacuum_vacuum_threshold = 10000);
create index key_lines_order on {s}.key_lines (queue, name, (run + 0));
create index key_lines_started on {s}.key_lines ((queue || chr(31) || name)) where started;
create index key_lines_held on {s}.key_lines ((queue || chr(30) || name), (run + 0)) where held;

-- Keys at which a run that is held back may have come to its turn.
create table {s}.key_changes (
    id    bigint generated always as identity primary key,
    queue text collate "C" not null,
    name  text collate "C" not null
) with (autovacuum_vacuum_scale_factor = 0, autovacuum_vacuum_threshold = 10000);
create index key_changes_key on {s}.key_changes (name, queue);

-- Whether fewer than `most` runs of the key are older than this one or have started.
create function {s}.has_turn(of_run bigint, of_queue text, of_key text, most bigint) returns boolean language plpgsql
set search_path = pg_catalog set enable_seqscan = off set enable_bitmapscan = off
set plan_cache_mode = force_generic_plan as $$
begin
    return most is null
        or (select count(*) from (select from {s}.key_lines where queue = of_queue and name = of_key and run + 0 < of_run
                                  order by run + 0 limit most) older)
         + (select count(*) from {s}.key_lines
            where started and queue || chr(31) || name = of_queue || chr(31) || of_key and run + 1 > of_run + 1) < most;
end $$;

-- Takes a locked run out of its lane. The run ahead of it may be ending, so the key is looked at after the commit.
create function {s}.hold_back(of_run bigint, of_queue text, of_key text) returns void language plpgsql
set search_path = pg_catalog set enable_seqscan = off set enable_bitmapscan = off as $$
begin
    update {s}.key_lines set held = true, due = (select wake_at from {s}.runs where key = of_run) where run = of_run;
    update {s}.runs set wake_at = {s}.never() where key = of_run;
    -- A row that is there will do, if it is kept from being deleted until then.
    if current_setting('transaction_isolation') = 'read committed' then
        perform from {s}.key_changes where name = of_key and queue = of_queue limit 1 for key share skip locked;
        if found then
            return;
        end if;
    end if;
    insert into {s}.key_changes (queue, name) values (of_queue, of_key);
end $$;

-- For a claim: gives these runs their turns, and returns those that cannot have theirs, with whether they are now out of
-- their lanes. One that will only be ended needs none.
create function {s}.take_turns(keys bigint[]) returns table (refused bigint, is_held boolean) language plpgsql
set search_path = pg_catalog set enable_seqscan = off set enable_bitmapscan = off as $$
declare
    r record;
begin
    for r in select k.key, l.queue, l.name, locked.goes_on, (select per_key from {s}.queue_limits() where name = l.queue) as most
             from unnest(keys) k (key)
             cross join lateral (select queue, name from {s}.key_lines where run = k.key and not started offset 0) l
             left join lateral (select stopping is null or undoable as goes_on from {s}.runs
                                where key = k.key and coalesce(lane, '') <> '' for no key update skip locked) locked on true
    loop
        if r.goes_on is null then
            return query select r.key, false;
        elsif r.goes_on and {s}.has_turn(r.key, r.queue, r.name, r.most) then
            update {s}.key_lines set started = true, held = false where run = r.key;
        elsif r.goes_on then
            perform {s}.hold_back(r.key, r.queue, r.name);
            return query select r.key, true;
        end if;
    end loop;
end $$;

-- Looks at some changed keys, and puts back in their lanes the runs whose turn it is. Returns whether there may be more.
create function {s}.pass_turns() returns boolean language plpgsql
set search_path = pg_catalog set enable_seqscan = off set enable_bitmapscan = off as $$
declare
    queues text[];
    names text[];
    c record;
    r record;
    seen integer;
    has_more boolean;
begin
    with taken as (
        delete from {s}.key_changes
        where id = any (array(select id from {s}.key_changes order by id limit 500 for update skip locked))
        returning queue, name)
    select array_agg(queue), array_agg(name), count(*) = 500 into queues, names, has_more from taken;
    for c in select queue, name, (select per_key from {s}.queue_limits() q where q.name = changed.queue) as most
             from (select * from unnest(queues, names) u (queue, name)
                   union (select queue, name from {s}.key_changes order by id limit 100)) changed
    loop
        seen := 0;
        for r in select run, due from {s}.key_lines where held and queue || chr(30) || name = c.queue || chr(30) || c.name
                 order by run + 0
        loop
            exit when not {s}.has_turn(r.run, c.queue, c.name, c.most);
            perform from {s}.runs where key = r.run for no key update skip locked;
            seen := seen + 1;
            if not found or seen > 500 then
                perform from {s}.key_changes where name = c.name and queue = c.queue limit 1 for key share skip locked;
                if not found then
                    insert into {s}.key_changes (queue, name) values (c.queue, c.name);
                end if;
                exit;
            end if;
            update {s}.key_lines set held = false where run = r.run;
            update {s}.runs set wake_at = case when r.due > {s}.now() then r.due end, changed = {s}.xid()
            where key = r.run and coalesce(wake_at = {s}.never(), false);
            has_more := true;
        end loop;
    end loop;
    return has_more;
end $$;

-- For when a queue's `per_key` changes.
create function {s}.reconsider_keys(of_queue text) returns void language plpgsql set search_path = pg_catalog as $$
begin
    insert into {s}.key_changes (queue, name) select distinct queue, name from {s}.key_lines where held and queue = of_queue;
end $$;

-- Gives a run that has just been inserted what it has in other tables. A re-run gets its source's labels.
create function {s}.equip(of_run bigint, of_queue text, of_key text, new_labels jsonb, source bigint, started_by text)
returns void language plpgsql set search_path = pg_catalog set enable_seqscan = off as $$
begin
    if new_labels is not null then
        insert into {s}.labels select of_run, key, value from jsonb_each_text(new_labels);
    elsif source is not null then
        insert into {s}.labels select of_run, name, value, by_body from {s}.labels where run = source;
    end if;
    if started_by is not null then
        insert into {s}.actions (run, kind, actor)
        values (of_run, case when source is null then 'start' else 'rerun' end, started_by);
    end if;
    if of_key is not null then
        insert into {s}.key_lines (run, queue, name) values (of_run, of_queue, of_key);
        -- A queue that nobody has declared yet is likely to get a limit.
        if not {s}.has_turn(of_run, of_queue, of_key,
                            (select q.per_key from (select per_key, 0 from {s}.queue_limits() where name = of_queue
                                                    union all select 1, 1 order by 2 limit 1) q)) then
            perform {s}.hold_back(of_run, of_queue, of_key);
        end if;
    end if;
end $$;

-- Keeps `failures` and `key_lines` true when a run ends or is retried, by an executor of either format.
create function {s}.note_ending() returns trigger language plpgsql
set search_path = pg_catalog set enable_seqscan = off as $$
begin
    if old.finished_at is not null then
        delete from {s}.failures where run = new.key;
    end if;
    if new.finished_at is not null and new.status not in ('SUCCESS', 'CANCELLED') then
        perform {s}.note_failure(new.key, new.workflow, new.failure, new.finished_at);
    end if;
    if new.queue_key is null or (old.finished_at is null) = (new.finished_at is null) then
        return null;
    elsif new.finished_at is null then
        insert into {s}.key_lines (run, queue, name) values (new.key, new.queue, new.queue_key) on conflict do nothing;
    else
        delete from {s}.key_lines where run = new.key;
        insert into {s}.key_changes (queue, name) values (new.queue, new.queue_key);
    end if;
    return null;
end $$;
create trigger note_ending after update of finished_at on {s}.runs for each row
when (new.queue_key is not null or new.status <> 'SUCCESS' and new.status <> 'CANCELLED')
execute function {s}.note_ending();

-- As `enqueue` of format 1, with a key, labels, a debounce's longest wait and whoever starts the run.
create function {s}.enqueue_run(new_id text, new_workflow text, new_codec smallint, new_input bytea, new_queue text,
                                new_tenant text, new_priority integer, delay bigint, new_timeout bigint, dedupe text,
                                new_directives text, new_trace text, new_handling boolean, new_key text,
                                new_labels jsonb, longest bigint, started_by text)
returns table (key bigint, id text, workflow text) language plpgsql
set search_path = pg_catalog set enable_seqscan = off as $$
#variable_conflict use_column
declare
    due timestamptz := {s}.now() + nullif(least(delay, longest), 0) * interval '1 microsecond';
    made bigint;
begin
    loop
        -- An executor of format 1 knows nothing of keys, and must not get the run.
        insert into {s}.runs (id, workflow, status, input_codec, input, queue, tenant, priority, wake_at, timeout,
                              dedupe_key, directives, traceparent, handling, changed, queue_key, format2_epoch)
        values (new_id, new_workflow, 'ENQUEUED', new_codec, new_input, new_queue, new_tenant, new_priority, due,
                new_timeout, dedupe, new_directives, new_trace, new_handling, {s}.xid(), new_key,
                case when new_key is not null then 0 end)
        on conflict do nothing returning key into made;
        if found then
            if num_nonnulls(new_key, new_labels, started_by) > 0 then
                perform {s}.equip(made, new_queue, new_key, new_labels, null, started_by);
            end if;
            return query select made, new_id, new_workflow;
            exit;
        end if;
        return query select key, id, workflow from {s}.runs where id = new_id;
        exit when found;
        if dedupe like 'b%' then
            return query update {s}.runs
                         set input_codec = new_codec, input = new_input, changed = {s}.xid(),
                             wake_at = case when longest is null then due
                                            when created_at + longest * interval '1 microsecond' > {s}.now() and due is not null
                                            then least(due, created_at + longest * interval '1 microsecond') end
                         where dedupe_key = dedupe and workflow || '' = new_workflow returning key, id, workflow;
        else
            return query select key, id, workflow from {s}.runs where dedupe_key = dedupe and workflow || '' = new_workflow;
        end if;
        exit when found;
    end loop;
end $$;

-- It stays under another name for the sake of the application's views and functions that are bound to it.
alter function {s}.start_workflow(text, jsonb, text, text, text, integer, interval, text) rename to start_workflow_1;

-- Starts a workflow, or finds the run that has the id or the deduplication key. Returns the run's id.
create function {s}.start_workflow(workflow text, input jsonb default '{}', id text default null,
                                   queue text default null, tenant text default null, priority integer default 0,
                                   delay interval default null, deduplication_key text default null,
                                   key text default null, labels jsonb default null)
returns text language plpgsql set search_path = pg_catalog as $$
declare
    run record;
begin
    id := coalesce(id, gen_random_uuid()::text);
    perform {s}.check_name('workflow name', workflow), {s}.check_name('workflow id', id),
            {s}.check_name('queue name', coalesce(queue, '-')), {s}.check_name('tenant', coalesce(tenant, '-')),
            {s}.check_name('deduplication key', coalesce(deduplication_key, '-')), {s}.check_name('key', coalesce(key, '-'));
    if labels is not null then
        perform {s}.check_labels(labels);
    end if;
    if jsonb_typeof(input) is distinct from 'object' then
        raise invalid_parameter_value using message = 'the input must be a JSON object of arguments by name';
    elsif key is not null and queue is null then
        raise invalid_parameter_value using message = 'a key orders runs within a queue, so the run needs a queue too';
    end if;
    select * into run from {s}.enqueue_run(id, workflow, 0::smallint, {s}.json_payload('input', input),
        coalesce(queue, ''), coalesce(tenant, ''), coalesce(priority, 0), (extract(epoch from delay) * 1e6)::bigint,
        null, 'd' || deduplication_key, null, null, false, key, labels, null, null);
    if run.workflow <> start_workflow.workflow then
        raise unique_violation using
            message = format('the id "%s" belongs to a run of "%s", not of "%s"', id, run.workflow, workflow);
    end if;
    perform pg_notify({channel}, 'w');
    return run.id;
end $$;
