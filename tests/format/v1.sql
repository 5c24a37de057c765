--
-- PostgreSQL database dump
--


-- Dumped from database version 15.18 (Debian 15.18-0+deb12u1)
-- Dumped by pg_dump version 15.18 (Debian 15.18-0+deb12u1)

SET statement_timeout = 0;
SET lock_timeout = 0;
SET idle_in_transaction_session_timeout = 0;
SET client_encoding = 'UTF8';
SET standard_conforming_strings = on;
SELECT pg_catalog.set_config('search_path', '', false);
SET check_function_bodies = false;
SET xmloption = content;
SET client_min_messages = warning;
SET row_security = off;

--
-- Name: durable; Type: SCHEMA; Schema: -; Owner: -
--

CREATE SCHEMA durable;


SET default_tablespace = '';

SET default_table_access_method = heap;

--
-- Name: executors; Type: TABLE; Schema: durable; Owner: -
--

CREATE TABLE durable.executors (
    incarnation integer NOT NULL,
    locked boolean NOT NULL,
    started_at timestamp with time zone DEFAULT now() NOT NULL,
    heartbeat_at timestamp with time zone DEFAULT now() NOT NULL,
    stale_timeout bigint NOT NULL,
    executor_id text NOT NULL,
    app_version text NOT NULL COLLATE pg_catalog."C",
    workflows text[] NOT NULL COLLATE pg_catalog."C"
);


--
-- Name: any_alive(integer[]); Type: FUNCTION; Schema: durable; Owner: -
--

CREATE FUNCTION durable.any_alive(incarnations integer[]) RETURNS boolean
    LANGUAGE sql STABLE
    RETURN (EXISTS (SELECT FROM durable.executors WHERE (executors.incarnation = ANY (any_alive.incarnations))));


--
-- Name: awaited(text); Type: FUNCTION; Schema: durable; Owner: -
--

CREATE FUNCTION durable.awaited(detail text) RETURNS text
    LANGUAGE sql IMMUTABLE PARALLEL SAFE
    RETURN "substring"(detail, '"child":("(?:[^"\\]|\\.)*")(?:,"reports":true)?}$'::text);


--
-- Name: check_name(text, text); Type: FUNCTION; Schema: durable; Owner: -
--

CREATE FUNCTION durable.check_name(what text, name text) RETURNS void
    LANGUAGE plpgsql
    SET search_path TO 'pg_catalog'
    AS $$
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


--
-- Name: deliver(bigint, smallint, text, smallint, bytea, text, timestamp with time zone); Type: FUNCTION; Schema: durable; Owner: -
--

CREATE FUNCTION durable.deliver(run bigint, row_kind smallint, row_topic text, row_codec smallint, body bytea, once text, sent timestamp with time zone DEFAULT NULL::timestamp with time zone) RETURNS text
    LANGUAGE plpgsql
    SET search_path TO 'pg_catalog'
    SET enable_seqscan TO 'off'
    AS $$
declare
    r record;
begin
    select status, signals, listening into r from "durable".runs where key = run for no key update;
    if not found or r.status = 'SUCCESS' and row_kind <> 0 then
        return null;
    end if;
    if exists (select from "durable".inbox where run_key = run and idempotency_key = once) then
        return r.status;
    end if;
    insert into "durable".inbox (run_key, seq, kind, topic, codec, payload, idempotency_key, sent_at)
    values (run, r.signals + 1, row_kind, row_topic, row_codec, body, once, coalesce(sent, "durable".now()));
    if r.listening then
        update "durable".runs set signals = signals + 1, status = 'ENQUEUED', listening = false, wake_at = null,
                            waiting = null, expires_at = deadline, changed = "durable".xid()
        where key = run;
        return 'ENQUEUED';
    end if;
    update "durable".runs set signals = signals + 1 where key = run;
    return r.status;
end $$;


--
-- Name: emit(text, smallint, bytea, text); Type: FUNCTION; Schema: durable; Owner: -
--

CREATE FUNCTION durable.emit(event text, event_codec smallint, body bytea, once text) RETURNS SETOF bigint
    LANGUAGE plpgsql
    SET search_path TO 'pg_catalog'
    SET enable_seqscan TO 'off'
    AS $$
declare
    run bigint;
begin
    -- With subscribe's lock, a run gets each event either from there or from here.
    perform pg_advisory_xact_lock('"durable".events'::regclass::oid::integer, hashtext(event));
    insert into "durable".events (topic, codec, payload, idempotency_key) values (event, event_codec, body, once)
    on conflict do nothing;
    if not found then
        return;
    end if;
    for run in select run_key from "durable".subscriptions where topic = event order by run_key loop
        if "durable".deliver(run, 1::smallint, event, event_codec, body, null) is null then
            delete from "durable".subscriptions where topic = event and run_key = run;
        else
            return next run;
        end if;
    end loop;
end $$;


--
-- Name: enqueue(text, text, smallint, bytea, text, text, integer, bigint, bigint, text, text, text, boolean); Type: FUNCTION; Schema: durable; Owner: -
--

CREATE FUNCTION durable.enqueue(new_id text, new_workflow text, new_codec smallint, new_input bytea, new_queue text, new_tenant text, new_priority integer, delay bigint, new_timeout bigint, dedupe text, new_directives text, new_trace text, new_handling boolean) RETURNS TABLE(key bigint, id text, workflow text)
    LANGUAGE plpgsql
    SET search_path TO 'pg_catalog'
    SET enable_seqscan TO 'off'
    AS $$
#variable_conflict use_column
declare
    due timestamptz := "durable".now() + nullif(delay, 0) * interval '1 microsecond';
begin
    loop
        return query
            insert into "durable".runs (id, workflow, status, input_codec, input, queue, tenant, priority, wake_at, timeout,
                                  dedupe_key, directives, traceparent, handling, changed)
            values (new_id, new_workflow, 'ENQUEUED', new_codec, new_input, new_queue, new_tenant, new_priority, due,
                    new_timeout, dedupe, new_directives, new_trace, new_handling, "durable".xid())
            on conflict do nothing returning key, id, workflow;
        exit when found;
        return query select key, id, workflow from "durable".runs where id = new_id;
        exit when found;
        if dedupe like 'b%' then
            return query update "durable".runs set input_codec = new_codec, input = new_input, wake_at = due,
                                             changed = "durable".xid()
                         where dedupe_key = dedupe and workflow || '' = new_workflow returning key, id, workflow;
        else
            return query select key, id, workflow from "durable".runs where dedupe_key = dedupe and workflow || '' = new_workflow;
        end if;
        exit when found;
    end loop;
end $$;


--
-- Name: fence(bigint, integer, bigint); Type: FUNCTION; Schema: durable; Owner: -
--

CREATE FUNCTION durable.fence(run bigint, holder integer, held bigint) RETURNS void
    LANGUAGE plpgsql
    SET search_path TO 'pg_catalog'
    SET enable_seqscan TO 'off'
    AS $$
begin
    if run is not null then
        perform from "durable".runs r where r.key = run and r.epoch = held and coalesce(r.owner, 0) = holder for no key update;
        if not found then
            raise sqlstate 'DU001' using message = 'the run has changed hands';
        end if;
    end if;
end $$;


--
-- Name: hold_source(bigint); Type: FUNCTION; Schema: durable; Owner: -
--

CREATE FUNCTION durable.hold_source(run bigint) RETURNS bigint
    LANGUAGE plpgsql
    SET search_path TO 'pg_catalog'
    SET enable_seqscan TO 'off'
    AS $$
begin
    perform from "durable".runs where key = run for key share;
    if not found then
        raise no_data_found using message = 'the run to be re-run has just been deleted';
    end if;
    return run;
end $$;


--
-- Name: json_payload(text, jsonb); Type: FUNCTION; Schema: durable; Owner: -
--

CREATE FUNCTION durable.json_payload(what text, value jsonb) RETURNS bytea
    LANGUAGE plpgsql
    SET search_path TO 'pg_catalog'
    AS $$
declare
    body bytea := convert_to(coalesce(value, 'null')::text, 'UTF8');
begin
    if length(body) > 16777216 then
        raise program_limit_exceeded using
            message = format('the %s is %s bytes, over the payload size limit of 16777216', what, length(body));
    end if;
    return body;
end $$;


--
-- Name: now(); Type: FUNCTION; Schema: durable; Owner: -
--

CREATE FUNCTION durable.now() RETURNS timestamp with time zone
    LANGUAGE sql STABLE PARALLEL SAFE
    RETURN statement_timestamp();


--
-- Name: prunable(bigint, text[], bigint[], boolean); Type: FUNCTION; Schema: durable; Owner: -
--

CREATE FUNCTION durable.prunable(run bigint, statuses text[], ages bigint[], foresee boolean) RETURNS boolean
    LANGUAGE plpgsql STABLE
    SET search_path TO 'pg_catalog'
    SET enable_seqscan TO 'off'
    AS $$
declare
    r record;
    other bigint;
begin
    select id, parent_key into r from "durable".runs
    where key = run and finished_at <= "durable".now() - ages[array_position(statuses, status)] * interval '1 microsecond';
    if not found then
        return false;
    end if;
    if exists (select from "durable".entries e,
                      lateral (select status, finished_at from "durable".runs where key = e.run_key offset 0) waiter
               where e.kind in (6, 7) and "durable".awaited(e.detail) collate "C" = to_json(r.id)::text
                 and (waiter.finished_at is null or waiter.status = 'CRASHED' and 'CRASHED' <> all (statuses))) then
        return false;
    end if;
    -- A parent that has not succeeded is live or can be retried. A re-run takes on its source's children too.
    for other in select key from "durable".runs where key = r.parent_key and status <> 'SUCCESS'
                 union all select key from "durable".runs where source_key = run
                 union all select key from "durable".runs where source_key = r.parent_key
    loop
        if not foresee then
            return false;
        elsif not "durable".prunable(other, statuses, ages, true) then
            return false;
        end if;
    end loop;
    return true;
end $$;


--
-- Name: send_message(text, text, jsonb, text); Type: FUNCTION; Schema: durable; Owner: -
--

CREATE FUNCTION durable.send_message(id text, topic text, message jsonb, idempotency_key text DEFAULT NULL::text) RETURNS void
    LANGUAGE plpgsql
    SET search_path TO 'pg_catalog'
    SET enable_seqscan TO 'off'
    AS $$
declare
    run bigint := (select r.key from "durable".runs r where r.id = send_message.id);
begin
    perform "durable".check_name('workflow id', id), "durable".check_name('topic', topic),
            "durable".check_name('idempotency key', coalesce(idempotency_key, '-'));
    if "durable".deliver(run, 0::smallint, topic, 0::smallint, "durable".json_payload('message', message), idempotency_key) is null
    then
        raise no_data_found using message = format('there is no workflow with id "%s"', id);
    end if;
    perform pg_notify('durable', 'w,' || run);
end $$;


--
-- Name: start_workflow(text, jsonb, text, text, text, integer, interval, text); Type: FUNCTION; Schema: durable; Owner: -
--

CREATE FUNCTION durable.start_workflow(workflow text, input jsonb DEFAULT '{}'::jsonb, id text DEFAULT NULL::text, queue text DEFAULT NULL::text, tenant text DEFAULT NULL::text, priority integer DEFAULT 0, delay interval DEFAULT NULL::interval, deduplication_key text DEFAULT NULL::text) RETURNS text
    LANGUAGE plpgsql
    SET search_path TO 'pg_catalog'
    AS $$
declare
    run record;
begin
    id := coalesce(id, gen_random_uuid()::text);
    perform "durable".check_name('workflow name', workflow), "durable".check_name('workflow id', id),
            "durable".check_name('queue name', coalesce(queue, '-')), "durable".check_name('tenant', coalesce(tenant, '-')),
            "durable".check_name('deduplication key', coalesce(deduplication_key, '-'));
    if jsonb_typeof(input) is distinct from 'object' then
        raise invalid_parameter_value using message = 'the input must be a JSON object of arguments by name';
    end if;
    select * into run from "durable".enqueue(id, workflow, 0::smallint, "durable".json_payload('input', input),
        coalesce(queue, ''), coalesce(tenant, ''), coalesce(priority, 0), (extract(epoch from delay) * 1e6)::bigint,
        null, 'd' || deduplication_key, null, null, false);
    if run.workflow <> workflow then
        raise unique_violation using
            message = format('the id "%s" belongs to a run of "%s", not of "%s"', id, run.workflow, workflow);
    end if;
    perform pg_notify('durable', 'w');
    return run.id;
