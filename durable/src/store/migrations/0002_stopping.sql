-- A family is stopped in batches, each of which commits.

-- A run that has been stopped, and some of whose children have yet to be.
create table {s}.cascades (
    run    bigint primary key,
    -- The run that was asked to stop.
    root   bigint not null,
    force  boolean not null,
    -- The children with keys in this range are still to come, as are those that were locked at their turn.
    after  bigint not null default 0,
    upto   bigint not null check (after <= upto),
    missed bigint[] not null default '{}',
    due_at timestamptz not null default clock_timestamp()
);
create index cascades_due on {s}.cascades (due_at);
create index cascades_root on {s}.cascades (root, due_at);

-- Stops these runs, which are locked, and returns the keys of those that this concerns. One that may have compensations
-- to run (unless `forced`) or an error workflow to start is only marked and enqueued; the executor that claims it ends it.
-- That waits for its children to be stopped, as long as somebody is at it.
create function {s}.stop_locked(keys bigint[], first_run bigint, ending text, cause text, forced boolean)
returns setof bigint language plpgsql set search_path = pg_catalog set enable_seqscan = off
set enable_bitmapscan = off set enable_hashjoin = off set enable_mergejoin = off as $$
declare
    family record;
begin
    for family in
        with judged as materialized (
            select r.key, r.undoable, ending <> 'TIMED_OUT' and (forced or not r.undoable) as ends,
                   (select key from {s}.runs where parent_key = r.key order by key + 0 desc limit 1) as last_child
            from unnest(keys) k (key),
                 lateral (select key, undoable and started_at is not null as undoable from {s}.runs
                          where key = k.key and finished_at is null and (stopping is null or forced) offset 0) r
        ), noted as (
            insert into {s}.cascades as old (run, root, force, upto)
            select key, coalesce(first_run, key), forced, last_child from judged where last_child is not null
            on conflict (run) do update
            set root = excluded.root, force = old.force or forced, after = 0, upto = excluded.upto, missed = '{}'
        ), stopped as (
            update {s}.runs r
            set status = case when j.ends then ending else 'ENQUEUED' end, stopping = case when not j.ends then ending end,
                failure = cause, owner = null, epoch = r.epoch + 1, changed = {s}.xid(), expires_at = null,
                wake_at = case when not j.ends and j.last_child is not null then {s}.now() + interval '10 seconds' end,
                listening = false, waiting = null, reason = null,
                undoable = case when j.ends then r.undoable else j.undoable end,
                slot = case when r.slot = 2 and not j.ends then 2 else 0 end,
                dedupe_key = case when not j.ends then r.dedupe_key end, output = case when not j.ends then r.output end,
                output_codec = case when not j.ends then r.output_codec end, finished_at = case when j.ends then {s}.now() end
            from judged j where r.key between j.key and j.key
            returning r.key, r.id, case when j.ends and not r.detached then r.parent_key end as parent,
                      j.ends and r.asked as asked)
        select parent, array_agg(key) as keys, array_agg(id::text order by key) as ids,
               array_agg(key) filter (where asked) as asked
        from stopped group by parent
    loop
        if family.asked is not null then
            perform {s}.leave_unanswered(key) from unnest(family.asked) key;
        end if;
        if family.parent is not null then
            perform {s}.report(family.parent, family.ids);
            return next family.parent;
        end if;
        return query select unnest(family.keys);
    end loop;
end $$;

-- Stops about `most` further descendants of `first_run`, or of any run if that is null. Returns the runs concerned.
create function {s}.cascade(first_run bigint, most integer) returns setof bigint language plpgsql
set search_path = pg_catalog set enable_seqscan = off set enable_bitmapscan = off as $$
declare
    c {s}.cascades;
    parent_id text;
    page bigint[];
    locked bigint[];
    left_out bigint[];
    done boolean;
begin
    while most > 0 loop
        if first_run is null then
            select * into c from {s}.cascades where due_at <= clock_timestamp() or due_at > clock_timestamp() + interval '1 second'
            order by due_at limit 1 for update skip locked;
        else
            select * into c from {s}.cascades where root = first_run and due_at <= clock_timestamp()
            order by due_at limit 1 for update skip locked;
        end if;
        exit when not found;
        most := most - 5;
        select id into parent_id from {s}.runs where key = c.run for no key update skip locked;
        if not found and exists (select from {s}.runs where key = c.run) then
            update {s}.cascades set due_at = clock_timestamp() + interval '20 milliseconds' where run = c.run;
            continue;
        end if;
        page := array(select key from {s}.runs where parent_key = c.run and key + 0 > c.after and key + 0 <= c.upto
                      order by key + 0 limit greatest(most, 1));
        done := cardinality(page) < greatest(most, 1) or page[cardinality(page)] = c.upto;
        select coalesce(array_agg(held.key) filter (where held.key is not null), '{}'),
               coalesce(array_agg(child.key) filter (where held.key is null), '{}')
        into locked, left_out
        from unnest(c.missed || page) k (key)
        cross join lateral (select key from {s}.runs where key = k.key and not detached and finished_at is null offset 0) child
        left join lateral (select key from {s}.runs where key = child.key for no key update skip locked) held on true;
        return query select {s}.stop_locked(locked, c.root, 'CANCELLED',
            json_build_object('error', json_build_object('message', format('its parent "%s" was stopped', parent_id)),
                              'with_parent', true)::text,
            c.force);
        most := most - cardinality(page) - cardinality(c.missed);
        if done and left_out = '{}' then
            delete from {s}.cascades where run = c.run;
        else
            update {s}.cascades
            set after = coalesce(page[cardinality(page)], after), missed = left_out,
                due_at = clock_timestamp() + case when done then interval '5 milliseconds' else interval '0' end
            where run = c.run;
        end if;
        update {s}.runs
        set wake_at = case when not done or left_out <> '{}' then {s}.now() + interval '10 seconds' end, changed = {s}.xid()
        where key = c.run and stopping is not null and status || '' = 'ENQUEUED' and wake_at + interval '0' is not null;
    end loop;
