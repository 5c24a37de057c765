//! A password that changes under a running engine.

use std::sync::{Arc, Mutex};

use durable::{ErrorKind, workflow};
use support::cluster::{Cluster, PASSWORD, connect};
use support::{Logs, Site, act, soon};

#[workflow]
async fn works() -> durable::Result<String> {
    act("work").await
}

#[tokio::test]
async fn the_provider_is_asked_for_each_new_connection_through_a_change_and_its_own_outage() {
    let cluster = Cluster::options().setting("fsync", "off").start().await;
    let (admin, logs) = (connect(cluster.url()).await, Logs::collect());
    let (site, vault) = (Site::at(cluster.url().replace(PASSWORD, "stale")), Arc::new(Mutex::new(None)));
    let builder = || {
        let vault = vault.clone();
        site.builder().password_provider(move || {
            let secret: Option<&str> = *vault.lock().unwrap();
            async move { Ok(secret.ok_or("the vault is sealed")?.to_owned()) }
        })
    };
    let error = builder().launch().await.unwrap_err();
    assert!(error.kind() == ErrorKind::Database && error.to_string().contains("the vault is sealed"), "{error}");

    *vault.lock().unwrap() = Some(PASSWORD);
    let engine = builder().launch().await.unwrap();
    site.probe.hold("work");
    let run = works().on(&engine).start().await.unwrap();
    site.probe.sees("work", 1).await;

    *vault.lock().unwrap() = None;
    admin.batch_execute("alter role postgres password 'second-secret'").await.unwrap();
    cluster.restart().await;
    site.probe.release("work");
    logs.sees("the vault is sealed").await;
    *vault.lock().unwrap() = Some("second-secret");
    soon(run.result()).await.unwrap();
    soon(works().queue("q").on(&engine)).await.unwrap();
    assert_eq!(logs.count("-secret"), 0);
}
