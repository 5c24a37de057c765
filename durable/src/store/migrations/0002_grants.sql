-- Whoever may use the runs may use the new tables, and whoever may send a message still can.
do $$
declare
    g record;
begin
    for g in select case a.grantee when 0 then 'public' else a.grantee::regrole::text end as grantee, a.privilege_type,
                    c.oid = '{s}.runs'::regclass as on_runs
             from pg_catalog.pg_class c, pg_catalog.aclexplode(coalesce(c.relacl, pg_catalog.acldefault('r', c.relowner))) a
             where c.oid in ('{s}.runs'::regclass, '{s}.inbox'::regclass)
    loop
        if g.on_runs then
            execute pg_catalog.format('grant %s on {s}.warnings, {s}.mailboxes, {s}.outbox, {s}.wakes, {s}.cascades, '
                                      '{s}.requests, {s}.callbacks, {s}.activities, {s}.restarts, {s}.labels, '
                                      '{s}.failures, {s}.unnoted_failures, {s}.actions, {s}.bulk_actions, {s}.bulk_runs, '
                                      '{s}.adjustments, {s}.tenant_turns, {s}.key_lines, {s}.key_changes, {s}.limits, '
                                      '{s}.limit_waiters, {s}.limit_holders, {s}.limit_starts to %s',
                                      g.privilege_type, g.grantee);
        elsif g.privilege_type = 'INSERT' then
            execute pg_catalog.format('grant select, insert, update, delete on {s}.mailboxes, {s}.outbox to %s', g.grantee);
        end if;
    end loop;
end $$;
