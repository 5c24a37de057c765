-- Mail changes a run's row only to wake it.

-- The number of a run's latest inbox row. Senders take turns on this row, so numbers follow commit order. Until a run
-- has one, the number is `runs.signals`, which is all that format 1 knows of.
create table {s}.mailboxes (
    run    bigint primary key,
    latest bigint not null check (latest >= 0)
);

-- Volatile, so that it sees what has committed since its caller's statement began.
create function {s}.latest_mail(of_run bigint) returns bigint language plpgsql
set search_path = pg_catalog set enable_seqscan = off as $$
begin
    return coalesce((select latest from {s}.mailboxes where run = of_run), (select signals from {s}.runs where key = of_run));
end $$;

create function {s}.count_mail(of_run bigint, letters integer) returns bigint language plpgsql
set search_path = pg_catalog set enable_seqscan = off as $$
declare
    last bigint;
begin
    update {s}.mailboxes set latest = latest + letters where run = of_run returning latest into last;
    if not found then
        insert into {s}.mailboxes as old select key, signals + letters from {s}.runs where key = of_run
        on conflict (run) do update set latest = old.latest + letters returning latest into last;
    end if;
    return last;
end $$;

-- Runs that got mail while their rows were locked. The sweep wakes them.
create table {s}.wakes (
    id  bigint generated always as identity primary key,
    run bigint not null
);

-- Wakes the run if it listens.
create function {s}.wake(run bigint) returns void language plpgsql
set search_path = pg_catalog set enable_seqscan = off as $$
begin
    update {s}.runs set status = 'ENQUEUED', listening = false, wake_at = null, waiting = null, changed = {s}.xid(),
                        expires_at = case when stopping is null then deadline end
    where key = run and listening;
end $$;

-- Takes the next numbers of a run's inbox, and wakes the run. Returns the number before them, or null if there is no such
-- run. The lock holds up no checkpoint; it only keeps the run from being suspended or deleted. A caller that has other
-- runs to think of `waits` for no lock, and leaves the waking to the sweep.
create function {s}.reserve(of_run bigint, letters integer, waits boolean) returns bigint language plpgsql
set search_path = pg_catalog set enable_seqscan = off as $$
declare
    r record;
    is_free boolean;
    last bigint;
begin
    perform from {s}.runs where key = of_run for key share skip locked;
    is_free := found;
    if not is_free and waits then
        perform from {s}.runs where key = of_run for key share;
    end if;
    select format2_epoch is not null as has_mailbox into r from {s}.runs where key = of_run;
    if not found then
        return null;
    elsif not r.has_mailbox then
        update {s}.runs set signals = signals + letters where key = of_run and format2_epoch is null returning signals into last;
    end if;
    if last is null then
        last := {s}.count_mail(of_run, letters);
    end if;
    if (is_free or waits) and not exists (select from {s}.runs where key = of_run and listening) then
        return last - letters;
    elsif is_free and not waits then
        perform from {s}.runs where key = of_run for no key update skip locked;
        is_free := found;
    end if;
    if is_free or waits then
        perform {s}.wake(of_run);
    else
        insert into {s}.wakes (run) values (of_run);
    end if;
    return last - letters;
end $$;

create or replace function {s}.deliver(run bigint, row_kind smallint, row_topic text, row_codec smallint, body bytea,
                                       once text, sent timestamptz default null)
returns text language plpgsql set search_path = pg_catalog set enable_seqscan = off as $$
declare
    was text := (select status from {s}.runs where key = run);
    last bigint;
begin
    if was is null or was = 'SUCCESS' and row_kind <> 0 then
        return null;
    elsif once is not null and exists (select from {s}.inbox where run_key = run and idempotency_key = once) then
        return was;
    end if;
    last := {s}.reserve(run, 1, row_kind = 0);
    if last is null then
        return null;
    end if;
    insert into {s}.inbox (run_key, seq, kind, topic, codec, payload, idempotency_key, sent_at)
    values (run, last + 1, row_kind, row_topic, coalesce(row_codec, 0), body, once, coalesce(sent, {s}.now()))
    on conflict (run_key, idempotency_key) where idempotency_key is not null do nothing;
    return was;
end $$;

-- Tells a parent that these children have ended.
create function {s}.report(parent bigint, children text[]) returns void language plpgsql
set search_path = pg_catalog set enable_seqscan = off as $$
declare
    last bigint := {s}.reserve(parent, cardinality(children), false);
begin
    insert into {s}.inbox (run_key, seq, kind, codec, topic)
    select parent, last + n, 2, 0, id from unnest(children) with ordinality c (id, n) where last is not null;
end $$;

-- An executor of format 1 reports a child's end with no codec, and numbers it from `signals`.
create function {s}.renumber() returns trigger language plpgsql
set search_path = pg_catalog set enable_seqscan = off as $$
begin
    if exists (select from {s}.runs where key = new.run_key and format2_epoch is not null) then
        new.seq := {s}.count_mail(new.run_key, 1);
    end if;
    return new;