end $$;


--
-- Name: stop(bigint, text, text, boolean); Type: FUNCTION; Schema: durable; Owner: -
--

CREATE FUNCTION durable.stop(run bigint, ending text, cause text, force boolean) RETURNS SETOF bigint
    LANGUAGE plpgsql
    SET search_path TO 'pg_catalog'
    SET enable_seqscan TO 'off'
    AS $$
declare
    r record;
    child bigint;
begin
    select id, status, stopping, parent_key, detached, undoable and started_at is not null as undoable into r
    from "durable".runs where key = run for no key update;
    if not found or r.status not in ('ENQUEUED', 'PENDING', 'SUSPENDED', 'PAUSED') then
        return;
    elsif r.stopping is not null and not force then
        return;
    elsif ending = 'TIMED_OUT' or r.undoable and not force then
        update "durable".runs set status = 'ENQUEUED', stopping = ending, failure = cause, owner = null, epoch = epoch + 1,
                            wake_at = null, expires_at = null, listening = false, waiting = null, reason = null,
                            undoable = r.undoable, slot = case slot when 2 then 2 else 0 end, changed = "durable".xid()
        where key = run;
    else
        update "durable".runs set status = ending, stopping = null, failure = cause, owner = null, epoch = epoch + 1,
                            wake_at = null, expires_at = null, listening = false, waiting = null, reason = null,
                            slot = 0, dedupe_key = null, output = null, output_codec = null, finished_at = "durable".now()
        where key = run;
        if r.parent_key is not null and not r.detached then
            perform "durable".deliver(r.parent_key, 2::smallint, r.id, null, null, null);
            return next r.parent_key;
        end if;
    end if;
    return next run;
    for child in select key from "durable".runs where parent_key = run and not detached and finished_at is null
                 order by key + 0
    loop
        return query select "durable".stop(child, 'CANCELLED',
            json_build_object('error', json_build_object('message', format('its parent "%s" was stopped', r.id)),
                              'with_parent', true)::text,
            force);
    end loop;
end $$;


--
-- Name: subscribe(bigint, integer, bigint, text); Type: FUNCTION; Schema: durable; Owner: -
--

CREATE FUNCTION durable.subscribe(run bigint, holder integer, held bigint, event text) RETURNS void
    LANGUAGE plpgsql
    SET search_path TO 'pg_catalog'
    SET enable_seqscan TO 'off'
    AS $$
declare
    e record;
begin
    perform pg_advisory_xact_lock('"durable".events'::regclass::oid::integer, hashtext(event));
    perform "durable".fence(run, holder, held);
    insert into "durable".subscriptions (run_key, topic) values (run, event) on conflict do nothing;
    if found then
        for e in select codec, payload, emitted_at from "durable".events
                 where topic = event and emitted_at >= (select created_at from "durable".runs where key = run)
                 order by seq
        loop
            perform "durable".deliver(run, 1::smallint, event, e.codec, e.payload, null, e.emitted_at);
        end loop;
    end if;
end $$;


--
-- Name: sweep(); Type: FUNCTION; Schema: durable; Owner: -
--

CREATE FUNCTION durable.sweep(OUT woken bigint, OUT stopped bigint[], OUT next_due timestamp with time zone) RETURNS record
    LANGUAGE plpgsql
    SET search_path TO 'pg_catalog'
    SET enable_seqscan TO 'off'
    SET enable_bitmapscan TO 'off'
    AS $$
declare
    r record;
begin
    update "durable".runs
    set status = case status when 'PAUSED' then status else 'ENQUEUED' end, wake_at = null, listening = false,
        waiting = null, expires_at = deadline, changed = "durable".xid()
    where key = any (array(select key from "durable".runs where wake_at <= "durable".now() order by wake_at
                           limit 1000 for no key update skip locked));
    get diagnostics woken = row_count;
    stopped := '{}';
    for r in select key, expires_at = deadline as late from "durable".runs where expires_at <= "durable".now()
             order by expires_at limit 200 for no key update skip locked
    loop
        begin
            stopped := stopped || array(select "durable".stop(r.key, 'TIMED_OUT',
                case when r.late then '{"error":{"message":"it passed its deadline"}}'
                     else '{"error":{"message":"nothing that it waited for came before its expiry"}}' end, false));
        exception when lock_not_available or deadlock_detected then
            -- A relative's row is locked. This run waits for the next sweep; the others need not.
        end;
    end loop;
    next_due := least((select min(wake_at) from "durable".runs), (select min(expires_at) from "durable".runs));
end $$;


--
-- Name: xid(); Type: FUNCTION; Schema: durable; Owner: -
--

CREATE FUNCTION durable.xid() RETURNS bigint
    LANGUAGE sql
    RETURN ((pg_current_xact_id())::text)::bigint;


--
-- Name: entries; Type: TABLE; Schema: durable; Owner: -
--

CREATE TABLE durable.entries (
    run_key bigint NOT NULL,
    token bigint NOT NULL,
    started_at timestamp with time zone NOT NULL,
    ended_at timestamp with time zone NOT NULL,
    seq integer NOT NULL,
    "position" integer NOT NULL,
    after integer NOT NULL,
    kind smallint NOT NULL,
    state smallint NOT NULL,
    origin smallint NOT NULL,
    codec smallint,
    superseded boolean DEFAULT false NOT NULL,
    branch text NOT NULL,
    name text NOT NULL,
    payload bytea,
    detail text
);


--
-- Name: events; Type: TABLE; Schema: durable; Owner: -
--

CREATE TABLE durable.events (
    seq bigint NOT NULL,
    emitted_at timestamp with time zone DEFAULT durable.now() NOT NULL,
    codec smallint NOT NULL,
    topic text NOT NULL COLLATE pg_catalog."C",
    idempotency_key text COLLATE pg_catalog."C",
    payload bytea NOT NULL
);


--
-- Name: events_seq_seq; Type: SEQUENCE; Schema: durable; Owner: -
--

ALTER TABLE durable.events ALTER COLUMN seq ADD GENERATED BY DEFAULT AS IDENTITY (
    SEQUENCE NAME durable.events_seq_seq
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1
);


--
-- Name: executors_incarnation_seq; Type: SEQUENCE; Schema: durable; Owner: -
--

ALTER TABLE durable.executors ALTER COLUMN incarnation ADD GENERATED BY DEFAULT AS IDENTITY (
    SEQUENCE NAME durable.executors_incarnation_seq
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1
);


--
-- Name: inbox; Type: TABLE; Schema: durable; Owner: -
--

CREATE TABLE durable.inbox (
    run_key bigint NOT NULL,
    seq bigint NOT NULL,
    sent_at timestamp with time zone DEFAULT durable.now() NOT NULL,
    kind smallint NOT NULL,
    codec smallint,
    topic text NOT NULL COLLATE pg_catalog."C",
    idempotency_key text COLLATE pg_catalog."C",
    rejected text,
    payload bytea
);


--
-- Name: incidents; Type: TABLE; Schema: durable; Owner: -
--

CREATE TABLE durable.incidents (
    run_key bigint NOT NULL,
    epoch bigint NOT NULL,
    at timestamp with time zone DEFAULT durable.now() NOT NULL,
    status text NOT NULL,
    executor_id text,
    failure text
);


--
-- Name: migrations; Type: TABLE; Schema: durable; Owner: -
--

CREATE TABLE durable.migrations (
    version integer NOT NULL,
    applied_at timestamp with time zone DEFAULT now() NOT NULL
);


--
-- Name: pruned; Type: TABLE; Schema: durable; Owner: -
--

CREATE TABLE durable.pruned (
    run_key bigint NOT NULL
);


--
-- Name: pruner; Type: TABLE; Schema: durable; Owner: -
--

CREATE TABLE durable.pruner (
    single boolean DEFAULT true NOT NULL,
    holder integer,
    ended_at timestamp with time zone,
    CONSTRAINT pruner_single_check CHECK (single)
);


--
-- Name: published; Type: TABLE; Schema: durable; Owner: -
--

CREATE TABLE durable.published (
    run_key bigint NOT NULL,
    "position" bigint NOT NULL,
    at timestamp with time zone DEFAULT durable.now() NOT NULL,
    codec smallint NOT NULL,
    name text NOT NULL COLLATE pg_catalog."C",
    idempotency_key text COLLATE pg_catalog."C",
    payload bytea NOT NULL
);


--
-- Name: queue_starts; Type: TABLE; Schema: durable; Owner: -
--

CREATE TABLE durable.queue_starts (
    queue text NOT NULL COLLATE pg_catalog."C",
    at timestamp with time zone NOT NULL,
    starts bigint NOT NULL
);


--
-- Name: queues; Type: TABLE; Schema: durable; Owner: -
--

CREATE TABLE durable.queues (
    name text NOT NULL COLLATE pg_catalog."C",
    concurrency bigint,
    executor_concurrency bigint,
    rate_starts bigint,
    rate_period bigint,
    strict boolean NOT NULL
);


--
-- Name: runs; Type: TABLE; Schema: durable; Owner: -
--

CREATE TABLE durable.runs (
    key bigint NOT NULL,
    epoch bigint DEFAULT 0 NOT NULL,
    created_at timestamp with time zone DEFAULT durable.now() NOT NULL,
    signals bigint DEFAULT 0 NOT NULL,
    started_at timestamp with time zone,
    finished_at timestamp with time zone,
    wake_at timestamp with time zone,
    timeout bigint,
    deadline timestamp with time zone,
    expires_at timestamp with time zone,
    parent_key bigint,
    source_key bigint,
    changed bigint,
    owner integer,
    priority integer DEFAULT 0 NOT NULL,
    recoveries integer DEFAULT 0 NOT NULL,
    generation integer DEFAULT 0 NOT NULL,
    depth integer DEFAULT 0 NOT NULL,
    slot smallint DEFAULT 0 NOT NULL,
    input_codec smallint NOT NULL,
    output_codec smallint,
    listening boolean DEFAULT false NOT NULL,
    detached boolean DEFAULT false NOT NULL,
    undoable boolean DEFAULT false NOT NULL,
    handling boolean DEFAULT false NOT NULL,
    id text NOT NULL COLLATE pg_catalog."C",
    workflow text NOT NULL COLLATE pg_catalog."C",
    status text NOT NULL COLLATE pg_catalog."C",
    queue text DEFAULT ''::text NOT NULL COLLATE pg_catalog."C",
    tenant text DEFAULT ''::text NOT NULL COLLATE pg_catalog."C",
    app_version text COLLATE pg_catalog."C",
    executor_id text COLLATE pg_catalog."C",
    stopping text COLLATE pg_catalog."C",
    dedupe_key text COLLATE pg_catalog."C",
    reason text,
    traceparent text,
    trigger text,
    failure text,
    waiting text,
    directives text,
    input bytea NOT NULL,
    output bytea,
    lane text GENERATED ALWAYS AS (
CASE
    WHEN ((status = 'ENQUEUED'::text) AND (wake_at IS NULL)) THEN (((((((((
    CASE
        WHEN ((slot > 0) OR ((stopping IS NOT NULL) AND (NOT undoable))) THEN 'x'::text
        WHEN (started_at IS NULL) THEN 'n'::text
        ELSE 'r'::text
    END || chr(31)) || (priority)::text) || chr(31)) || workflow) || chr(31)) || queue) || chr(31)) || tenant) || COALESCE((chr(31) || app_version), ''::text))
    ELSE NULL::text
END) STORED COLLATE pg_catalog."C"
)
WITH (autovacuum_vacuum_scale_factor='0.02', autovacuum_vacuum_threshold='20000');


--
-- Name: runs_key_seq; Type: SEQUENCE; Schema: durable; Owner: -
--

ALTER TABLE durable.runs ALTER COLUMN key ADD GENERATED BY DEFAULT AS IDENTITY (
    SEQUENCE NAME durable.runs_key_seq
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1
);


--
-- Name: schedules; Type: TABLE; Schema: durable; Owner: -
--

CREATE TABLE durable.schedules (
    name text NOT NULL COLLATE pg_catalog."C",
    revision bigint NOT NULL,
    cron text NOT NULL,
    timezone text NOT NULL,
    missed text NOT NULL,
    overlap text NOT NULL,
    workflow text NOT NULL COLLATE pg_catalog."C",
    queue text NOT NULL COLLATE pg_catalog."C",
    tenant text NOT NULL COLLATE pg_catalog."C",
    priority integer NOT NULL,
    timeout bigint,
    input_codec smallint NOT NULL,
    input bytea NOT NULL,
    paused boolean DEFAULT false NOT NULL,
    next_at timestamp with time zone,
    waiting boolean DEFAULT false NOT NULL,
    last_at timestamp with time zone,
    last_run text COLLATE pg_catalog."C",
    declarers integer[],
    orphaned_at timestamp with time zone,
    retired boolean DEFAULT false NOT NULL
);


