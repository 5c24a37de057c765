//! The Postgres that everything goes through, its failovers, and what those lose.

use std::collections::HashSet;
use std::time::{Duration, SystemTime};

use support::cluster::{Cluster, connect};
use support::proxy::Proxy;
use support::standby::Standby;

pub struct Primary {
    pub cluster: Cluster,
    /// For the test's own connections.
    pub front: Proxy,
    pub lost: Lost,
}

/// What former primaries had committed and their asynchronous standbys never got.
#[derive(Default)]
pub struct Lost {
    pub outputs: HashSet<String>,
    /// Ids, each with its result.
    pub results: HashSet<(String, String)>,
    pub starts: HashSet<String>,
    /// Items of streams, and those whose taking back was lost.
    pub items: HashSet<String>,
    pub voided: HashSet<String>,
}

/// The recent outputs, results and starts on `cluster`.
async fn recent(cluster: &Cluster, schema: &str, since: SystemTime) -> Lost {
    let sql = connect(cluster.url()).await;
    let rows = async |query: &str| sql.query(&query.replace("{s}", schema), &[&since]).await.unwrap();
    let outputs = rows("select output from {s}.checkpoints where at > $1").await;
    let results =
        rows("select id, convert_from(output, 'UTF8') from {s}.runs where finished_at > $1 and status = 'SUCCESS'")
            .await;
    let items = async |which: &str| {
        let items = format!("select convert_from(payload, 'UTF8') from {{s}}.published where {which}");
        rows(&items).await.iter().map(|row| serde_json::from_str(row.get(0)).unwrap()).collect()
    };
    Lost {
        items: items("at > $1").await,
        voided: items("is_void and at <> $1").await,
        outputs: outputs.iter().map(|row| serde_json::from_str(row.get(0)).unwrap()).collect(),
        results: results.iter().map(|row| (row.get(0), row.get(1))).collect(),
        starts: rows("select id from {s}.runs where created_at > $1").await.iter().map(|row| row.get(0)).collect(),
    }
}

impl Primary {
    pub async fn start() -> Self {
        // The server crashes and the machine does not, so `fsync` would only make each restart slow.
        let cluster = Cluster::options().setting("fsync", "off").setting("max_wal_size", "128MB").start().await;
        Self { front: Proxy::start(&cluster).await, cluster, lost: Lost::default() }
    }

    /// A standby that lacks nothing or, if it `lags`, all that commits from now on.
    pub async fn standby(&self, lags: bool) -> Standby {
        if !lags {
            return Standby::synchronous(&self.cluster).await;
        }
        let standby = Standby::of(&self.cluster).await;
        standby.fall_behind(&self.cluster).await;
        standby
    }

    /// Promotes `standby`, and leads `proxies` to it.
    pub async fn fail_over(
        &mut self,
        standby: Standby,
        lags: bool,
        schema: &str,
        proxies: impl Iterator<Item = &Proxy>,
    ) {
        let since = SystemTime::now() - Duration::from_secs(60);
        let promoted = standby.promote(&self.cluster).await;
        let kept = if lags { Some(recent(&promoted, schema, since).await) } else { None };
        let former = std::mem::replace(&mut self.cluster, promoted);
        proxies.for_each(|proxy| proxy.lead_to(&self.cluster));
        self.front.lead_to(&self.cluster);
        if let Some(kept) = kept {
            let former = former.on_another_port().await;
            let had = recent(&former, schema, since).await;
            self.lost.outputs.extend(&had.outputs - &kept.outputs);
            self.lost.results.extend(&had.results - &kept.results);
            self.lost.items.extend(&had.items - &kept.items);
            self.lost.voided.extend(&had.voided - &kept.voided);
            self.lost.starts.extend(&had.starts - &kept.starts);
        }
    }
}
