-- Functions for the engine. They may run in a caller's session, so each fixes its own search_path.

create function {s}.check_name(what text, name text) returns void language plpgsql set search_path = pg_catalog as $$
begin
    if name is null or name = '' then
        raise invalid_parameter_value using message = format('the %s is empty', what);
    elsif octet_length(name) > 255 then
        raise invalid_parameter_value using
            message = format('the %s is %s bytes long, over the length limit of 255', what, octet_length(name));
    elsif name ~ '[\x01-\x1f\x7f]' then
        raise invalid_parameter_value using message = format('the %s contains a control character', what);
    end if;
end $$;

-- Locks the run for the rest of the transaction, or raises DU001 if it has changed hands. A null key passes.
create function {s}.fence(run bigint, holder integer, held bigint) returns void language plpgsql
set search_path = pg_catalog set enable_seqscan = off as $$
begin
    if run is not null then
        perform from {s}.runs r where r.key = run and r.epoch = held and coalesce(r.owner, 0) = holder for no key update;
        if not found then
            raise sqlstate 'DU001' using message = 'the run has changed hands';
        end if;
    end if;
end $$;

-- Adds a row to a run's inbox, and wakes the run if it listens. Returns the run's status, or null if there is none.
create function {s}.deliver(run bigint, row_kind smallint, row_topic text, row_codec smallint, body bytea, once text,
                            sent timestamptz default null)
returns text language plpgsql set search_path = pg_catalog set enable_seqscan = off as $$
declare
    r record;
begin
    select status, signals, listening into r from {s}.runs where key = run for no key update;
    if not found or r.status = 'SUCCESS' and row_kind <> 0 then
        return null;
    end if;
    if exists (select from {s}.inbox where run_key = run and idempotency_key = once) then
        return r.status;
    end if;
    insert into {s}.inbox (run_key, seq, kind, topic, codec, payload, idempotency_key, sent_at)
    values (run, r.signals + 1, row_kind, row_topic, row_codec, body, once, coalesce(sent, {s}.now()));
    if r.listening then
        update {s}.runs set signals = signals + 1, status = 'ENQUEUED', listening = false, wake_at = null,
                            waiting = null, expires_at = deadline, changed = {s}.xid()
        where key = run;
        return 'ENQUEUED';
    end if;
    update {s}.runs set signals = signals + 1 where key = run;
    return r.status;
end $$;

-- Records an event and delivers it to its subscribers, whose keys it returns.
create function {s}.emit(event text, event_codec smallint, body bytea, once text) returns setof bigint
language plpgsql set search_path = pg_catalog set enable_seqscan = off as $$
declare
    run bigint;
begin
    -- With subscribe's lock, a run gets each event either from there or from here.
    perform pg_advisory_xact_lock('{s}.events'::regclass::oid::integer, hashtext(event));
    insert into {s}.events (topic, codec, payload, idempotency_key) values (event, event_codec, body, once)
    on conflict do nothing;
    if not found then
        return;
    end if;
    for run in select run_key from {s}.subscriptions where topic = event order by run_key loop
        if {s}.deliver(run, 1::smallint, event, event_codec, body, null) is null then
            delete from {s}.subscriptions where topic = event and run_key = run;
        else
            return next run;
        end if;
    end loop;
end $$;

-- Has a run get this event from now on, after those emitted since it was created.
create function {s}.subscribe(run bigint, holder integer, held bigint, event text) returns void
language plpgsql set search_path = pg_catalog set enable_seqscan = off as $$
declare
    e record;
begin
    perform pg_advisory_xact_lock('{s}.events'::regclass::oid::integer, hashtext(event));
    perform {s}.fence(run, holder, held);
    insert into {s}.subscriptions (run_key, topic) values (run, event) on conflict do nothing;
    if found then
        for e in select codec, payload, emitted_at from {s}.events
                 where topic = event and emitted_at >= (select created_at from {s}.runs where key = run)
                 order by seq
        loop
            perform {s}.deliver(run, 1::smallint, event, e.codec, e.payload, null, e.emitted_at);
        end loop;
    end if;
