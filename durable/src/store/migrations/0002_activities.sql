-- What a step has shown of itself before its result. Only a step that is slow, reports progress or appends to a stream
-- has a row, and only until it has succeeded.
create table {s}.activities (
    run         bigint not null,
    token       bigint not null,
    -- A write counts only if these two are later than the row's.
    epoch       bigint not null default 0,
    version     bigint not null default 0,
    -- The number of the last of its executions that has appended something.
    execution   bigint,
    -- Set while an attempt is under way, as of `epoch` and of the journal's entry `reached`.
    started_at  timestamptz,
    reported_at timestamptz,
    -- How many items it had appended when it reported.
    items       bigint,
    reached     integer,
    attempt     integer,
    codec       smallint,
    branch      text,
    name        text,
    progress    bytea,
    primary key (run, token)
);

-- For a takeover, once it has locked the run. Volatile, since an owner that is only taken for dead can commit an append
-- after that statement has begun.
create function {s}.has_activities(of_run bigint) returns boolean language plpgsql
set search_path = pg_catalog set enable_seqscan = off as $$
begin
    return exists (select from {s}.activities where run = of_run);
end $$;

alter table {s}.published
    -- That of the operation which made it.
    add column token bigint,
    -- For an item from a step: which execution of it this was, and the item's number among the step's.
    add column execution bigint,
    add column nth bigint,
    -- The step has started over since.
    add column is_void boolean;

-- A step has started over. Readers learn of it ahead of the item at position `before`.
create table {s}.restarts (
    run    bigint not null,
    before bigint not null,
    id     bigint generated always as identity,
    name   text collate "C" not null,
    step   text not null,
    voided bigint[] not null,
    primary key (run, name, before, id)
);
