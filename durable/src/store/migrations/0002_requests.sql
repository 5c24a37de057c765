-- Requests, which are letters whose senders wait for a reply; and callbacks, whose answers are requests.

create table {s}.requests (
    run         bigint not null,
    -- Its number in the run's inbox.
    letter      bigint not null,
    -- A digest of the run's id, the topic and the key, by which hints name it.
    tag         bigint not null,
    asked_at    timestamptz not null default {s}.now(),
    answered_at timestamptz,
    codec       smallint,
    -- Why there is no reply: see Refusal. A reply may still replace it.
    refusal     smallint,
    -- Somebody may repeat it, so it outlasts a continue_as_new.
    repeatable  boolean not null,
    topic       text collate "C" not null,
    key         text collate "C" not null,
    -- The runs that wait for its reply.
    askers      bigint[] not null default '{}',
    why         text,
    reply       bytea,
    primary key (run, letter),
    unique (run, topic, key)
);
create index requests_age on {s}.requests (asked_at);

-- Adds a request to a run's inbox, unless the run has had one with this topic and key. Returns null if the run has ended,
-- and otherwise whether the request is new. Its callers have fixed the search_path.
create function {s}.ask(of_run bigint, row_kind smallint, row_topic text, row_codec smallint, body bytea, once text,
                        row_tag bigint, is_repeatable boolean, asker bigint, is_marked boolean)
returns boolean language plpgsql as $$
declare
    known record;
    r record;
    last bigint;
begin
    select letter, refusal into known from {s}.requests where run = of_run and topic = row_topic and key = once;
    -- One that did not decode has had no effect, so its key is free.
    if not found or known.refusal = {Refusal::Undecodable} then
        if is_marked then
            -- What reserve comes to for a run that has a mailbox, with the same locks in the same order.
            update {s}.mailboxes set latest = latest + 1
            where run = of_run and exists (select from {s}.runs where key = of_run and format2_epoch is not null for key share)
            returning latest - 1 into last;
        else
            update {s}.runs set asked = true where key = of_run and asked is null and finished_at is null;
        end if;
        last := coalesce(last, {s}.reserve(of_run, 1, true));
        -- With the mailbox locked, either this sees the run's end or leave_unanswered sees this.
        select finished_at, owner, listening into r from {s}.runs where key = of_run;
        if last is null or r.finished_at is not null then
            return null;
        elsif r.listening then
            perform {s}.wake(of_run);
        end if;
        if known.letter is not null then
            delete from {s}.requests where run = of_run and letter = known.letter;
        end if;
        insert into {s}.requests (run, letter, tag, repeatable, topic, key, askers)
        values (of_run, last + 1, row_tag, is_repeatable, row_topic, once, array_remove(array[asker], null))
        on conflict do nothing;
        if found then
            insert into {s}.inbox (run_key, seq, kind, topic, codec, payload, asked)
            values (of_run, last + 1, row_kind, row_topic, row_codec, body, true);
            perform pg_notify({channel}, case when r.owner is null then 'w,m' else 'm' end || of_run);
            return true;
        end if;
    end if;
    if asker is not null then
        perform from {s}.mailboxes where run = of_run for update;
        update {s}.requests set askers = askers || asker
        where run = of_run and topic = row_topic and key = once and asker <> all (askers);
    end if;
    return false;
end $$;

-- The same by the run's id, unless it is of another workflow than `of_workflow`. No row means that there is no such run.
create function {s}.ask_run(run_id text, row_topic text, row_codec smallint, body bytea, once text, of_workflow text,
                            row_tag bigint, is_repeatable boolean, asker bigint)
returns table (key bigint, workflow text, has_owner boolean, is_new boolean) language plpgsql
set search_path = pg_catalog set enable_seqscan = off set jit = off set lock_timeout = 100 as $$
declare
    is_marked boolean;
begin
    if current_setting('transaction_isolation') <> 'read committed' then
        raise invalid_transaction_state using message = 'a request needs a read-committed transaction';
    end if;
    select r.key, r.workflow, r.owner is not null, r.asked into key, workflow, has_owner, is_marked
    from {s}.runs r where r.id = run_id;
    if found then
        if coalesce(workflow = of_workflow, true) then
            is_new := {s}.ask(key, {InboxKind::Message}::smallint, row_topic, row_codec, body, once, row_tag, is_repeatable,
                              asker, is_marked);
        end if;
        return next;
    end if;
end $$;

-- A request with its run. It is settled once it has an answer or the run has ended.
create function {s}.request(run_id text, of_topic text, once text)
returns table (settled_at timestamptz, codec smallint, reply bytea, refusal smallint, why text, key bigint, id text,
               workflow text, status text, output_codec smallint, output bytea, failure text)
language plpgsql stable set search_path = pg_catalog set enable_seqscan = off set jit = off
set plan_cache_mode = force_generic_plan as $$
#variable_conflict use_column
begin
    return query
    select coalesce(q.answered_at, r.finished_at), q.codec, q.reply, q.refusal, q.why, r.key, r.id::text, r.workflow::text,
           r.status::text, null::smallint, null::bytea, r.failure
    from {s}.runs r, lateral (select * from {s}.requests where run = r.key and topic = of_topic and key = once offset 0) q
    where r.id = run_id;
end $$;

-- Has those who wait for a request look at it. Its callers have fixed the search_path.
create function {s}.tell_askers(tag bigint, askers bigint[]) returns void language plpgsql as $$
declare
    asker bigint;
