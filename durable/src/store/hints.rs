//! `NOTIFY` and `LISTEN`. A notification only says "look now"; polling finds whatever a lost one was about.

use std::time::Duration;

use tokio::sync::mpsc::UnboundedReceiver;
use tokio_postgres::{Client, Notification};

use super::connect::is_direct;
use super::{Db, Query, StoreError, StoreResult};

/// How long the connection may be quiet before it is tested, and how long it has to answer.
const QUIET: Duration = Duration::from_secs(3);

pub(crate) async fn send(db: &Db, text: String) -> StoreResult<()> {
    db.run(Query::new("select pg_catalog.pg_notify({channel}, $1)").bind(text)).await.map(drop)
}

pub(crate) struct Listener {
    client: Client,
    notifications: UnboundedReceiver<Notification>,
}

impl Listener {
    /// `None` if notifications cannot reach this engine: behind a pooler, or on the application's own pool.
    pub async fn connect(db: &Db) -> StoreResult<Option<Self>> {
        let Some(target) = db.target().filter(|target| !target.pooler()) else { return Ok(None) };
        let listen = async {
            let (client, notifications) =
                target.listen().await.map_err(|error| StoreError::Connect(error.to_string()))?;
            if !is_direct(&client).await? {
                return Ok(None);
            }
            client.batch_execute(&db.schema.render("LISTEN {s}")).await?;
            Ok(Some(Self { client, notifications }))
        };
        tokio::time::timeout(QUIET * 2, listen).await.unwrap_or(Err(StoreError::Silent(QUIET * 2)))
    }

    /// The next notification's text. An error means that some may have been missed.
    pub async fn next(&mut self) -> StoreResult<String> {
        loop {
            match tokio::time::timeout(QUIET, self.notifications.recv()).await {
                Ok(Some(notification)) => return Ok(notification.payload().to_owned()),
                Ok(None) => return Err(StoreError::Connect("the connection was closed".into())),
                Err(_) => {
                    let answer = tokio::time::timeout(QUIET, self.client.check_connection()).await;
                    answer.map_err(|_| StoreError::Silent(QUIET))??;
                }
            }
        }
    }
}