--
-- Name: subscriptions; Type: TABLE; Schema: durable; Owner: -
--

CREATE TABLE durable.subscriptions (
    run_key bigint NOT NULL,
    topic text NOT NULL COLLATE pg_catalog."C"
);


--
-- Data for Name: entries; Type: TABLE DATA; Schema: durable; Owner: -
--

INSERT INTO durable.entries VALUES (3, 0, '2026-12-20 03:23:08.250321+00', '2026-12-20 03:23:08.250324+00', 1, 0, 0, 11, 0, 0, NULL, false, '', 'v2', NULL, NULL);
INSERT INTO durable.entries VALUES (3, -4280213728718118255, '2026-12-20 03:23:08.250335+00', '2026-12-20 03:23:08.250449+00', 2, 1, 0, 1, 0, 0, 0, false, '', 'random', '\x302e39353234363332363035363731343439', NULL);
INSERT INTO durable.entries VALUES (3, -3028914620379229926, '2026-12-20 03:23:08.254952+00', '2026-12-20 03:23:08.255021+00', 3, 0, 2, 9, 2, 0, NULL, false, 'bulk', 'bulk', NULL, NULL);
INSERT INTO durable.entries VALUES (3, -4663886325515950295, '2026-12-20 03:23:08.255141+00', '2026-12-20 03:23:08.25524+00', 4, 1, 0, 0, 0, 0, 1, false, 'bulk', 'bulk', '\x03000102', '{"version":3,"input":{"size":3}}');
INSERT INTO durable.entries VALUES (3, 804694321760102943, '2026-12-20 03:23:08.255306+00', '2026-12-20 03:23:08.25535+00', 5, 2, 2, 0, 3, 0, NULL, false, '', 'second_try', NULL, '{"error":{"message":"busy","causes":[],"backtrace":null},"until":"2026-12-20T03:23:08.25635Z"}');
INSERT INTO durable.entries VALUES (3, -3028914620379229926, '2026-12-20 03:23:08.254952+00', '2026-12-20 03:23:08.259026+00', 6, 0, 2, 9, 0, 0, NULL, false, 'bulk', 'bulk', NULL, NULL);
INSERT INTO durable.entries VALUES (3, 804694321760102943, '2026-12-20 03:23:08.259294+00', '2026-12-20 03:23:08.259397+00', 7, 2, 2, 0, 0, 0, 0, false, '', 'second_try', '\x2236633063333163622d666531632d356233352d613836382d63313133613564643865303922', NULL);
INSERT INTO durable.entries VALUES (3, -4642423583211373290, '2026-12-20 03:23:08.262392+00', '2026-12-20 03:23:08.262455+00', 8, 3, 7, 2, 2, 0, NULL, false, '', 'sleep', NULL, '{"until":"2026-12-20T03:23:08.263392Z"}');
INSERT INTO durable.entries VALUES (3, -4642423583211373290, '2026-12-20 03:23:08.262392+00', '2026-12-20 03:23:08.263517+00', 9, 3, 7, 2, 0, 0, NULL, false, '', 'sleep', NULL, NULL);
INSERT INTO durable.entries VALUES (3, -6648545492533926523, '2026-12-20 03:23:08.26418+00', '2026-12-20 03:23:08.264194+00', 10, 4, 9, 5, 2, 0, NULL, false, '', 'wait_until', NULL, '{}');
INSERT INTO durable.entries VALUES (3, -6648545492533926523, '2026-12-20 03:23:08.26418+00', '2026-12-20 03:23:08.264234+00', 11, 4, 9, 5, 0, 0, 0, false, '', 'wait_until', '\x74727565', NULL);
INSERT INTO durable.entries VALUES (3, 8061062648410646887, '2026-12-20 03:23:08.265212+00', '2026-12-20 03:23:08.269545+00', 12, 5, 11, 8, 0, 0, 0, false, '', 'append', '\x7b224f6b223a6e756c6c7d', NULL);
INSERT INTO durable.entries VALUES (3, 6901459162633090851, '2026-12-20 03:23:08.272507+00', '2026-12-20 03:23:08.277335+00', 13, 6, 12, 6, 0, 0, NULL, false, '', 'child', NULL, '{"child":"success.8fcb6a93f0685a07","reports":true}');
INSERT INTO durable.entries VALUES (4, 7754228267246511677, '2026-12-20 03:23:08.276916+00', '2026-12-20 03:23:08.277016+00', 1, 1, 0, 0, 0, 0, 0, false, '', 'act', '\x226368696c6422', NULL);
INSERT INTO durable.entries VALUES (3, 3369759738527220983, '2026-12-20 03:23:08.279118+00', '2026-12-20 03:23:08.279168+00', 14, 7, 13, 7, 2, 0, NULL, false, '', 'result', NULL, '{"child":"success.8fcb6a93f0685a07","reports":true}');
INSERT INTO durable.entries VALUES (3, 3369759738527220983, '2026-12-20 03:23:08.279118+00', '2026-12-20 03:23:08.290868+00', 15, 7, 13, 7, 0, 0, 0, false, '', 'result', '\x37', '{"child":"success.8fcb6a93f0685a07"}');
INSERT INTO durable.entries VALUES (3, 7710892468331818222, '2026-12-20 03:23:08.292135+00', '2026-12-20 03:23:08.292228+00', 16, 8, 15, 0, 0, 0, 0, false, '', 'act', '\x2266696e6522', NULL);
INSERT INTO durable.entries VALUES (5, 0, '2026-12-20 03:23:08.295459+00', '2026-12-20 03:23:08.29546+00', 1, 0, 0, 11, 0, 0, NULL, false, '', 'v2', NULL, NULL);
INSERT INTO durable.entries VALUES (5, -4280213728718118255, '2026-12-20 03:23:08.295464+00', '2026-12-20 03:23:08.295503+00', 2, 1, 0, 1, 0, 0, 0, false, '', 'random', '\x302e36363036353034303535383136323936', NULL);
INSERT INTO durable.entries VALUES (5, -3028914620379229926, '2026-12-20 03:23:08.296284+00', '2026-12-20 03:23:08.296299+00', 3, 0, 2, 9, 2, 0, NULL, false, 'bulk', 'bulk', NULL, NULL);
INSERT INTO durable.entries VALUES (5, -4663886325515950295, '2026-12-20 03:23:08.296345+00', '2026-12-20 03:23:08.296392+00', 4, 1, 0, 0, 0, 0, 1, false, 'bulk', 'bulk', '\x03000102', '{"version":3,"input":{"size":3}}');
INSERT INTO durable.entries VALUES (5, 804694321760102943, '2026-12-20 03:23:08.296425+00', '2026-12-20 03:23:08.296441+00', 5, 2, 2, 0, 3, 0, NULL, false, '', 'second_try', NULL, '{"error":{"message":"busy","causes":[],"backtrace":null},"until":"2026-12-20T03:23:08.297441Z"}');
INSERT INTO durable.entries VALUES (5, -3028914620379229926, '2026-12-20 03:23:08.296284+00', '2026-12-20 03:23:08.297291+00', 6, 0, 2, 9, 0, 0, NULL, false, 'bulk', 'bulk', NULL, NULL);
INSERT INTO durable.entries VALUES (5, 804694321760102943, '2026-12-20 03:23:08.297969+00', '2026-12-20 03:23:08.298028+00', 7, 2, 2, 0, 0, 0, 0, false, '', 'second_try', '\x2265626265376366312d613938332d356331382d393664382d65666632663934376632353522', NULL);
INSERT INTO durable.entries VALUES (5, -4642423583211373290, '2026-12-20 03:23:08.298658+00', '2026-12-20 03:23:08.298674+00', 8, 3, 7, 2, 2, 0, NULL, false, '', 'sleep', NULL, '{"until":"2026-12-20T03:23:08.299658Z"}');
INSERT INTO durable.entries VALUES (5, -4642423583211373290, '2026-12-20 03:23:08.298658+00', '2026-12-20 03:23:08.300861+00', 9, 3, 7, 2, 0, 0, NULL, false, '', 'sleep', NULL, NULL);
INSERT INTO durable.entries VALUES (5, -6648545492533926523, '2026-12-20 03:23:08.302226+00', '2026-12-20 03:23:08.302252+00', 10, 4, 9, 5, 2, 0, NULL, false, '', 'wait_until', NULL, '{}');
INSERT INTO durable.entries VALUES (5, -6648545492533926523, '2026-12-20 03:23:08.302226+00', '2026-12-20 03:23:08.30231+00', 11, 4, 9, 5, 0, 0, 0, false, '', 'wait_until', '\x74727565', NULL);
INSERT INTO durable.entries VALUES (5, 8061062648410646887, '2026-12-20 03:23:08.303927+00', '2026-12-20 03:23:08.305993+00', 12, 5, 11, 8, 0, 0, 0, false, '', 'append', '\x7b224f6b223a6e756c6c7d', NULL);
INSERT INTO durable.entries VALUES (6, 7754228267246511677, '2026-12-20 03:23:08.311489+00', '2026-12-20 03:23:08.311582+00', 1, 1, 0, 0, 0, 0, 0, false, '', 'act', '\x226368696c6422', NULL);
INSERT INTO durable.entries VALUES (5, 6901459162633090851, '2026-12-20 03:23:08.30917+00', '2026-12-20 03:23:08.311827+00', 13, 6, 12, 6, 0, 0, NULL, false, '', 'child', NULL, '{"child":"error.53990250783d54c7","reports":true}');
INSERT INTO durable.entries VALUES (5, 3369759738527220983, '2026-12-20 03:23:08.313597+00', '2026-12-20 03:23:08.313636+00', 14, 7, 13, 7, 2, 0, NULL, false, '', 'result', NULL, '{"child":"error.53990250783d54c7","reports":true}');
INSERT INTO durable.entries VALUES (5, 3369759738527220983, '2026-12-20 03:23:08.313597+00', '2026-12-20 03:23:08.327036+00', 15, 7, 13, 7, 0, 0, 0, false, '', 'result', '\x37', '{"child":"error.53990250783d54c7"}');
INSERT INTO durable.entries VALUES (5, 7710892468331818222, '2026-12-20 03:23:08.328495+00', '2026-12-20 03:23:08.328569+00', 16, 8, 15, 0, 1, 0, NULL, false, '', 'act', NULL, '{"error":{"message":"broken broke","causes":[],"backtrace":null}}');
INSERT INTO durable.entries VALUES (7, 0, '2026-12-20 03:23:08.33301+00', '2026-12-20 03:23:08.333011+00', 1, 0, 0, 11, 0, 0, NULL, false, '', 'v2', NULL, NULL);
INSERT INTO durable.entries VALUES (7, -4280213728718118255, '2026-12-20 03:23:08.333017+00', '2026-12-20 03:23:08.33307+00', 2, 1, 0, 1, 0, 0, 0, false, '', 'random', '\x302e3239333137353435373931303834393534', NULL);
INSERT INTO durable.entries VALUES (7, -3028914620379229926, '2026-12-20 03:23:08.33421+00', '2026-12-20 03:23:08.334227+00', 3, 0, 2, 9, 2, 0, NULL, false, 'bulk', 'bulk', NULL, NULL);
INSERT INTO durable.entries VALUES (7, -4663886325515950295, '2026-12-20 03:23:08.334279+00', '2026-12-20 03:23:08.334338+00', 4, 1, 0, 0, 0, 0, 1, false, 'bulk', 'bulk', '\x03000102', '{"version":3,"input":{"size":3}}');
INSERT INTO durable.entries VALUES (7, 804694321760102943, '2026-12-20 03:23:08.334371+00', '2026-12-20 03:23:08.334387+00', 5, 2, 2, 0, 3, 0, NULL, false, '', 'second_try', NULL, '{"error":{"message":"busy","causes":[],"backtrace":null},"until":"2026-12-20T03:23:08.335387Z"}');
INSERT INTO durable.entries VALUES (7, -3028914620379229926, '2026-12-20 03:23:08.33421+00', '2026-12-20 03:23:08.335457+00', 6, 0, 2, 9, 0, 0, NULL, false, 'bulk', 'bulk', NULL, NULL);
INSERT INTO durable.entries VALUES (7, 804694321760102943, '2026-12-20 03:23:08.335585+00', '2026-12-20 03:23:08.335646+00', 7, 2, 2, 0, 0, 0, 0, false, '', 'second_try', '\x2230353661383736612d393966322d353634622d616338362d31373937663966383234303722', NULL);
INSERT INTO durable.entries VALUES (7, -4642423583211373290, '2026-12-20 03:23:08.337431+00', '2026-12-20 03:23:08.337454+00', 8, 3, 7, 2, 2, 0, NULL, false, '', 'sleep', NULL, '{"until":"2026-12-20T03:23:08.338431Z"}');
INSERT INTO durable.entries VALUES (7, -4642423583211373290, '2026-12-20 03:23:08.337431+00', '2026-12-20 03:23:08.339385+00', 9, 3, 7, 2, 0, 0, NULL, false, '', 'sleep', NULL, NULL);
INSERT INTO durable.entries VALUES (7, -6648545492533926523, '2026-12-20 03:23:08.340139+00', '2026-12-20 03:23:08.340151+00', 10, 4, 9, 5, 2, 0, NULL, false, '', 'wait_until', NULL, '{}');
INSERT INTO durable.entries VALUES (7, -6648545492533926523, '2026-12-20 03:23:08.340139+00', '2026-12-20 03:23:08.340184+00', 11, 4, 9, 5, 0, 0, 0, false, '', 'wait_until', '\x74727565', NULL);
INSERT INTO durable.entries VALUES (7, 8061062648410646887, '2026-12-20 03:23:08.341165+00', '2026-12-20 03:23:08.342582+00', 12, 5, 11, 8, 0, 0, 0, false, '', 'append', '\x7b224f6b223a6e756c6c7d', NULL);
INSERT INTO durable.entries VALUES (8, 7754228267246511677, '2026-12-20 03:23:08.344918+00', '2026-12-20 03:23:08.344982+00', 1, 1, 0, 0, 0, 0, 0, false, '', 'act', '\x226368696c6422', NULL);
INSERT INTO durable.entries VALUES (7, 6901459162633090851, '2026-12-20 03:23:08.343841+00', '2026-12-20 03:23:08.345109+00', 13, 6, 12, 6, 0, 0, NULL, false, '', 'child', NULL, '{"child":"message.801cc111fcca5b01","reports":true}');
INSERT INTO durable.entries VALUES (7, 3369759738527220983, '2026-12-20 03:23:08.34743+00', '2026-12-20 03:23:08.347456+00', 14, 7, 13, 7, 2, 0, NULL, false, '', 'result', NULL, '{"child":"message.801cc111fcca5b01","reports":true}');
INSERT INTO durable.entries VALUES (7, 3369759738527220983, '2026-12-20 03:23:08.34743+00', '2026-12-20 03:23:08.34977+00', 15, 7, 13, 7, 0, 0, 0, false, '', 'result', '\x37', '{"child":"message.801cc111fcca5b01"}');
INSERT INTO durable.entries VALUES (7, 1189087710093187157, '2026-12-20 03:23:08.354702+00', '2026-12-20 03:23:08.354728+00', 16, 8, 15, 3, 2, 0, NULL, false, '', 'number', NULL, '{}');
INSERT INTO durable.entries VALUES (9, 0, '2026-12-20 03:23:08.577277+00', '2026-12-20 03:23:08.577277+00', 1, 0, 0, 11, 0, 0, NULL, false, '', 'v2', NULL, NULL);
INSERT INTO durable.entries VALUES (9, -4280213728718118255, '2026-12-20 03:23:08.577283+00', '2026-12-20 03:23:08.577335+00', 2, 1, 0, 1, 0, 0, 0, false, '', 'random', '\x302e38373335323532393536353132323237', NULL);
INSERT INTO durable.entries VALUES (9, -3028914620379229926, '2026-12-20 03:23:08.57899+00', '2026-12-20 03:23:08.579012+00', 3, 0, 2, 9, 2, 0, NULL, false, 'bulk', 'bulk', NULL, NULL);
INSERT INTO durable.entries VALUES (9, -4663886325515950295, '2026-12-20 03:23:08.579073+00', '2026-12-20 03:23:08.579134+00', 4, 1, 0, 0, 0, 0, 1, false, 'bulk', 'bulk', '\x03000102', '{"version":3,"input":{"size":3}}');
INSERT INTO durable.entries VALUES (9, 804694321760102943, '2026-12-20 03:23:08.579174+00', '2026-12-20 03:23:08.579193+00', 5, 2, 2, 0, 3, 0, NULL, false, '', 'second_try', NULL, '{"error":{"message":"busy","causes":[],"backtrace":null},"until":"2026-12-20T03:23:08.580193Z"}');
INSERT INTO durable.entries VALUES (9, -3028914620379229926, '2026-12-20 03:23:08.57899+00', '2026-12-20 03:23:08.580272+00', 6, 0, 2, 9, 0, 0, NULL, false, 'bulk', 'bulk', NULL, NULL);
INSERT INTO durable.entries VALUES (9, 804694321760102943, '2026-12-20 03:23:08.580419+00', '2026-12-20 03:23:08.580479+00', 7, 2, 2, 0, 0, 0, 0, false, '', 'second_try', '\x2232383163323337642d613735332d356561642d393166652d61306137656466383634396522', NULL);
INSERT INTO durable.entries VALUES (9, -4642423583211373290, '2026-12-20 03:23:08.581765+00', '2026-12-20 03:23:08.581784+00', 8, 3, 7, 2, 2, 0, NULL, false, '', 'sleep', NULL, '{"until":"2026-12-20T03:23:08.582765Z"}');
INSERT INTO durable.entries VALUES (9, -4642423583211373290, '2026-12-20 03:23:08.581765+00', '2026-12-20 03:23:08.583643+00', 9, 3, 7, 2, 0, 0, NULL, false, '', 'sleep', NULL, NULL);
INSERT INTO durable.entries VALUES (9, -6648545492533926523, '2026-12-20 03:23:08.584308+00', '2026-12-20 03:23:08.584323+00', 10, 4, 9, 5, 2, 0, NULL, false, '', 'wait_until', NULL, '{}');
INSERT INTO durable.entries VALUES (9, -6648545492533926523, '2026-12-20 03:23:08.584308+00', '2026-12-20 03:23:08.584369+00', 11, 4, 9, 5, 0, 0, 0, false, '', 'wait_until', '\x74727565', NULL);
INSERT INTO durable.entries VALUES (9, 8061062648410646887, '2026-12-20 03:23:08.58516+00', '2026-12-20 03:23:08.589118+00', 12, 5, 11, 8, 0, 0, 0, false, '', 'append', '\x7b224f6b223a6e756c6c7d', NULL);
INSERT INTO durable.entries VALUES (9, 6901459162633090851, '2026-12-20 03:23:08.590417+00', '2026-12-20 03:23:08.591872+00', 13, 6, 12, 6, 0, 0, NULL, false, '', 'child', NULL, '{"child":"event.dca51d71e6915266","reports":true}');
INSERT INTO durable.entries VALUES (10, 7754228267246511677, '2026-12-20 03:23:08.591678+00', '2026-12-20 03:23:08.591736+00', 1, 1, 0, 0, 0, 0, 0, false, '', 'act', '\x226368696c6422', NULL);
INSERT INTO durable.entries VALUES (9, 1189087710093187157, '2026-12-20 03:23:08.597039+00', '2026-12-20 03:23:08.597058+00', 16, 8, 15, 4, 2, 0, NULL, false, '', 'number', NULL, '{}');
INSERT INTO durable.entries VALUES (9, 3369759738527220983, '2026-12-20 03:23:08.592694+00', '2026-12-20 03:23:08.592714+00', 14, 7, 13, 7, 2, 0, NULL, false, '', 'result', NULL, '{"child":"event.dca51d71e6915266","reports":true}');
INSERT INTO durable.entries VALUES (9, 3369759738527220983, '2026-12-20 03:23:08.592694+00', '2026-12-20 03:23:08.595938+00', 15, 7, 13, 7, 0, 0, 0, false, '', 'result', '\x37', '{"child":"event.dca51d71e6915266"}');
INSERT INTO durable.entries VALUES (11, 0, '2026-12-20 03:23:08.817392+00', '2026-12-20 03:23:08.817393+00', 1, 0, 0, 11, 0, 0, NULL, false, '', 'v2', NULL, NULL);
INSERT INTO durable.entries VALUES (11, -4280213728718118255, '2026-12-20 03:23:08.817398+00', '2026-12-20 03:23:08.817443+00', 2, 1, 0, 1, 0, 0, 0, false, '', 'random', '\x302e35313730393336333933363431353035', NULL);
INSERT INTO durable.entries VALUES (11, -3028914620379229926, '2026-12-20 03:23:08.818931+00', '2026-12-20 03:23:08.820275+00', 6, 0, 2, 9, 0, 0, NULL, false, 'bulk', 'bulk', NULL, NULL);
INSERT INTO durable.entries VALUES (11, -4642423583211373290, '2026-12-20 03:23:08.821517+00', '2026-12-20 03:23:08.821532+00', 8, 3, 7, 2, 2, 0, NULL, false, '', 'sleep', NULL, '{"until":"2026-12-20T03:23:08.822517Z"}');
INSERT INTO durable.entries VALUES (11, -6648545492533926523, '2026-12-20 03:23:08.825077+00', '2026-12-20 03:23:08.825091+00', 10, 4, 9, 5, 2, 0, NULL, false, '', 'wait_until', NULL, '{}');
INSERT INTO durable.entries VALUES (11, -6648545492533926523, '2026-12-20 03:23:08.825077+00', '2026-12-20 03:23:08.825126+00', 11, 4, 9, 5, 0, 0, 0, false, '', 'wait_until', '\x74727565', NULL);
INSERT INTO durable.entries VALUES (11, 6901459162633090851, '2026-12-20 03:23:08.828708+00', '2026-12-20 03:23:08.829929+00', 13, 6, 12, 6, 0, 0, NULL, false, '', 'child', NULL, '{"child":"paused.49dc3c2fa7835d49","reports":true}');
INSERT INTO durable.entries VALUES (11, 3369759738527220983, '2026-12-20 03:23:08.830648+00', '2026-12-20 03:23:08.830669+00', 14, 7, 13, 7, 2, 0, NULL, false, '', 'result', NULL, '{"child":"paused.49dc3c2fa7835d49","reports":true}');
INSERT INTO durable.entries VALUES (11, 1189087710093187157, '2026-12-20 03:23:08.838043+00', '2026-12-20 03:23:08.838062+00', 16, 8, 15, 3, 2, 0, NULL, false, '', 'number', NULL, '{}');
INSERT INTO durable.entries VALUES (13, -3028914620379229926, '2026-12-20 03:23:09.053529+00', '2026-12-20 03:23:09.053543+00', 3, 0, 2, 9, 2, 0, NULL, false, 'bulk', 'bulk', NULL, NULL);
INSERT INTO durable.entries VALUES (13, -4663886325515950295, '2026-12-20 03:23:09.053592+00', '2026-12-20 03:23:09.053637+00', 4, 1, 0, 0, 0, 0, 1, false, 'bulk', 'bulk', '\x03000102', '{"version":3,"input":{"size":3}}');
INSERT INTO durable.entries VALUES (13, 804694321760102943, '2026-12-20 03:23:09.053668+00', '2026-12-20 03:23:09.053684+00', 5, 2, 2, 0, 3, 0, NULL, false, '', 'second_try', NULL, '{"error":{"message":"busy","causes":[],"backtrace":null},"until":"2026-12-20T03:23:09.054684Z"}');
INSERT INTO durable.entries VALUES (13, 804694321760102943, '2026-12-20 03:23:09.055226+00', '2026-12-20 03:23:09.055268+00', 7, 2, 2, 0, 0, 0, 0, false, '', 'second_try', '\x2265316433393338302d353532352d353461622d616338612d63393436373934306237316622', NULL);
INSERT INTO durable.entries VALUES (13, -4642423583211373290, '2026-12-20 03:23:09.055759+00', '2026-12-20 03:23:09.058427+00', 9, 3, 7, 2, 0, 0, NULL, false, '', 'sleep', NULL, NULL);
INSERT INTO durable.entries VALUES (13, 8061062648410646887, '2026-12-20 03:23:09.059691+00', '2026-12-20 03:23:09.060927+00', 12, 5, 11, 8, 0, 0, 0, false, '', 'append', '\x7b224f6b223a6e756c6c7d', NULL);
INSERT INTO durable.entries VALUES (14, 7754228267246511677, '2026-12-20 03:23:09.063317+00', '2026-12-20 03:23:09.063371+00', 1, 1, 0, 0, 0, 0, 0, false, '', 'act', '\x226368696c6422', NULL);
INSERT INTO durable.entries VALUES (13, 1189087710093187157, '2026-12-20 03:23:09.068021+00', '2026-12-20 03:23:09.068034+00', 16, 8, 15, 3, 2, 0, NULL, false, '', 'number', NULL, '{}');
INSERT INTO durable.entries VALUES (15, -3028914620379229926, '2026-12-20 03:23:09.300733+00', '2026-12-20 03:23:09.300751+00', 3, 0, 2, 9, 2, 0, NULL, false, 'bulk', 'bulk', NULL, NULL);
INSERT INTO durable.entries VALUES (15, -4663886325515950295, '2026-12-20 03:23:09.300813+00', '2026-12-20 03:23:09.300871+00', 4, 1, 0, 0, 0, 0, 1, false, 'bulk', 'bulk', '\x03000102', '{"version":3,"input":{"size":3}}');
INSERT INTO durable.entries VALUES (15, 804694321760102943, '2026-12-20 03:23:09.300908+00', '2026-12-20 03:23:09.300926+00', 5, 2, 2, 0, 3, 0, NULL, false, '', 'second_try', NULL, '{"error":{"message":"busy","causes":[],"backtrace":null},"until":"2026-12-20T03:23:09.301926Z"}');
INSERT INTO durable.entries VALUES (15, 804694321760102943, '2026-12-20 03:23:09.302882+00', '2026-12-20 03:23:09.30295+00', 7, 2, 2, 0, 0, 0, 0, false, '', 'second_try', '\x2262643433626431632d333030352d356661302d616266352d34333534346639323038333122', NULL);
INSERT INTO durable.entries VALUES (15, -4642423583211373290, '2026-12-20 03:23:09.306486+00', '2026-12-20 03:23:09.309357+00', 9, 3, 7, 2, 0, 0, NULL, false, '', 'sleep', NULL, NULL);
INSERT INTO durable.entries VALUES (15, 8061062648410646887, '2026-12-20 03:23:09.310558+00', '2026-12-20 03:23:09.31213+00', 12, 5, 11, 8, 0, 0, 0, false, '', 'append', '\x7b224f6b223a6e756c6c7d', NULL);
INSERT INTO durable.entries VALUES (16, 7754228267246511677, '2026-12-20 03:23:09.313806+00', '2026-12-20 03:23:09.313854+00', 1, 1, 0, 0, 0, 0, 0, false, '', 'act', '\x226368696c6422', NULL);
INSERT INTO durable.entries VALUES (15, 3369759738527220983, '2026-12-20 03:23:09.314968+00', '2026-12-20 03:23:09.320232+00', 15, 7, 13, 7, 0, 0, 0, false, '', 'result', '\x37', '{"child":"timed out.131d59f489975148"}');
INSERT INTO durable.entries VALUES (18, 0, '2026-12-20 03:23:14.323374+00', '2026-12-20 03:23:14.323375+00', 1, 0, 0, 11, 0, 0, NULL, false, '', 'v2', NULL, NULL);
INSERT INTO durable.entries VALUES (18, -4280213728718118255, '2026-12-20 03:23:14.323382+00', '2026-12-20 03:23:14.323453+00', 2, 1, 0, 1, 0, 0, 0, false, '', 'random', '\x302e3335363634363632373332383130323034', NULL);
INSERT INTO durable.entries VALUES (18, -3028914620379229926, '2026-12-20 03:23:14.326004+00', '2026-12-20 03:23:14.326028+00', 3, 0, 2, 9, 2, 0, NULL, false, 'bulk', 'bulk', NULL, NULL);
INSERT INTO durable.entries VALUES (18, -4663886325515950295, '2026-12-20 03:23:14.326109+00', '2026-12-20 03:23:14.326239+00', 4, 1, 0, 0, 0, 0, 1, false, 'bulk', 'bulk', '\x03000102', '{"version":3,"input":{"size":3}}');
INSERT INTO durable.entries VALUES (18, 804694321760102943, '2026-12-20 03:23:14.326295+00', '2026-12-20 03:23:14.32636+00', 5, 2, 2, 0, 3, 0, NULL, false, '', 'second_try', NULL, '{"error":{"message":"busy","causes":[],"backtrace":null},"until":"2026-12-20T03:23:14.32736Z"}');
INSERT INTO durable.entries VALUES (18, -3028914620379229926, '2026-12-20 03:23:14.326004+00', '2026-12-20 03:23:14.329182+00', 6, 0, 2, 9, 0, 0, NULL, false, 'bulk', 'bulk', NULL, NULL);
INSERT INTO durable.entries VALUES (18, 804694321760102943, '2026-12-20 03:23:14.329319+00', '2026-12-20 03:23:14.32944+00', 7, 2, 2, 0, 0, 0, 0, false, '', 'second_try', '\x2238653162616535612d316465342d353064332d386562652d63626332383832336661383322', NULL);
INSERT INTO durable.entries VALUES (18, -4642423583211373290, '2026-12-20 03:23:14.331741+00', '2026-12-20 03:23:14.331765+00', 8, 3, 7, 2, 2, 0, NULL, false, '', 'sleep', NULL, '{"until":"2026-12-20T03:23:14.332741Z"}');
INSERT INTO durable.entries VALUES (18, -4642423583211373290, '2026-12-20 03:23:14.331741+00', '2026-12-20 03:23:14.332919+00', 9, 3, 7, 2, 0, 0, NULL, false, '', 'sleep', NULL, NULL);
INSERT INTO durable.entries VALUES (18, -6648545492533926523, '2026-12-20 03:23:14.333744+00', '2026-12-20 03:23:14.333832+00', 10, 4, 9, 5, 2, 0, NULL, false, '', 'wait_until', NULL, '{}');
INSERT INTO durable.entries VALUES (18, -6648545492533926523, '2026-12-20 03:23:14.333744+00', '2026-12-20 03:23:14.333888+00', 11, 4, 9, 5, 0, 0, 0, false, '', 'wait_until', '\x74727565', NULL);
INSERT INTO durable.entries VALUES (18, 8061062648410646887, '2026-12-20 03:23:14.334928+00', '2026-12-20 03:23:14.337522+00', 12, 5, 11, 8, 0, 0, 0, false, '', 'append', '\x7b224f6b223a6e756c6c7d', NULL);
INSERT INTO durable.entries VALUES (19, 7754228267246511677, '2026-12-20 03:23:14.342323+00', '2026-12-20 03:23:14.342417+00', 1, 1, 0, 0, 0, 0, 0, false, '', 'act', '\x226368696c6422', NULL);
INSERT INTO durable.entries VALUES (20, 7754228267246511677, '2026-12-20 03:23:14.345165+00', '2026-12-20 03:23:14.345414+00', 1, 1, 0, 0, 0, 0, 0, false, '', 'act', '\x226368696c6422', NULL);
INSERT INTO durable.entries VALUES (17, 6901459162633090851, '2026-12-20 03:23:14.341464+00', '2026-12-20 03:23:14.345511+00', 13, 6, 12, 6, 0, 0, NULL, false, '', 'child', NULL, '{"child":"pending.92c10a90edb7501e","reports":true}');
INSERT INTO durable.entries VALUES (18, 3369759738527220983, '2026-12-20 03:23:14.352681+00', '2026-12-20 03:23:14.352725+00', 14, 7, 13, 7, 2, 0, NULL, false, '', 'result', NULL, '{"child":"undoing.e18302ff34465565","reports":true}');
INSERT INTO durable.entries VALUES (18, 3369759738527220983, '2026-12-20 03:23:14.352681+00', '2026-12-20 03:23:14.359793+00', 15, 7, 13, 7, 0, 0, 0, false, '', 'result', '\x37', '{"child":"undoing.e18302ff34465565"}');
INSERT INTO durable.entries VALUES (18, -306821725749067390, '2026-12-20 03:23:14.36995+00', '2026-12-20 03:23:14.369951+00', 16, 0, 15, 10, 2, 0, NULL, false, 'compensate', 'compensate', NULL, NULL);
INSERT INTO durable.entries VALUES (11, -3028914620379229926, '2026-12-20 03:23:08.818931+00', '2026-12-20 03:23:08.818948+00', 3, 0, 2, 9, 2, 0, NULL, false, 'bulk', 'bulk', NULL, NULL);
INSERT INTO durable.entries VALUES (11, -4663886325515950295, '2026-12-20 03:23:08.818997+00', '2026-12-20 03:23:08.819048+00', 4, 1, 0, 0, 0, 0, 1, false, 'bulk', 'bulk', '\x03000102', '{"version":3,"input":{"size":3}}');
INSERT INTO durable.entries VALUES (11, 804694321760102943, '2026-12-20 03:23:08.819078+00', '2026-12-20 03:23:08.819094+00', 5, 2, 2, 0, 3, 0, NULL, false, '', 'second_try', NULL, '{"error":{"message":"busy","causes":[],"backtrace":null},"until":"2026-12-20T03:23:08.820094Z"}');
INSERT INTO durable.entries VALUES (11, 804694321760102943, '2026-12-20 03:23:08.82041+00', '2026-12-20 03:23:08.820463+00', 7, 2, 2, 0, 0, 0, 0, false, '', 'second_try', '\x2231656331393866322d373137612d353234612d626536662d65663739306264626365656122', NULL);
INSERT INTO durable.entries VALUES (11, -4642423583211373290, '2026-12-20 03:23:08.821517+00', '2026-12-20 03:23:08.824287+00', 9, 3, 7, 2, 0, 0, NULL, false, '', 'sleep', NULL, NULL);
INSERT INTO durable.entries VALUES (11, 8061062648410646887, '2026-12-20 03:23:08.825904+00', '2026-12-20 03:23:08.827556+00', 12, 5, 11, 8, 0, 0, 0, false, '', 'append', '\x7b224f6b223a6e756c6c7d', NULL);
INSERT INTO durable.entries VALUES (12, 7754228267246511677, '2026-12-20 03:23:08.829755+00', '2026-12-20 03:23:08.829814+00', 1, 1, 0, 0, 0, 0, 0, false, '', 'act', '\x226368696c6422', NULL);
INSERT INTO durable.entries VALUES (11, 3369759738527220983, '2026-12-20 03:23:08.830648+00', '2026-12-20 03:23:08.83717+00', 15, 7, 13, 7, 0, 0, 0, false, '', 'result', '\x37', '{"child":"paused.49dc3c2fa7835d49"}');
INSERT INTO durable.entries VALUES (13, 0, '2026-12-20 03:23:09.052662+00', '2026-12-20 03:23:09.052663+00', 1, 0, 0, 11, 0, 0, NULL, false, '', 'v2', NULL, NULL);
INSERT INTO durable.entries VALUES (13, -4280213728718118255, '2026-12-20 03:23:09.052667+00', '2026-12-20 03:23:09.052703+00', 2, 1, 0, 1, 0, 0, 0, false, '', 'random', '\x302e383134303638383638303833343435', NULL);
INSERT INTO durable.entries VALUES (13, -3028914620379229926, '2026-12-20 03:23:09.053529+00', '2026-12-20 03:23:09.054496+00', 6, 0, 2, 9, 0, 0, NULL, false, 'bulk', 'bulk', NULL, NULL);
INSERT INTO durable.entries VALUES (13, -4642423583211373290, '2026-12-20 03:23:09.055759+00', '2026-12-20 03:23:09.055769+00', 8, 3, 7, 2, 2, 0, NULL, false, '', 'sleep', NULL, '{"until":"2026-12-20T03:23:09.056759Z"}');
INSERT INTO durable.entries VALUES (13, -6648545492533926523, '2026-12-20 03:23:09.059066+00', '2026-12-20 03:23:09.059075+00', 10, 4, 9, 5, 2, 0, NULL, false, '', 'wait_until', NULL, '{}');
INSERT INTO durable.entries VALUES (13, -6648545492533926523, '2026-12-20 03:23:09.059066+00', '2026-12-20 03:23:09.059093+00', 11, 4, 9, 5, 0, 0, 0, false, '', 'wait_until', '\x74727565', NULL);
INSERT INTO durable.entries VALUES (13, 6901459162633090851, '2026-12-20 03:23:09.061831+00', '2026-12-20 03:23:09.063523+00', 13, 6, 12, 6, 0, 0, NULL, false, '', 'child', NULL, '{"child":"cancelled.cb63bbeaeeec5d18","reports":true}');
INSERT INTO durable.entries VALUES (13, 3369759738527220983, '2026-12-20 03:23:09.064305+00', '2026-12-20 03:23:09.064324+00', 14, 7, 13, 7, 2, 0, NULL, false, '', 'result', NULL, '{"child":"cancelled.cb63bbeaeeec5d18","reports":true}');
INSERT INTO durable.entries VALUES (13, 3369759738527220983, '2026-12-20 03:23:09.064305+00', '2026-12-20 03:23:09.067156+00', 15, 7, 13, 7, 0, 0, 0, false, '', 'result', '\x37', '{"child":"cancelled.cb63bbeaeeec5d18"}');
INSERT INTO durable.entries VALUES (15, 0, '2026-12-20 03:23:09.298759+00', '2026-12-20 03:23:09.298759+00', 1, 0, 0, 11, 0, 0, NULL, false, '', 'v2', NULL, NULL);
INSERT INTO durable.entries VALUES (15, -4280213728718118255, '2026-12-20 03:23:09.298764+00', '2026-12-20 03:23:09.298804+00', 2, 1, 0, 1, 0, 0, 0, false, '', 'random', '\x302e32393738393236303835373531363538', NULL);
INSERT INTO durable.entries VALUES (15, -3028914620379229926, '2026-12-20 03:23:09.300733+00', '2026-12-20 03:23:09.302725+00', 6, 0, 2, 9, 0, 0, NULL, false, 'bulk', 'bulk', NULL, NULL);
INSERT INTO durable.entries VALUES (15, -4642423583211373290, '2026-12-20 03:23:09.306486+00', '2026-12-20 03:23:09.306496+00', 8, 3, 7, 2, 2, 0, NULL, false, '', 'sleep', NULL, '{"until":"2026-12-20T03:23:09.307486Z"}');
INSERT INTO durable.entries VALUES (15, -6648545492533926523, '2026-12-20 03:23:09.309908+00', '2026-12-20 03:23:09.309916+00', 10, 4, 9, 5, 2, 0, NULL, false, '', 'wait_until', NULL, '{}');
INSERT INTO durable.entries VALUES (15, -6648545492533926523, '2026-12-20 03:23:09.309908+00', '2026-12-20 03:23:09.30994+00', 11, 4, 9, 5, 0, 0, 0, false, '', 'wait_until', '\x74727565', NULL);
INSERT INTO durable.entries VALUES (15, 6901459162633090851, '2026-12-20 03:23:09.312877+00', '2026-12-20 03:23:09.313958+00', 13, 6, 12, 6, 0, 0, NULL, false, '', 'child', NULL, '{"child":"timed out.131d59f489975148","reports":true}');
INSERT INTO durable.entries VALUES (15, 3369759738527220983, '2026-12-20 03:23:09.314968+00', '2026-12-20 03:23:09.314985+00', 14, 7, 13, 7, 2, 0, NULL, false, '', 'result', NULL, '{"child":"timed out.131d59f489975148","reports":true}');
INSERT INTO durable.entries VALUES (15, 1189087710093187157, '2026-12-20 03:23:09.321166+00', '2026-12-20 03:23:09.321184+00', 16, 8, 15, 3, 2, 0, NULL, false, '', 'number', NULL, '{}');
INSERT INTO durable.entries VALUES (17, 0, '2026-12-20 03:23:14.325001+00', '2026-12-20 03:23:14.325003+00', 1, 0, 0, 11, 0, 0, NULL, false, '', 'v2', NULL, NULL);
INSERT INTO durable.entries VALUES (17, -4280213728718118255, '2026-12-20 03:23:14.325008+00', '2026-12-20 03:23:14.325051+00', 2, 1, 0, 1, 0, 0, 0, false, '', 'random', '\x302e35303934363830383239383335373233', NULL);
INSERT INTO durable.entries VALUES (17, -3028914620379229926, '2026-12-20 03:23:14.327072+00', '2026-12-20 03:23:14.327087+00', 3, 0, 2, 9, 2, 0, NULL, false, 'bulk', 'bulk', NULL, NULL);
INSERT INTO durable.entries VALUES (17, -4663886325515950295, '2026-12-20 03:23:14.32712+00', '2026-12-20 03:23:14.327257+00', 4, 1, 0, 0, 0, 0, 1, false, 'bulk', 'bulk', '\x03000102', '{"version":3,"input":{"size":3}}');
INSERT INTO durable.entries VALUES (17, 804694321760102943, '2026-12-20 03:23:14.327283+00', '2026-12-20 03:23:14.327318+00', 5, 2, 2, 0, 3, 0, NULL, false, '', 'second_try', NULL, '{"error":{"message":"busy","causes":[],"backtrace":null},"until":"2026-12-20T03:23:14.328318Z"}');
INSERT INTO durable.entries VALUES (17, -3028914620379229926, '2026-12-20 03:23:14.327072+00', '2026-12-20 03:23:14.329687+00', 6, 0, 2, 9, 0, 0, NULL, false, 'bulk', 'bulk', NULL, NULL);
INSERT INTO durable.entries VALUES (17, 804694321760102943, '2026-12-20 03:23:14.329798+00', '2026-12-20 03:23:14.329996+00', 7, 2, 2, 0, 0, 0, 0, false, '', 'second_try', '\x2261353937343334392d316161352d356637632d613930662d32643862326239633838633922', NULL);
INSERT INTO durable.entries VALUES (17, -4642423583211373290, '2026-12-20 03:23:14.332234+00', '2026-12-20 03:23:14.33235+00', 8, 3, 7, 2, 2, 0, NULL, false, '', 'sleep', NULL, '{"until":"2026-12-20T03:23:14.333234Z"}');
INSERT INTO durable.entries VALUES (17, -4642423583211373290, '2026-12-20 03:23:14.332234+00', '2026-12-20 03:23:14.333379+00', 9, 3, 7, 2, 0, 0, NULL, false, '', 'sleep', NULL, NULL);
INSERT INTO durable.entries VALUES (17, -6648545492533926523, '2026-12-20 03:23:14.334324+00', '2026-12-20 03:23:14.334332+00', 10, 4, 9, 5, 2, 0, NULL, false, '', 'wait_until', NULL, '{}');
INSERT INTO durable.entries VALUES (17, -6648545492533926523, '2026-12-20 03:23:14.334324+00', '2026-12-20 03:23:14.334355+00', 11, 4, 9, 5, 0, 0, 0, false, '', 'wait_until', '\x74727565', NULL);
INSERT INTO durable.entries VALUES (17, 8061062648410646887, '2026-12-20 03:23:14.335543+00', '2026-12-20 03:23:14.339142+00', 12, 5, 11, 8, 0, 0, 0, false, '', 'append', '\x7b224f6b223a6e756c6c7d', NULL);
INSERT INTO durable.entries VALUES (18, 6901459162633090851, '2026-12-20 03:23:14.340183+00', '2026-12-20 03:23:14.342564+00', 13, 6, 12, 6, 0, 0, NULL, false, '', 'child', NULL, '{"child":"undoing.e18302ff34465565","reports":true}');
INSERT INTO durable.entries VALUES (17, 3369759738527220983, '2026-12-20 03:23:14.354845+00', '2026-12-20 03:23:14.354874+00', 14, 7, 13, 7, 2, 0, NULL, false, '', 'result', NULL, '{"child":"pending.92c10a90edb7501e","reports":true}');
INSERT INTO durable.entries VALUES (17, 3369759738527220983, '2026-12-20 03:23:14.354845+00', '2026-12-20 03:23:14.358882+00', 15, 7, 13, 7, 0, 0, 0, false, '', 'result', '\x37', '{"child":"pending.92c10a90edb7501e"}');