end $$;
create trigger renumber before insert on {s}.inbox for each row when (new.codec is null) execute function {s}.renumber();

-- A message from an application's transaction waits here until that commits, so that it holds no lock meanwhile.
create table {s}.outbox (
    id              bigint generated always as identity primary key,
    run             bigint not null,
    codec           smallint not null,
    topic           text not null,
    idempotency_key text,
    payload         bytea not null
);

create function {s}.post() returns trigger language plpgsql set search_path = pg_catalog set enable_seqscan = off as $$
begin
    -- An old snapshot could miss that the run has come to listen. This fails then, as any such write would.
    if current_setting('transaction_isolation') in ('repeatable read', 'serializable') then
        perform from {s}.runs where key = new.run for share;
    end if;
    perform {s}.deliver(new.run, 0::smallint, new.topic, new.codec, new.payload, new.idempotency_key);
    delete from {s}.outbox where id = new.id;
    return null;
end $$;
create constraint trigger post after insert on {s}.outbox deferrable initially deferred
for each row execute function {s}.post();

-- Returns false if there is no such run.
create function {s}.send_at_commit(run_id text, row_topic text, row_codec smallint, body bytea, once text)
returns boolean language plpgsql set search_path = pg_catalog set enable_seqscan = off as $$
declare
    receiver bigint := (select key from {s}.runs where id = run_id);
begin
    if receiver is null then
        return false;
    end if;
    insert into {s}.outbox (run, codec, topic, idempotency_key, payload) values (receiver, row_codec, row_topic, once, body);
    perform pg_notify({channel}, 'w,' || receiver);
    return true;
end $$;

create or replace function {s}.send_message(id text, topic text, message jsonb, idempotency_key text default null)
returns void language plpgsql set search_path = pg_catalog set enable_seqscan = off as $$
begin
    perform {s}.check_name('workflow id', id), {s}.check_name('topic', topic),
            {s}.check_name('idempotency key', coalesce(idempotency_key, '-'));
    if not {s}.send_at_commit(id, topic, 0::smallint, {s}.json_payload('message', message), idempotency_key) then
        raise no_data_found using message = format('there is no workflow with id "%s"', id);
    end if;
end $$;

-- A page of a run's inbox. Contents come with it if they are tiny, or while they add up to at most `allowance` bytes.
-- A time from a clock that has since been set back counts as now.
create function {s}.letters(of_run bigint, after bigint, allowance bigint)
returns table (latest bigint, seq bigint, kind smallint, topic text, sent_at timestamptz, size integer, codec smallint,
               payload bytea, key bigint, id text, workflow text, status text, output_codec smallint, output bytea,
               failure text, asked boolean)
language plpgsql stable set search_path = pg_catalog set enable_seqscan = off set enable_bitmapscan = off
set plan_cache_mode = force_generic_plan set jit = off as $$
#variable_conflict use_column
declare
    last bigint;
    one record;
begin
    -- A run that keeps up has one small message to read, which costs less than starting the query below.
    select latest into last from {s}.mailboxes where run = of_run;
    if last = after + 1 then
        select * into one from {s}.inbox where run_key = of_run and seq = last;
        if one.kind <> 2 and octet_length(one.payload) <= greatest(allowance, 256) then
            latest := last; seq := last; kind := one.kind; topic := one.topic; sent_at := least(one.sent_at, {s}.now());
            size := octet_length(one.payload); codec := one.codec; payload := one.payload; asked := one.asked is not null;
            return next;
            return;
        end if;
    end if;
    return query
    select coalesce((select latest from {s}.mailboxes where run = of_run), r.signals), l.seq, l.kind, l.topic::text,
           least(l.sent_at, {s}.now()), l.size, l.codec, case when l.fits then l.payload end,
           case when l.fits then l.key end, l.id::text, l.workflow::text, l.status::text, l.output_codec,
           case when l.fits then l.output end, case when l.fits then l.failure end, l.asked is not null
    from {s}.runs r left join (
        select *, size <= 256 or sum(size) over (order by seq) <= allowance as fits
        from (select i.seq, i.kind, i.topic, i.sent_at, i.codec, i.payload, i.asked, c.*,
                     coalesce(octet_length(i.payload), 0) + coalesce(octet_length(c.output), 0)
                     + coalesce(octet_length(c.failure), 0) as size
              from (select * from {s}.inbox where run_key = of_run and seq > after order by seq limit 1024) i
              left join lateral (
                  select key, id, workflow, status, output_codec, output, failure from {s}.runs
                  where i.kind = 2 and id = i.topic and coalesce(octet_length(output), 0) <= 4096 offset 0) c on true) sized
        ) l on true
    where r.key = of_run order by l.seq;
end $$;