begin
    perform pg_notify({channel}, 'r' || tag);
    foreach asker in array askers loop
        perform {s}.deliver(asker, {InboxKind::Reply}::smallint, tag::text, null, null, null),
                pg_notify({channel}, 'w,m' || asker);
    end loop;
end $$;

-- The first reply stands.
create function {s}.reply(of_run bigint, to_letter bigint, row_codec smallint, body bytea) returns void language plpgsql
set search_path = pg_catalog set enable_seqscan = off as $$
declare
    q record;
begin
    update {s}.requests set answered_at = {s}.now(), codec = row_codec, reply = body, refusal = null, why = null
    where run = of_run and letter = to_letter and reply is null returning tag, askers into q;
    if found then
        perform {s}.tell_askers(q.tag, q.askers);
    end if;
end $$;

-- Says that these letters get no reply, as far as they have none. With `withdraw`, they also leave the inbox.
create function {s}.refuse(of_run bigint, letters bigint[], code integer, cause text, withdraw boolean) returns void
language plpgsql set search_path = pg_catalog set enable_seqscan = off as $$
declare
    q record;
begin
    for q in update {s}.requests set answered_at = {s}.now(), refusal = code, why = cause
             where run = of_run and letter = any (letters) and answered_at is null returning letter, tag, askers
    loop
        delete from {s}.inbox where withdraw and run_key = of_run and seq = q.letter;
        perform {s}.tell_askers(q.tag, q.askers);
    end loop;
end $$;

-- For a run that is ending. Nothing is stored, since a retry may yet reply.
create function {s}.leave_unanswered(of_run bigint) returns boolean language plpgsql
set search_path = pg_catalog set enable_seqscan = off as $$
begin
    perform from {s}.mailboxes where run = of_run for update;
    perform {s}.tell_askers(tag, askers) from {s}.requests where run = of_run and answered_at is null;
    return true;
end $$;

-- Whether one of these runs is still going, or could be retried.
create function {s}.any_may_ask(askers bigint[]) returns boolean language plpgsql stable
set search_path = pg_catalog set enable_seqscan = off as $$
begin
    return askers <> '{}' and exists (select from {s}.runs where key = any (askers) and status || '' <> 'SUCCESS');
end $$;

-- Whether a run that has not ended may have yet to read one of this run's replies.
create function {s}.owes_replies(of_run bigint) returns boolean language plpgsql stable
set search_path = pg_catalog set enable_seqscan = off as $$
begin
    return exists (select from {s}.requests q where run = of_run and askers <> '{}'
                   and exists (select from {s}.runs where key = any (q.askers) and finished_at is null offset 0));
end $$;

-- Tokens are not stored here, only their digests. A re-run that reuses a token has a row of its own.
create table {s}.callbacks (
    run         bigint not null,
    until       timestamptz,
    is_open     boolean not null default true,
    is_answered boolean not null default false,
    digest      text collate "C" not null,
    primary key (digest, run)
);
create index callbacks_run on {s}.callbacks (run);

-- `change` is a CallbackChange.
create function {s}.change_callback(of_run bigint, of_digest text, change integer, new_until timestamptz) returns void
language plpgsql set search_path = pg_catalog set enable_seqscan = off as $$
declare
    unjudged bigint[];
begin
    if change = {CallbackChange::Open} then
        insert into {s}.callbacks (run, digest, until) values (of_run, of_digest, new_until)
        on conflict (digest, run) do update set until = new_until, is_open = true;
        return;
    end if;
    update {s}.callbacks set is_open = false, is_answered = is_answered or change = {CallbackChange::Accept}
    where digest = of_digest and run = of_run and is_open;
    if found then
        unjudged := array(select letter from {s}.requests where run = of_run and topic = of_digest and answered_at is null);
        if change = {CallbackChange::Accept} then
            perform {s}.reply(of_run, letter, 0::smallint, 'null') from unnest(unjudged) letter;
        else
            perform {s}.refuse(of_run, unjudged, {Refusal::Dropped}, null, true);
        end if;
    end if;
end $$;

-- Offers an answer to a callback. Only the run knows what shape that must have, so up to `most` wait for its verdict.
-- No row means that no wait has this token.
create function {s}.answer_callback(of_digest text, row_codec smallint, body bytea, once text, row_tag bigint, most integer)
returns table (run_key bigint, run_id text, is_repeat boolean, is_crowded boolean, is_attended boolean)
language plpgsql set search_path = pg_catalog set enable_seqscan = off as $$
begin
    select r.key, r.id, c.is_answered, false, r.status <> 'PAUSED' and exists (select from {s}.executors)
    into run_key, run_id, is_repeat, is_crowded, is_attended
    from {s}.callbacks c, lateral (select * from {s}.runs where key = c.run offset 0) r
    where c.digest = of_digest
      and (c.is_answered or c.is_open and r.finished_at is null and coalesce(c.until >= {s}.now(), true))
    order by c.is_answered, c.run limit 1;
    if not found then
        return;
    elsif not is_repeat then
        delete from {s}.requests where run = run_key and topic = of_digest and refusal is not null
                                   and (key = once or answered_at < {s}.now() - interval '1 minute');
        is_crowded := (select count(*) from {s}.requests
                       where run = run_key and topic = of_digest and answered_at is null and key <> once) >= most;
        if not is_crowded then
            if {s}.ask(run_key, {InboxKind::Callback}::smallint, of_digest, row_codec, body, once, row_tag, false, null, false) is null then
                return;
            end if;
        end if;
    end if;
    return next;
end $$;
