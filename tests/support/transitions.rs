//! Watches a schema for changes of status that the engine's table does not allow, and for rows that contradict their status.

use crate::Site;

impl Site {
    pub async fn watch_transitions(&self) {
        let legal: Vec<String> = durable::__private::transitions().map(|(from, to)| format!("'{from} {to}'")).collect();
        let watch = format!(
            "create table illegal_transitions (what text);
             create function note_illegal() returns trigger language plpgsql set search_path from current as $$
             begin
                 insert into illegal_transitions values (new.id || ' from ' || old.status || ' to ' || new.status);
                 return null;
             end $$;
             create trigger note_illegal after update of status on runs for each row
             when (old.status <> new.status and old.status || ' ' || new.status not in ({}))
             execute function note_illegal();
             alter table runs add constraint owned_while_pending check ((owner is not null) = (status = 'PENDING')),
                 add constraint finished_when_ended
                 check ((finished_at is null) = (status in ('ENQUEUED', 'PENDING', 'SUSPENDED', 'PAUSED')))",
            legal.join(", ")
        );
        self.sql().await.batch_execute(&watch).await.expect("the trigger is made");
    }

    pub async fn illegal_transitions(&self) -> Vec<String> {
        let rows = self.sql().await.query("select what from illegal_transitions limit 20", &[]).await;
        rows.expect("transitions are watched").iter().map(|row| row.get(0)).collect()
    }
}
