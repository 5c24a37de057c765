//! A streaming standby of a [`Cluster`], and its promotion.

use crate::cluster::{Cluster, connect};
use crate::daemon::{run, scratch, unprivileged};
use crate::until;

pub struct Standby(Cluster);

async fn holds(cluster: &Cluster, condition: &str) {
    let sql = connect(cluster.url()).await;
    until(condition, async || sql.query_one(&format!("select {condition}"), &[]).await.unwrap().get(0)).await;
}

async fn set(cluster: &Cluster, setting: &str) {
    let sql = connect(cluster.url()).await;
    sql.batch_execute(&format!("alter system set {setting}")).await.unwrap();
    sql.batch_execute("select pg_reload_conf()").await.unwrap();
}

impl Standby {
    /// An asynchronous one.
    pub async fn of(primary: &Cluster) -> Self {
        let dir = scratch();
        let mut backup = unprivileged(primary.bin.join("pg_basebackup"));
        backup.args([
            "--write-recovery-conf",
            "--checkpoint=fast",
            "--no-sync",
            "--no-manifest",
            "-d",
            primary.url(),
            "-D",
        ]);
        backup.arg(dir.path().join("data"));
        run(backup).await;
        let standby = Self(Cluster::launch(dir, primary.bin.clone()).await);
        holds(primary, "exists (select from pg_stat_replication where state = 'streaming')").await;
        standby
    }

    /// One without which `primary` commits nothing.
    pub async fn synchronous(primary: &Cluster) -> Self {
        let standby = Self::of(primary).await;
        set(primary, "synchronous_standby_names = '*'").await;
        holds(primary, "exists (select from pg_stat_replication where sync_state = 'sync')").await;
        standby.catch_up(primary).await;
        standby
    }

    async fn catch_up(&self, primary: &Cluster) {
        let sql = connect(primary.url()).await;
        let position: String = sql.query_one("select pg_current_wal_flush_lsn()::text", &[]).await.unwrap().get(0);
        holds(&self.0, &format!("coalesce(pg_last_wal_receive_lsn() >= '{position}', false)")).await;
    }

    /// It gets all that `primary` has committed so far, and nothing that it commits once this has returned.
    pub async fn fall_behind(&self, primary: &Cluster) {
        self.catch_up(primary).await;
        set(&self.0, "primary_conninfo = ''").await;
        holds(&self.0, "not exists (select from pg_stat_wal_receiver)").await;
    }

    /// Crashes `primary`, and takes its place.
    pub async fn promote(self, primary: &Cluster) -> Cluster {
        primary.crash().await;
        connect(self.0.url()).await.batch_execute("select pg_promote()").await.unwrap();
        self.0
    }
}
