create table {s}.schedules (
    name        text collate "C" primary key,
    -- The transaction that last changed it. Whoever advances it shows the revision that they read.
    revision    bigint not null,
    cron        text not null,
    timezone    text not null,
    -- JSON: "skip", "latest" or {"all": cap}.
    missed      text not null,
    overlap     text not null,
    workflow    text collate "C" not null,
    queue       text collate "C" not null,
    tenant      text collate "C" not null,
    priority    integer not null,
    timeout     bigint,
    input_codec smallint not null,
    input       bytea not null,
    paused      boolean not null default false,
    -- Null while it is paused.
    next_at     timestamptz,
    -- The tick at next_at has come, and waits for last_run to end.
    waiting     boolean not null default false,
    last_at     timestamptz,
    last_run    text collate "C",
    -- The incarnations whose attribute says exactly this. Null for a schedule that was created at run time.
    declarers   integer[],
    -- When the last of them was found gone.
    orphaned_at timestamptz,
    -- An executor has the workflow without the attribute. The row only stays in case that is rolled back.
    retired     boolean not null default false
);
create index schedules_next on {s}.schedules (next_at);

create function {s}.any_alive(incarnations integer[]) returns boolean language sql stable
return exists (select from {s}.executors where incarnation = any (incarnations));