end $$;

-- Stops a run, and makes a start on its attached descendants; the sweep sees to the rest.
create or replace function {s}.stop(run bigint, ending text, cause text, force boolean) returns setof bigint
language plpgsql set search_path = pg_catalog set enable_seqscan = off as $$
begin
    perform from {s}.runs where key = run for no key update;
    return query select {s}.stop_locked(array[run], run, ending, cause, force);
    return query select {s}.cascade(run, 1000);
end $$;

-- Makes due runs claimable, times out expired ones, and goes on with the families that are being stopped. It only looks
-- at times from `since` on, which spares it the dead index entries that an old snapshot keeps.
-- `next_due` is the next time to come, and `overdue` the earliest that it has had to leave.
create function {s}.sweep(since timestamptz, out woken bigint, out stopped bigint[], out next_due timestamptz,
                          out overdue timestamptz)
language plpgsql set search_path = pg_catalog set enable_seqscan = off set enable_bitmapscan = off as $$
declare
    present timestamptz := {s}.now();
    r record;
begin
    since := least(coalesce(since, '-infinity'), present - interval '1 second');
    update {s}.runs
    set status = case status when 'PAUSED' then status else 'ENQUEUED' end, wake_at = null, listening = false,
        waiting = null, expires_at = case when stopping is null then deadline end, changed = {s}.xid()
    where key = any (array(select key from {s}.runs where wake_at between since and present order by wake_at
                           limit 1000 for no key update skip locked));
    get diagnostics woken = row_count;
    for r in select w.id, w.run from {s}.wakes w
             left join lateral (select key from {s}.runs where key = w.run for no key update skip locked) held on true
             where held.key is not null or not exists (select from {s}.runs where key = w.run)
             order by w.id limit 1000 for update of w skip locked
    loop
        perform {s}.wake(r.run);
        delete from {s}.wakes where id = r.id;
        woken := woken + 1;
    end loop;
    stopped := '{}';
    for r in select array_agg(key) as keys, stopping is not null as stopping, expires_at = deadline as late
             from (select key, stopping, expires_at, deadline from {s}.runs where expires_at between since and present
                   order by expires_at limit 500 for no key update skip locked) expired
             group by 2, 3
    loop
        if r.stopping then
            update {s}.runs set expires_at = null where key = any (r.keys);
        else
            stopped := stopped || array(select {s}.stop_locked(r.keys, null, 'TIMED_OUT',
                case when r.late then '{"error":{"message":"it passed its deadline"}}'
                     else '{"error":{"message":"nothing that it waited for came before its expiry"}}' end, false));
        end if;
    end loop;
    if exists (select from {s}.cascades) then
        begin
            stopped := stopped || array(select {s}.cascade(null, 500));
        exception when lock_not_available or deadlock_detected then
            -- That family waits for the next sweep; the timers need not.
        end;
    end if;
    -- Starts that a clock, since set back, has put in the future.
    update {s}.queue_starts set at = present
    where ctid = any (array(select s.ctid from {s}.queue_limits() q, lateral (
        select ctid from {s}.queue_starts where queue = q.name and at > present + interval '5 seconds'
        for update skip locked) s where q.rate_starts is not null));
    next_due := least((select min(wake_at) from {s}.runs where wake_at > present),
                      (select min(expires_at) from {s}.runs where expires_at > present));
    overdue := least((select min(wake_at) from {s}.runs where wake_at between since and present),
                     (select min(expires_at) from {s}.runs where expires_at between since and present),
                     (select present from {s}.cascades limit 1));
end $$;

-- For executors of format 1.
create or replace function {s}.sweep(out woken bigint, out stopped bigint[], out next_due timestamptz) language plpgsql
set search_path = pg_catalog as $$
begin
    select s.woken, s.stopped, least(s.next_due, s.overdue) into woken, stopped, next_due
    from {s}.sweep(null::timestamptz) s;
end $$;
