-- Limits on steps. An attempt waits in line with a ticket, which it then holds a share under.

create table {s}.limits (
    name        text collate "C" primary key,
    concurrency bigint,
    rate_starts bigint,
    rate_period bigint
);

-- A step keeps its place in line until its attempt has begun, also while its run is suspended.
create table {s}.limit_waiters (
    run       bigint not null,
    token     bigint not null,
    place     bigint generated always as identity,
    -- The run's epoch and the ticket of the execution that last asked.
    epoch     bigint not null,
    ticket    bigint not null,
    -- Since when a share has been kept free for it.
    called_at timestamptz,
    -- That ticket has been given a share, whether or not it still has it.
    answered  boolean not null default false,
    -- It is nested in a step that has a share, and so waits only for the rate.
    rides     boolean not null,
    name      text collate "C" not null,
    primary key (run, token)
) with (autovacuum_vacuum_scale_factor = 0, autovacuum_vacuum_threshold = 5000);
create index limit_waiters_line on {s}.limit_waiters (name, rides desc, place);
create index limit_waiters_called on {s}.limit_waiters (called_at) where called_at is not null;

create table {s}.limit_holders (
    ticket  bigint primary key,
    holder  integer not null,
    -- Its start is in limit_starts. Until then it counts against the rate as it is.
    started boolean not null default false,
    rides   boolean not null,
    name    text collate "C" not null
) with (autovacuum_vacuum_scale_factor = 0, autovacuum_vacuum_threshold = 5000);
create index limit_holders_name on {s}.limit_holders (name);

-- Stamped after the attempts have begun, so that a period measured from here is never shorter than one measured from them.
create table {s}.limit_starts (
    name   text collate "C" not null,
    at     timestamptz not null,
    starts bigint not null
) with (autovacuum_vacuum_scale_factor = 0, autovacuum_vacuum_threshold = 5000);
alter table {s}.limit_starts replica identity full;
create index limit_starts_recent on {s}.limit_starts (name, at);

create function {s}.step_limits()
returns table (name text, concurrency bigint, rate_starts bigint, rate_period bigint, paused boolean, adjusted boolean)
language sql stable as $$
    select l.name, coalesce(a.concurrency, l.concurrency), coalesce(a.rate_starts, l.rate_starts),
           coalesce(a.rate_period, l.rate_period), coalesce(a.paused, false), a.name is not null
    from {s}.limits l left join {s}.adjustments a on a.kind = 'limit' and a.name = l.name
$$;

-- The executor `me` says which tickets it holds shares under, which have begun, which join a line and which leave one.
-- It learns which get a share, whether another executor should ask, whether runs have been woken, and when a rate next
-- lets a step go on. It can be repeated.
create function {s}.exchange_shares(me integer, held bigint[], held_names text[], held_riding boolean[], begun bigint[],
                                    runs bigint[], tokens bigint[], epochs bigint[], tickets bigint[], names text[],
                                    riding boolean[], left_runs bigint[],
                                    left_tokens bigint[], left_tickets bigint[], out granted bigint[],
                                    out calls boolean, out wakes boolean, out next_free timestamptz)
language plpgsql set search_path = pg_catalog set enable_seqscan = off set enable_bitmapscan = off
set enable_hashjoin = off set enable_mergejoin = off set lock_timeout = '30s' set jit = off as $$
declare
    present timestamptz;
    l record;
    w record;
    room bigint;
    rate_room bigint;
    recent bigint;
    oldest timestamptz;
    passed integer;
    is_woken boolean;
    -- The lanes of runs that have been slow to come for a share, and so are being held up by something else.
    held_up text[];