--
-- Data for Name: events; Type: TABLE DATA; Schema: durable; Owner: -
--



--
-- Data for Name: executors; Type: TABLE DATA; Schema: durable; Owner: -
--

INSERT INTO durable.executors VALUES (2, true, '2026-12-20 03:23:05.281028+00', '2026-12-20 03:23:13.844302+00', 30000000, 'local', '', '{child,everything,fragile,once}');


--
-- Data for Name: inbox; Type: TABLE DATA; Schema: durable; Owner: -
--

INSERT INTO durable.inbox VALUES (3, 1, '2026-12-20 03:23:08.28554+00', 2, NULL, 'success.8fcb6a93f0685a07', NULL, NULL, NULL);
INSERT INTO durable.inbox VALUES (5, 1, '2026-12-20 03:23:08.321398+00', 2, NULL, 'error.53990250783d54c7', NULL, NULL, NULL);
INSERT INTO durable.inbox VALUES (7, 1, '2026-12-20 03:23:08.347194+00', 2, NULL, 'message.801cc111fcca5b01', NULL, NULL, NULL);
INSERT INTO durable.inbox VALUES (9, 1, '2026-12-20 03:23:08.593572+00', 2, NULL, 'event.dca51d71e6915266', NULL, NULL, NULL);
INSERT INTO durable.inbox VALUES (11, 1, '2026-12-20 03:23:08.834576+00', 2, NULL, 'paused.49dc3c2fa7835d49', NULL, NULL, NULL);
INSERT INTO durable.inbox VALUES (13, 1, '2026-12-20 03:23:09.064999+00', 2, NULL, 'cancelled.cb63bbeaeeec5d18', NULL, NULL, NULL);
INSERT INTO durable.inbox VALUES (11, 2, '2026-12-20 03:23:09.292432+00', 0, 0, 'number', NULL, NULL, '\x31');
INSERT INTO durable.inbox VALUES (15, 1, '2026-12-20 03:23:09.317741+00', 2, NULL, 'timed out.131d59f489975148', NULL, NULL, NULL);
INSERT INTO durable.inbox VALUES (18, 1, '2026-12-20 03:23:14.352691+00', 2, NULL, 'undoing.e18302ff34465565', NULL, NULL, NULL);
INSERT INTO durable.inbox VALUES (17, 1, '2026-12-20 03:23:14.355617+00', 2, NULL, 'pending.92c10a90edb7501e', NULL, NULL, NULL);


