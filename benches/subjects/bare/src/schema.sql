create table if not exists runs (
    key bigint primary key,
    id text not null unique,
    name text not null,
    status text not null,
    epoch int not null,
    input bytea not null,
    output bytea,
    created_at timestamptz not null default now(),
    finished_at timestamptz
);
create index if not exists runs_by_age on runs (created_at);
create index if not exists runs_unfinished on runs (key) where status <> 'SUCCESS';

create table if not exists steps (
    key bigint not null,
    position int not null,
    name text not null,
    output bytea not null,
    finished_at timestamptz not null default now(),
    primary key (key, position)
);