begin
    granted := '{}'; calls := false; wakes := false;
    if cardinality(begun) + cardinality(runs) + cardinality(left_runs) = 0 and not exists (select from {s}.limit_waiters)
       and not exists (select from {s}.limit_holders where holder = me and ticket <> all (held) or not {s}.any_alive(array[holder]))
       and cardinality(held) = (select count(*) from {s}.limit_holders where holder = me)
    then
        return;
    end if;
    perform pg_advisory_xact_lock('{s}.limits'::regclass::oid::integer, 0);
    present := {s}.now();

    -- What a dead executor had been given may have begun.
    with stamped as (
        update {s}.limit_holders set started = true
        where not started and (holder = me and ticket = any (begun) or not {s}.any_alive(array[holder])) returning name)
    insert into {s}.limit_starts
    select name, present + (clock_timestamp() - statement_timestamp()), count(*) from stamped
    where (select rate_starts from {s}.step_limits() d where d.name = stamped.name) is not null group by name;
    delete from {s}.limit_holders where holder = me and ticket <> all (held) or started and not {s}.any_alive(array[holder]);
    -- A failover may have lost some.
    insert into {s}.limit_holders (ticket, holder, rides, name)
    select u.ticket, me, u.rides, u.name from unnest(held, held_riding, held_names) u (ticket, rides, name) on conflict do nothing;
    -- Those that were too slow to come for a share are here now.
    update {s}.limit_waiters line set called_at = null
    where called_at < present - interval '2 seconds' and not answered
      and exists (select from {s}.runs where key = line.run and epoch = line.epoch and owner = me offset 0);
    delete from {s}.limit_waiters old using unnest(left_runs, left_tokens, left_tickets) u (run, token, ticket)
    where old.run between u.run and u.run and old.token = u.token and old.ticket = u.ticket;
    insert into {s}.limit_waiters as old (run, token, epoch, ticket, rides, name)
    select run, token, epoch, ticket, rides, name
    from (select distinct on (run, token) * from unnest(runs, tokens, epochs, tickets, riding, names)
          with ordinality u (run, token, epoch, ticket, rides, name, n) order by run, token, epoch desc, n desc) asked order by n
    on conflict (run, token) do update
    set epoch = excluded.epoch, ticket = excluded.ticket, name = excluded.name, called_at = null, answered = false
    where old.epoch <= excluded.epoch;

    for l in select * from {s}.step_limits() d
             where not paused and exists (select from {s}.limit_waiters where name = d.name offset 0)
    loop
        select l.concurrency - count(*) filter (where not rides), count(*) filter (where not started) into room, recent
        from {s}.limit_holders where name = l.name;
        rate_room := 1000;
        if l.rate_starts is not null then
            delete from {s}.limit_starts where name = l.name and at <= present - l.rate_period * interval '1 microsecond';
            -- A clock has been set back.
            update {s}.limit_starts set at = present where name = l.name and at > present + interval '1 minute';
            select recent + coalesce(sum(starts), 0), min(at) into recent, oldest from {s}.limit_starts where name = l.name;
            rate_room := least(rate_room, l.rate_starts - recent);
            next_free := least(next_free, oldest + l.rate_period * interval '1 microsecond');
        end if;
        passed := 0; held_up := '{}';
        for w in select line.*, r.status, r.owner, r.lane, r.epoch as run_epoch, coalesce(r.epoch = line.epoch, false) as is_asking
                 from {s}.limit_waiters line
                 left join lateral (
                     select status, owner, epoch, (slot > 0, priority, workflow, queue, tenant, app_version)::text as lane
                     from {s}.runs where key = line.run offset 0) r on true
                 where line.name = l.name order by line.rides desc, line.place
        loop
            exit when rate_room <= 0 or room <= 0 and not w.rides;
            if w.is_asking and w.answered then
                continue;
            elsif w.is_asking and w.owner = me then
                insert into {s}.limit_holders (ticket, holder, rides, name) values (w.ticket, me, w.rides, l.name)
                on conflict do nothing;
                update {s}.limit_waiters set answered = true where run = w.run and token = w.token;
                granted := granted || w.ticket;
            elsif w.status in ('SUSPENDED', 'ENQUEUED') and w.called_at is null and w.lane = any (held_up) then
                continue;
            elsif w.status = 'SUSPENDED' then
                update {s}.runs set status = 'ENQUEUED', listening = false, wake_at = null, waiting = null, changed = {s}.xid(),
                                    expires_at = case when stopping is null then deadline end
                where key = (select key from {s}.runs where key = w.run and status || '' = 'SUSPENDED'
                             for no key update skip locked);
                is_woken := found;
                wakes := wakes or is_woken;
                -- If it has been executed since without asking, it is unlikely to ask now.
                if is_woken and w.run_epoch <> w.epoch + 1 then
                    delete from {s}.limit_waiters where run = w.run and token = w.token;
                elsif is_woken or w.called_at is null then
                    update {s}.limit_waiters set called_at = present where run = w.run and token = w.token;
                elsif w.called_at not between present - interval '2 seconds' and present then
                    continue;
                end if;
            elsif w.status in ('ENQUEUED', 'PENDING') and w.called_at is null then
                update {s}.limit_waiters set called_at = present where run = w.run and token = w.token;
                calls := calls or w.is_asking;
            elsif coalesce(w.status not in ('ENQUEUED', 'PENDING'), true)
                  or w.called_at not between present - interval '2 seconds' and present + interval '30 seconds' then
                -- Whoever is slow to come keeps its place, unless very many are. Its next execution asks anyway.
                passed := passed + 1;
                if w.status = 'ENQUEUED' and w.lane <> all (held_up) then
                    held_up := held_up || w.lane;
                end if;
                if not w.is_asking and (passed > 200 or coalesce(w.status not in ('ENQUEUED', 'PENDING'), true)) then
                    delete from {s}.limit_waiters where run = w.run and token = w.token;
                    next_free := case when passed > 2000 then present else next_free end;
                    exit when passed > 2000;
                end if;
                continue;
            end if;
            room := room - (not w.rides)::integer;
            rate_room := rate_room - 1;
        end loop;
    end loop;
end $$;