--
-- Data for Name: incidents; Type: TABLE DATA; Schema: durable; Owner: -
--

INSERT INTO durable.incidents VALUES (1, 1, '2026-12-20 03:23:08.194793+00', 'PENDING', 'local', NULL);
INSERT INTO durable.incidents VALUES (2, 1, '2026-12-20 03:23:08.194793+00', 'PENDING', 'local', NULL);


--
-- Data for Name: migrations; Type: TABLE DATA; Schema: durable; Owner: -
--

INSERT INTO durable.migrations VALUES (1, '2026-12-20 03:23:05.10528+00');


--
-- Data for Name: pruned; Type: TABLE DATA; Schema: durable; Owner: -
--



--
-- Data for Name: pruner; Type: TABLE DATA; Schema: durable; Owner: -
--

INSERT INTO durable.pruner VALUES (true, NULL, NULL);


--
-- Data for Name: published; Type: TABLE DATA; Schema: durable; Owner: -
--

INSERT INTO durable.published VALUES (3, 1, '2026-12-20 03:23:08.268659+00', 0, 'log', 'd2c14a19-814c-5a2e-a9e0-b003d9ea7dfc', '\x227374617274656422');
INSERT INTO durable.published VALUES (5, 1, '2026-12-20 03:23:08.305197+00', 0, 'log', '63bfb029-3946-5c70-9899-2080f35dba23', '\x227374617274656422');
INSERT INTO durable.published VALUES (7, 1, '2026-12-20 03:23:08.342098+00', 0, 'log', '45a185d8-e575-534a-87cf-687e3fec3f16', '\x227374617274656422');
INSERT INTO durable.published VALUES (9, 1, '2026-12-20 03:23:08.588178+00', 0, 'log', 'abfb5392-1b5a-5e91-989a-3be5b3081747', '\x227374617274656422');
INSERT INTO durable.published VALUES (11, 1, '2026-12-20 03:23:08.826786+00', 0, 'log', '9f3c45f7-df05-501c-bc56-0879265f11a5', '\x227374617274656422');
INSERT INTO durable.published VALUES (13, 1, '2026-12-20 03:23:09.06037+00', 0, 'log', 'c3d0ecc9-defd-5698-bbf4-f9c7f223c99c', '\x227374617274656422');
INSERT INTO durable.published VALUES (15, 1, '2026-12-20 03:23:09.311539+00', 0, 'log', 'efd82bd4-094d-5fbc-b252-62c689b8935b', '\x227374617274656422');
INSERT INTO durable.published VALUES (18, 1, '2026-12-20 03:23:14.336112+00', 0, 'log', '3e54927a-45bb-57e5-9771-5b042a334cb3', '\x227374617274656422');
INSERT INTO durable.published VALUES (17, 1, '2026-12-20 03:23:14.336714+00', 0, 'log', 'd54d7a00-6cdf-5dfa-b771-f60e88eea49a', '\x227374617274656422');