end $$;

-- Stops a run and its attached descendants, and returns the keys of the runs that this concerns.
-- A run that may have compensations to run (unless `force`) or an error workflow to start is only marked and
-- enqueued; the executor that claims it ends it.
create function {s}.stop(run bigint, ending text, cause text, force boolean) returns setof bigint
language plpgsql set search_path = pg_catalog set enable_seqscan = off as $$
declare
    r record;
    child bigint;
begin
    select id, status, stopping, parent_key, detached, undoable and started_at is not null as undoable into r
    from {s}.runs where key = run for no key update;
    if not found or r.status not in ('ENQUEUED', 'PENDING', 'SUSPENDED', 'PAUSED') then
        return;
    elsif r.stopping is not null and not force then
        return;
    elsif ending = 'TIMED_OUT' or r.undoable and not force then
        update {s}.runs set status = 'ENQUEUED', stopping = ending, failure = cause, owner = null, epoch = epoch + 1,
                            wake_at = null, expires_at = null, listening = false, waiting = null, reason = null,
                            undoable = r.undoable, slot = case slot when 2 then 2 else 0 end, changed = {s}.xid()
        where key = run;
    else
        update {s}.runs set status = ending, stopping = null, failure = cause, owner = null, epoch = epoch + 1,
                            wake_at = null, expires_at = null, listening = false, waiting = null, reason = null,
                            slot = 0, dedupe_key = null, output = null, output_codec = null, finished_at = {s}.now()
        where key = run;
        if r.parent_key is not null and not r.detached then
            perform {s}.deliver(r.parent_key, 2::smallint, r.id, null, null, null);
            return next r.parent_key;
        end if;
    end if;
    return next run;
    for child in select key from {s}.runs where parent_key = run and not detached and finished_at is null
                 order by key + 0
    loop
        return query select {s}.stop(child, 'CANCELLED',
            json_build_object('error', json_build_object('message', format('its parent "%s" was stopped', r.id)),
                              'with_parent', true)::text,
            force);
    end loop;
end $$;

-- Enqueues a run unless its id or its deduplication key is taken, and returns the run that the caller now has.
-- A key that starts with "b" debounces: until the run starts, each call replaces its input and restarts its delay.
create function {s}.enqueue(new_id text, new_workflow text, new_codec smallint, new_input bytea, new_queue text,
                            new_tenant text, new_priority integer, delay bigint, new_timeout bigint, dedupe text,
                            new_directives text, new_trace text, new_handling boolean)
returns table (key bigint, id text, workflow text) language plpgsql
set search_path = pg_catalog set enable_seqscan = off as $$
#variable_conflict use_column
declare
    due timestamptz := {s}.now() + nullif(delay, 0) * interval '1 microsecond';
begin
    loop
        return query
            insert into {s}.runs (id, workflow, status, input_codec, input, queue, tenant, priority, wake_at, timeout,
                                  dedupe_key, directives, traceparent, handling, changed)
            values (new_id, new_workflow, 'ENQUEUED', new_codec, new_input, new_queue, new_tenant, new_priority, due,
                    new_timeout, dedupe, new_directives, new_trace, new_handling, {s}.xid())
            on conflict do nothing returning key, id, workflow;
        exit when found;
        return query select key, id, workflow from {s}.runs where id = new_id;
        exit when found;
        if dedupe like 'b%' then
            return query update {s}.runs set input_codec = new_codec, input = new_input, wake_at = due,
                                             changed = {s}.xid()
                         where dedupe_key = dedupe and workflow || '' = new_workflow returning key, id, workflow;
        else
            return query select key, id, workflow from {s}.runs where dedupe_key = dedupe and workflow || '' = new_workflow;
        end if;
        exit when found;
    end loop;
end $$;

