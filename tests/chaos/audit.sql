-- The harness's own witnesses. They know nothing of epochs: each process connects under a name of its own, which is
-- also its executor id, and a write is stale if the run is not PENDING under that name when the write is made.

create table checkpoints (run text not null, output text not null, at timestamptz not null);
create table stale_writes (run text not null, what text not null, writer text not null, holder text);

create function audit(run runs, what text) returns void language sql set search_path from current as $$
    insert into stale_writes
    select run.id, what, current_setting('application_name'), run.status || ' under ' || run.executor_id
    where run.status <> 'PENDING' or run.executor_id <> current_setting('application_name')
$$;

create function audit_entry() returns trigger language plpgsql set search_path from current as $$
declare
    run runs := (select r from runs r where key = new.run_key);
begin
    perform audit(run, 'a checkpoint');
    if new.name in ('work', 'move_money', 'hog') and new.state = 0 then
        insert into checkpoints values (run.id, convert_from(new.payload, 'UTF8'), clock_timestamp());
    end if;
    return null;
end $$;
create trigger audit after insert on entries for each row execute function audit_entry();

create function audit_child() returns trigger language plpgsql set search_path from current as $$
begin
    perform audit(r, 'a child') from runs r where key = new.parent_key;
    return null;
end $$;
create trigger audit_child after insert on runs for each row when (new.parent_key is not null)
execute function audit_child();

-- Apart from the test's own cancels and retries, only its owner may end a run, suspend it or let it go.
create function audit_ending() returns trigger language plpgsql set search_path from current as $$
begin
    perform audit(old, 'the status ' || new.status);
    return null;
end $$;
create trigger audit_ending after update on runs for each row
when (new.owner is null and new.epoch <> old.epoch and current_setting('application_name') <> 'durable'
      and coalesce(new.failure, '') not like '%with_parent%')
execute function audit_ending();

create function audit_takeover() returns trigger language plpgsql set search_path from current as $$
begin
    insert into stale_writes select old.id, 'a takeover from the living', new.executor_id, old.executor_id
    from executors where incarnation = old.owner;
    return null;
end $$;
create trigger audit_takeover after update on runs for each row
when (new.owner <> old.owner) execute function audit_takeover();