--
-- Data for Name: queue_starts; Type: TABLE DATA; Schema: durable; Owner: -
--



--
-- Data for Name: queues; Type: TABLE DATA; Schema: durable; Owner: -
--

INSERT INTO durable.queues VALUES ('mail', 2, NULL, NULL, NULL, false);


--
-- Data for Name: runs; Type: TABLE DATA; Schema: durable; Owner: -
--

INSERT INTO durable.runs VALUES (1, 3, '2026-12-20 03:23:05.214547+00', 0, '2026-12-20 03:23:05.214547+00', '2026-12-20 03:23:08.213855+00', NULL, NULL, NULL, NULL, NULL, NULL, NULL, NULL, 0, 1, 0, 0, 0, 0, NULL, false, false, false, false, 'crashed', 'fragile', 'CRASHED', '', '', '', 'local', NULL, NULL, NULL, NULL, NULL, '{"error":{"message":"its executor died, and it is not resumable","causes":[],"backtrace":null},"returned":false,"with_parent":false,"step":null,"token":null,"attempts":0,"failed_compensations":[]}', NULL, NULL, '\x7b7d', NULL, DEFAULT);
INSERT INTO durable.runs VALUES (2, 3, '2026-12-20 03:23:05.231565+00', 0, '2026-12-20 03:23:05.231565+00', '2026-12-20 03:23:08.213855+00', NULL, NULL, NULL, NULL, NULL, NULL, NULL, NULL, 0, 1, 0, 0, 0, 0, NULL, false, false, false, false, 'exceeded', 'once', 'MAX_RECOVERY_ATTEMPTS_EXCEEDED', '', '', '', 'local', NULL, NULL, NULL, NULL, NULL, '{"error":{"message":"its executor died again after the max_recovery_attempts of 0","causes":[],"backtrace":null},"returned":false,"with_parent":false,"step":null,"token":null,"attempts":0,"failed_compensations":[]}', NULL, NULL, '\x7b7d', NULL, DEFAULT);
INSERT INTO durable.runs VALUES (4, 2, '2026-12-20 03:23:08.275393+00', 0, '2026-12-20 03:23:08.275393+00', '2026-12-20 03:23:08.28554+00', NULL, NULL, NULL, NULL, 3, NULL, NULL, NULL, 0, 0, 0, 1, 0, 0, 0, false, false, false, false, 'success.8fcb6a93f0685a07', 'child', 'SUCCESS', '', '', '', 'local', NULL, NULL, NULL, NULL, '{"by":"parent","id":"success"}', NULL, NULL, NULL, '\x7b7d', '\x37', DEFAULT);
INSERT INTO durable.runs VALUES (3, 2, '2026-12-20 03:23:08.248392+00', 1, '2026-12-20 03:23:08.248392+00', '2026-12-20 03:23:08.293341+00', NULL, NULL, NULL, NULL, NULL, NULL, NULL, NULL, 0, 0, 0, 0, 0, 2, 1, false, false, true, false, 'success', 'everything', 'SUCCESS', '', '', '', 'local', NULL, NULL, NULL, NULL, NULL, NULL, NULL, NULL, '\x0400000000000000677269640100070000000000000001010203c3a90004000000000000006c617374000006000000000000002266696e6522', '\x01010203c3a9000300010207', DEFAULT);
INSERT INTO durable.runs VALUES (6, 2, '2026-12-20 03:23:08.30983+00', 0, '2026-12-20 03:23:08.30983+00', '2026-12-20 03:23:08.321398+00', NULL, NULL, NULL, NULL, 5, NULL, NULL, NULL, 0, 0, 0, 1, 0, 0, 0, false, false, false, false, 'error.53990250783d54c7', 'child', 'SUCCESS', '', '', '', 'local', NULL, NULL, NULL, NULL, '{"by":"parent","id":"error"}', NULL, NULL, NULL, '\x7b7d', '\x37', DEFAULT);
INSERT INTO durable.runs VALUES (5, 2, '2026-12-20 03:23:08.294573+00', 1, '2026-12-20 03:23:08.294573+00', '2026-12-20 03:23:08.330421+00', NULL, NULL, NULL, NULL, NULL, NULL, NULL, NULL, 0, 0, 0, 0, 0, 2, NULL, false, false, true, false, 'error', 'everything', 'ERROR', '', '', '', 'local', NULL, NULL, NULL, NULL, NULL, '{"error":{"message":"broken broke","causes":[],"backtrace":null},"returned":true,"with_parent":false,"step":"act","token":7710892468331818222,"attempts":1,"failed_compensations":[]}', NULL, NULL, '\x0400000000000000677269640100070000000000000001010203c3a90004000000000000006c617374000008000000000000002262726f6b656e22', NULL, DEFAULT);
INSERT INTO durable.runs VALUES (8, 2, '2026-12-20 03:23:08.344198+00', 0, '2026-12-20 03:23:08.344198+00', '2026-12-20 03:23:08.347194+00', NULL, NULL, NULL, NULL, 7, NULL, NULL, NULL, 0, 0, 0, 1, 0, 0, 0, false, false, false, false, 'message.801cc111fcca5b01', 'child', 'SUCCESS', '', '', '', 'local', NULL, NULL, NULL, NULL, '{"by":"parent","id":"message"}', NULL, NULL, NULL, '\x7b7d', '\x37', DEFAULT);
INSERT INTO durable.runs VALUES (11, 3, '2026-12-20 03:23:08.816204+00', 2, '2026-12-20 03:23:08.816204+00', NULL, NULL, NULL, NULL, NULL, NULL, NULL, 836, NULL, 0, 0, 0, 0, 0, 2, NULL, false, false, true, false, 'paused', 'everything', 'PAUSED', '', '', '', 'local', NULL, NULL, 'paused on request', NULL, NULL, NULL, '[{"for":"message","topic":"number","until":null}]', NULL, '\x0400000000000000677269640100070000000000000001010203c3a90004000000000000006c61737400000900000000000000226d65737361676522', NULL, DEFAULT);
INSERT INTO durable.runs VALUES (7, 2, '2026-12-20 03:23:08.331861+00', 1, '2026-12-20 03:23:08.331861+00', NULL, NULL, NULL, NULL, NULL, NULL, NULL, 796, NULL, 0, 0, 0, 0, 0, 2, NULL, true, false, true, false, 'message', 'everything', 'SUSPENDED', '', '', '', 'local', NULL, NULL, NULL, NULL, NULL, NULL, '[{"for":"message","topic":"number","until":null}]', NULL, '\x0400000000000000677269640100070000000000000001010203c3a90004000000000000006c61737400000900000000000000226d65737361676522', NULL, DEFAULT);
INSERT INTO durable.runs VALUES (10, 2, '2026-12-20 03:23:08.590865+00', 0, '2026-12-20 03:23:08.590865+00', '2026-12-20 03:23:08.593572+00', NULL, NULL, NULL, NULL, 9, NULL, NULL, NULL, 0, 0, 0, 1, 0, 0, 0, false, false, false, false, 'event.dca51d71e6915266', 'child', 'SUCCESS', '', '', '', 'local', NULL, NULL, NULL, NULL, '{"by":"parent","id":"event"}', NULL, NULL, NULL, '\x7b7d', '\x37', DEFAULT);
INSERT INTO durable.runs VALUES (9, 2, '2026-12-20 03:23:08.575944+00', 1, '2026-12-20 03:23:08.575944+00', NULL, NULL, NULL, NULL, NULL, NULL, NULL, 816, NULL, 0, 0, 0, 0, 0, 2, NULL, true, false, true, false, 'event', 'everything', 'SUSPENDED', '', '', '', 'local', NULL, NULL, NULL, NULL, NULL, NULL, '[{"for":"event","name":"number","key":"key","until":null}]', NULL, '\x0400000000000000677269640100070000000000000001010203c3a90004000000000000006c61737400000700000000000000226576656e7422', NULL, DEFAULT);
INSERT INTO durable.runs VALUES (12, 2, '2026-12-20 03:23:08.829062+00', 0, '2026-12-20 03:23:08.829062+00', '2026-12-20 03:23:08.834576+00', NULL, NULL, NULL, NULL, 11, NULL, NULL, NULL, 0, 0, 0, 1, 0, 0, 0, false, false, false, false, 'paused.49dc3c2fa7835d49', 'child', 'SUCCESS', '', '', '', 'local', NULL, NULL, NULL, NULL, '{"by":"parent","id":"paused"}', NULL, NULL, NULL, '\x7b7d', '\x37', DEFAULT);
INSERT INTO durable.runs VALUES (14, 2, '2026-12-20 03:23:09.062486+00', 0, '2026-12-20 03:23:09.062486+00', '2026-12-20 03:23:09.064999+00', NULL, NULL, NULL, NULL, 13, NULL, NULL, NULL, 0, 0, 0, 1, 0, 0, 0, false, false, false, false, 'cancelled.cb63bbeaeeec5d18', 'child', 'SUCCESS', '', '', '', 'local', NULL, NULL, NULL, NULL, '{"by":"parent","id":"cancelled"}', NULL, NULL, NULL, '\x7b7d', '\x37', DEFAULT);
INSERT INTO durable.runs VALUES (15, 5, '2026-12-20 03:23:09.297199+00', 1, '2026-12-20 03:23:09.297199+00', '2026-12-20 03:23:14.312791+00', NULL, 5000000, '2026-12-20 03:23:14.297199+00', NULL, NULL, NULL, 891, NULL, 0, 0, 0, 0, 0, 2, NULL, false, false, true, false, 'timed out', 'everything', 'TIMED_OUT', '', '', '', 'local', NULL, NULL, NULL, NULL, NULL, '{"error":{"message":"it passed its deadline","causes":[],"backtrace":null},"returned":false,"with_parent":false,"step":null,"token":null,"attempts":0,"failed_compensations":[]}', NULL, NULL, '\x0400000000000000677269640100070000000000000001010203c3a90004000000000000006c61737400000900000000000000226d65737361676522', NULL, DEFAULT);
INSERT INTO durable.runs VALUES (13, 5, '2026-12-20 03:23:09.051818+00', 1, '2026-12-20 03:23:09.051818+00', '2026-12-20 03:23:09.305285+00', NULL, NULL, NULL, NULL, NULL, NULL, 863, NULL, 0, 0, 0, 0, 0, 2, NULL, false, false, true, false, 'cancelled', 'everything', 'CANCELLED', '', '', '', 'local', NULL, NULL, NULL, NULL, NULL, '{"error":{"message":"cancelled on request","causes":[],"backtrace":null},"returned":false,"with_parent":false,"step":null,"token":null,"attempts":0,"failed_compensations":[]}', NULL, NULL, '\x0400000000000000677269640100070000000000000001010203c3a90004000000000000006c61737400000900000000000000226d65737361676522', NULL, DEFAULT);
INSERT INTO durable.runs VALUES (16, 2, '2026-12-20 03:23:09.313242+00', 0, '2026-12-20 03:23:09.313242+00', '2026-12-20 03:23:09.317741+00', NULL, NULL, NULL, NULL, 15, NULL, NULL, NULL, 0, 0, 0, 1, 0, 0, 0, false, false, false, false, 'timed out.131d59f489975148', 'child', 'SUCCESS', '', '', '', 'local', NULL, NULL, NULL, NULL, '{"by":"parent","id":"timed out"}', NULL, NULL, NULL, '\x7b7d', '\x37', DEFAULT);
INSERT INTO durable.runs VALUES (19, 2, '2026-12-20 03:23:14.340695+00', 0, '2026-12-20 03:23:14.340695+00', '2026-12-20 03:23:14.352691+00', NULL, NULL, NULL, NULL, 18, NULL, NULL, NULL, 0, 0, 0, 1, 0, 0, 0, false, false, false, false, 'undoing.e18302ff34465565', 'child', 'SUCCESS', '', '', '', 'local', NULL, NULL, NULL, NULL, '{"by":"parent","id":"undoing"}', NULL, NULL, NULL, '\x7b7d', '\x37', DEFAULT);
INSERT INTO durable.runs VALUES (21, 0, '2026-12-20 03:23:14.440083+00', 0, NULL, NULL, NULL, NULL, NULL, NULL, NULL, NULL, 930, NULL, 0, 0, 0, 0, 0, 2, NULL, false, false, false, false, 'enqueued', 'everything', 'ENQUEUED', 'mail', '', NULL, NULL, NULL, NULL, NULL, NULL, NULL, NULL, NULL, NULL, '\x0400000000000000677269640100070000000000000001010203c3a90004000000000000006c617374000006000000000000002266696e6522', NULL, DEFAULT);
INSERT INTO durable.runs VALUES (20, 2, '2026-12-20 03:23:14.342037+00', 0, '2026-12-20 03:23:14.342037+00', '2026-12-20 03:23:14.355617+00', NULL, NULL, NULL, NULL, 17, NULL, NULL, NULL, 0, 0, 0, 1, 0, 0, 0, false, false, false, false, 'pending.92c10a90edb7501e', 'child', 'SUCCESS', '', 'acme', '', 'local', NULL, NULL, NULL, NULL, '{"by":"parent","id":"pending"}', NULL, NULL, NULL, '\x7b7d', '\x37', DEFAULT);
INSERT INTO durable.runs VALUES (17, 1, '2026-12-20 03:23:14.316034+00', 1, '2026-12-20 03:23:14.323074+00', NULL, NULL, NULL, NULL, NULL, NULL, NULL, 896, 2, 0, 0, 0, 0, 1, 2, NULL, false, false, true, false, 'pending', 'everything', 'PENDING', 'mail', 'acme', '', 'local', NULL, NULL, NULL, NULL, NULL, NULL, NULL, NULL, '\x0400000000000000677269640100070000000000000001010203c3a90004000000000000006c617374000006000000000000002268656c6422', NULL, DEFAULT);
INSERT INTO durable.runs VALUES (18, 3, '2026-12-20 03:23:14.322087+00', 1, '2026-12-20 03:23:14.322087+00', NULL, NULL, NULL, NULL, NULL, NULL, NULL, 927, 2, 0, 0, 0, 0, 0, 2, NULL, false, false, true, false, 'undoing', 'everything', 'PENDING', '', '', '', 'local', 'ERROR', NULL, NULL, NULL, NULL, '{"error":{"message":"given up","causes":[],"backtrace":null},"returned":true,"with_parent":false,"step":null,"token":null,"attempts":0,"failed_compensations":[]}', NULL, NULL, '\x0400000000000000677269640100070000000000000001010203c3a90004000000000000006c6173740000060000000000000022756e646f22', NULL, DEFAULT);
INSERT INTO durable.runs VALUES (22, 0, '2026-12-20 03:23:14.473948+00', 0, NULL, NULL, NULL, NULL, NULL, NULL, NULL, 5, 933, NULL, 0, 0, 0, 0, 0, 2, NULL, false, false, false, false, 'rerun', 'everything', 'ENQUEUED', '', '', NULL, NULL, NULL, NULL, NULL, NULL, '{"by":"rerun","id":"error"}', NULL, NULL, '{"reuse":{"failed":[7710892468331818222],"dirty":[],"new_input":false,"compensated":false},"pins":[{"step":{"name":"act","branch":null,"occurrence":null},"value":{"codec":"json","value":"pinned"}}],"destination":null}', '\x0400000000000000677269640100070000000000000001010203c3a90004000000000000006c617374000008000000000000002262726f6b656e22', NULL, DEFAULT);