-- Makes due runs claimable and times out expired ones. Returns the runs stopped, and when to look again.
create function {s}.sweep(out woken bigint, out stopped bigint[], out next_due timestamptz) language plpgsql
set search_path = pg_catalog set enable_seqscan = off set enable_bitmapscan = off as $$
declare
    r record;
begin
    update {s}.runs
    set status = case status when 'PAUSED' then status else 'ENQUEUED' end, wake_at = null, listening = false,
        waiting = null, expires_at = deadline, changed = {s}.xid()
    where key = any (array(select key from {s}.runs where wake_at <= {s}.now() order by wake_at
                           limit 1000 for no key update skip locked));
    get diagnostics woken = row_count;
    stopped := '{}';
    for r in select key, expires_at = deadline as late from {s}.runs where expires_at <= {s}.now()
             order by expires_at limit 200 for no key update skip locked
    loop
        begin
            stopped := stopped || array(select {s}.stop(r.key, 'TIMED_OUT',
                case when r.late then '{"error":{"message":"it passed its deadline"}}'
                     else '{"error":{"message":"nothing that it waited for came before its expiry"}}' end, false));
        exception when lock_not_available or deadlock_detected then
            -- A relative's row is locked. This run waits for the next sweep; the others need not.
        end;
    end loop;
    next_due := least((select min(wake_at) from {s}.runs), (select min(expires_at) from {s}.runs));
end $$;

-- Functions for applications. Each takes effect if and only if the caller's transaction commits.

create function {s}.json_payload(what text, value jsonb) returns bytea language plpgsql
set search_path = pg_catalog as $$
declare
    body bytea := convert_to(coalesce(value, 'null')::text, 'UTF8');
begin
    if length(body) > 16777216 then
        raise program_limit_exceeded using
            message = format('the %s is %s bytes, over the payload size limit of 16777216', what, length(body));
    end if;
    return body;
end $$;

-- Starts a workflow, or finds the run that has the id or the deduplication key. Returns the run's id.
create function {s}.start_workflow(workflow text, input jsonb default '{}', id text default null,
                                   queue text default null, tenant text default null, priority integer default 0,
                                   delay interval default null, deduplication_key text default null)
returns text language plpgsql set search_path = pg_catalog as $$
declare
    run record;
begin
    id := coalesce(id, gen_random_uuid()::text);
    perform {s}.check_name('workflow name', workflow), {s}.check_name('workflow id', id),
            {s}.check_name('queue name', coalesce(queue, '-')), {s}.check_name('tenant', coalesce(tenant, '-')),
            {s}.check_name('deduplication key', coalesce(deduplication_key, '-'));
    if jsonb_typeof(input) is distinct from 'object' then
        raise invalid_parameter_value using message = 'the input must be a JSON object of arguments by name';
    end if;
    select * into run from {s}.enqueue(id, workflow, 0::smallint, {s}.json_payload('input', input),
        coalesce(queue, ''), coalesce(tenant, ''), coalesce(priority, 0), (extract(epoch from delay) * 1e6)::bigint,
        null, 'd' || deduplication_key, null, null, false);
    if run.workflow <> workflow then
        raise unique_violation using
            message = format('the id "%s" belongs to a run of "%s", not of "%s"', id, run.workflow, workflow);
    end if;
    perform pg_notify({channel}, 'w');
    return run.id;
end $$;

create function {s}.send_message(id text, topic text, message jsonb, idempotency_key text default null)
returns void language plpgsql set search_path = pg_catalog set enable_seqscan = off as $$
declare
    run bigint := (select r.key from {s}.runs r where r.id = send_message.id);
begin
    perform {s}.check_name('workflow id', id), {s}.check_name('topic', topic),
            {s}.check_name('idempotency key', coalesce(idempotency_key, '-'));
    if {s}.deliver(run, 0::smallint, topic, 0::smallint, {s}.json_payload('message', message), idempotency_key) is null
    then
        raise no_data_found using message = format('there is no workflow with id "%s"', id);
    end if;
    perform pg_notify({channel}, 'w,' || run);
end $$;
