//! What a released version stored opens, whole, in this one. The dumps are never edited.

mod workflows;

use durable::{Filter, Status};
use support::cluster::Cluster;
use support::{Site, reaches, soon};
use workflows::{Grid, grid};

#[tokio::test]
async fn a_database_of_format_1_opens_and_its_unfinished_runs_finish() {
    let cluster = Cluster::start().await;
    let site = Site { url: cluster.url().into(), schema: "durable".into(), probe: Default::default() };
    site.sql().await.batch_execute(include_str!("v1.sql")).await.unwrap();

    let client = site.client().await;
    let runs = client.list(Filter::new()).await.unwrap().runs;
    let stored: std::collections::BTreeSet<Status> = runs.iter().map(|run| run.status).collect();
    assert_eq!(stored.len(), 10);
    for run in &runs {
        assert_eq!(client.history(&run.id).await.unwrap().run.status, run.status);
    }
    assert_eq!(client.summary("error").await.unwrap().failure.unwrap().error.message(), "broken broke");

    let engine = site.engine().await;
    for id in ["paused", "crashed", "exceeded"] {
        engine.resume(id).await.unwrap();
    }
    // The re-run reads the failed run's journal, so it goes first.
    reaches(&engine, "rerun", Status::Success).await;
    for id in ["error", "cancelled"] {
        engine.retry(id).await.unwrap();
    }
    for id in ["message", "cancelled"] {
        engine.send(id, "number", &1).await.unwrap();
    }
    engine.emit("number", "key", &1).await.unwrap();

    let numbers = [("success", 7), ("enqueued", 7), ("pending", 7), ("error", 7), ("rerun", 7)];
    for (id, number) in numbers.into_iter().chain(["message", "event", "paused", "cancelled"].map(|id| (id, 8))) {
        let value = soon(engine.handle::<(Grid, Vec<u8>, u32)>(id).result()).await;
        assert_eq!(value.unwrap(), (grid(), vec![0, 1, 2], number), "{id}");
    }
    for (id, status) in [("crashed", Status::Success), ("exceeded", Status::Success), ("undoing", Status::Error)] {
        reaches(&engine, id, status).await;
    }
    // Only the enqueued run had these still to do.
    assert_eq!(["bulk", "second try", "child", "undo"].map(|effect| site.probe.count(effect)), [1, 2, 1, 1]);
}