--
-- Data for Name: schedules; Type: TABLE DATA; Schema: durable; Owner: -
--



--
-- Data for Name: subscriptions; Type: TABLE DATA; Schema: durable; Owner: -
--

INSERT INTO durable.subscriptions VALUES (9, 'numberkey');


--
-- Name: events_seq_seq; Type: SEQUENCE SET; Schema: durable; Owner: -
--

SELECT pg_catalog.setval('durable.events_seq_seq', 1, false);


--
-- Name: executors_incarnation_seq; Type: SEQUENCE SET; Schema: durable; Owner: -
--

SELECT pg_catalog.setval('durable.executors_incarnation_seq', 2, true);


--
-- Name: runs_key_seq; Type: SEQUENCE SET; Schema: durable; Owner: -
--

SELECT pg_catalog.setval('durable.runs_key_seq', 22, true);


--
-- Name: entries entries_pkey; Type: CONSTRAINT; Schema: durable; Owner: -
--

ALTER TABLE ONLY durable.entries
    ADD CONSTRAINT entries_pkey PRIMARY KEY (run_key, seq);


--
-- Name: events events_pkey; Type: CONSTRAINT; Schema: durable; Owner: -
--

ALTER TABLE ONLY durable.events
    ADD CONSTRAINT events_pkey PRIMARY KEY (topic, seq);


--
-- Name: executors executors_pkey; Type: CONSTRAINT; Schema: durable; Owner: -
--

ALTER TABLE ONLY durable.executors
    ADD CONSTRAINT executors_pkey PRIMARY KEY (incarnation);


--
-- Name: inbox inbox_pkey; Type: CONSTRAINT; Schema: durable; Owner: -
--

ALTER TABLE ONLY durable.inbox
    ADD CONSTRAINT inbox_pkey PRIMARY KEY (run_key, seq);


--
-- Name: incidents incidents_pkey; Type: CONSTRAINT; Schema: durable; Owner: -
--

ALTER TABLE ONLY durable.incidents
    ADD CONSTRAINT incidents_pkey PRIMARY KEY (run_key, epoch);


--
-- Name: migrations migrations_pkey; Type: CONSTRAINT; Schema: durable; Owner: -
--

ALTER TABLE ONLY durable.migrations
    ADD CONSTRAINT migrations_pkey PRIMARY KEY (version);


--
-- Name: pruned pruned_pkey; Type: CONSTRAINT; Schema: durable; Owner: -
--

ALTER TABLE ONLY durable.pruned
    ADD CONSTRAINT pruned_pkey PRIMARY KEY (run_key);


--
-- Name: pruner pruner_pkey; Type: CONSTRAINT; Schema: durable; Owner: -
--

ALTER TABLE ONLY durable.pruner
    ADD CONSTRAINT pruner_pkey PRIMARY KEY (single);


--
-- Name: published published_pkey; Type: CONSTRAINT; Schema: durable; Owner: -
--

ALTER TABLE ONLY durable.published
    ADD CONSTRAINT published_pkey PRIMARY KEY (run_key, name, "position");


--
-- Name: queues queues_pkey; Type: CONSTRAINT; Schema: durable; Owner: -
--

ALTER TABLE ONLY durable.queues
    ADD CONSTRAINT queues_pkey PRIMARY KEY (name);


--
-- Name: runs runs_id_key; Type: CONSTRAINT; Schema: durable; Owner: -
--

ALTER TABLE ONLY durable.runs
    ADD CONSTRAINT runs_id_key UNIQUE (id);


--
-- Name: runs runs_pkey; Type: CONSTRAINT; Schema: durable; Owner: -
--

ALTER TABLE ONLY durable.runs
    ADD CONSTRAINT runs_pkey PRIMARY KEY (key);


--
-- Name: schedules schedules_pkey; Type: CONSTRAINT; Schema: durable; Owner: -
--

ALTER TABLE ONLY durable.schedules
    ADD CONSTRAINT schedules_pkey PRIMARY KEY (name);


--
-- Name: subscriptions subscriptions_pkey; Type: CONSTRAINT; Schema: durable; Owner: -
--

ALTER TABLE ONLY durable.subscriptions
    ADD CONSTRAINT subscriptions_pkey PRIMARY KEY (topic, run_key);


--
-- Name: entries_awaited; Type: INDEX; Schema: durable; Owner: -
--

CREATE INDEX entries_awaited ON durable.entries USING btree (durable.awaited(detail) COLLATE "C") WHERE (kind = ANY (ARRAY[6, 7]));


--
-- Name: events_age; Type: INDEX; Schema: durable; Owner: -
--

CREATE INDEX events_age ON durable.events USING btree (emitted_at);


--
-- Name: events_once; Type: INDEX; Schema: durable; Owner: -
--

CREATE UNIQUE INDEX events_once ON durable.events USING btree (topic, idempotency_key) WHERE (idempotency_key IS NOT NULL);


--
-- Name: inbox_keys; Type: INDEX; Schema: durable; Owner: -
--

CREATE INDEX inbox_keys ON durable.inbox USING btree (sent_at) WHERE (kind = 3);


--
-- Name: inbox_once; Type: INDEX; Schema: durable; Owner: -
--

CREATE UNIQUE INDEX inbox_once ON durable.inbox USING btree (run_key, idempotency_key) WHERE (idempotency_key IS NOT NULL);


--
-- Name: published_once; Type: INDEX; Schema: durable; Owner: -
--

CREATE UNIQUE INDEX published_once ON durable.published USING btree (run_key, idempotency_key) WHERE (idempotency_key IS NOT NULL);


--
-- Name: queue_starts_recent; Type: INDEX; Schema: durable; Owner: -
--

CREATE INDEX queue_starts_recent ON durable.queue_starts USING btree (queue, at);


--
-- Name: runs_changed; Type: INDEX; Schema: durable; Owner: -
--

CREATE INDEX runs_changed ON durable.runs USING btree (changed) WHERE ((lane IS NOT NULL) OR (slot > 0));


--
-- Name: runs_created; Type: INDEX; Schema: durable; Owner: -
--

CREATE INDEX runs_created ON durable.runs USING btree (created_at);


--
-- Name: runs_dedupe; Type: INDEX; Schema: durable; Owner: -
--

CREATE UNIQUE INDEX runs_dedupe ON durable.runs USING btree (dedupe_key, workflow) WHERE (dedupe_key IS NOT NULL);


--
-- Name: runs_expiry; Type: INDEX; Schema: durable; Owner: -
--

CREATE INDEX runs_expiry ON durable.runs USING btree (expires_at) WHERE (expires_at IS NOT NULL);


--
-- Name: runs_lane; Type: INDEX; Schema: durable; Owner: -
--

CREATE INDEX runs_lane ON durable.runs USING btree (lane, ((key + 0))) WHERE (lane IS NOT NULL);


--
-- Name: runs_owner; Type: INDEX; Schema: durable; Owner: -
--

CREATE INDEX runs_owner ON durable.runs USING btree (owner) WHERE (owner IS NOT NULL);


--
-- Name: runs_parent; Type: INDEX; Schema: durable; Owner: -
--

CREATE INDEX runs_parent ON durable.runs USING btree (parent_key, ((key + 0))) WHERE (parent_key IS NOT NULL);


--
-- Name: runs_queue; Type: INDEX; Schema: durable; Owner: -
--

CREATE INDEX runs_queue ON durable.runs USING btree (queue, ((key + 0))) WHERE (queue <> ''::text);


--
-- Name: runs_source; Type: INDEX; Schema: durable; Owner: -
--

CREATE INDEX runs_source ON durable.runs USING btree (source_key) WHERE (source_key IS NOT NULL);


--
-- Name: runs_status; Type: INDEX; Schema: durable; Owner: -
--

CREATE INDEX runs_status ON durable.runs USING btree (status, ((key + 0)));


--
-- Name: runs_tenant; Type: INDEX; Schema: durable; Owner: -
--

CREATE INDEX runs_tenant ON durable.runs USING btree (tenant, ((key + 0))) WHERE (tenant <> ''::text);


--
-- Name: runs_wake; Type: INDEX; Schema: durable; Owner: -
--

CREATE INDEX runs_wake ON durable.runs USING btree (wake_at) WHERE (wake_at IS NOT NULL);


--
-- Name: runs_workflow; Type: INDEX; Schema: durable; Owner: -
--

CREATE INDEX runs_workflow ON durable.runs USING btree (workflow, ((key + 0)));


--
-- Name: schedules_next; Type: INDEX; Schema: durable; Owner: -
--

CREATE INDEX schedules_next ON durable.schedules USING btree (next_at);


--
-- Name: subscriptions_run; Type: INDEX; Schema: durable; Owner: -
--

CREATE INDEX subscriptions_run ON durable.subscriptions USING btree (run_key);


--
-- PostgreSQL database dump complete
--


