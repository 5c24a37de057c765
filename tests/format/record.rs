//! Prints a dump with runs in every status. Each new format version adds one:
//!
//! `RUST_LIB_BACKTRACE=0 cargo run -p durable-pg-suite --example record-format > tests/format/vN.sql`
//!
//! Backtraces are left out because they hold the paths of the machine.

mod workflows;

use std::time::Duration;

use durable::{Queue, Status};
use support::cluster::Cluster;
use support::{Doomed, Site, reaches};
use workflows::{everything, fragile, grid, once};

#[tokio::main]
async fn main() -> durable::Result<()> {
    let cluster = Cluster::start().await;
    let site = Site { url: cluster.url().into(), schema: "durable".into(), probe: Default::default() };
    site.probe.hold("held");
    site.probe.hold("undo");
    site.probe.set("fail broken");
    let first = site.doomed().await;
    fragile().id("crashed").on(&first).start().await?;
    once().id("exceeded").on(&first).start().await?;
    first.crash().await;

    let engine = Doomed::launch(site.builder().queue(Queue::new("mail").concurrency(2))).await;
    reaches(&engine, "crashed", Status::Crashed).await;
    reaches(&engine, "exceeded", Status::MaxRecoveryAttemptsExceeded).await;
    let call = |id: &str, last: &str| everything(grid(), last.into()).id(id).on(&engine);
    call("success", "fine").await?;
    call("error", "broken").await.expect_err("its last step fails");
    for (id, last) in [("message", "message"), ("event", "event"), ("paused", "message"), ("cancelled", "message")] {
        call(id, last).start().await?;
        reaches(&engine, id, Status::Suspended).await;
    }
    engine.pause("paused").await?;
    engine.send("paused", "number", &1).await?;
    engine.cancel("cancelled").await?;
    call("timed out", "message").timeout(Duration::from_secs(5)).await.expect_err("nobody writes to it");
    site.probe.take();
    call("pending", "held").queue("mail").tenant("acme").start().await?;
    call("undoing", "undo").start().await?;
    site.probe.sees("held", 1).await;
    site.probe.sees("undo", 1).await;
    engine.crash().await;

    let client = site.client().await;
    everything(grid(), "fine".into()).id("enqueued").queue("mail").on(&client).start().await?;
    client.rerun("error").pin("act", "pinned").id("rerun").start().await?;
    let pg_dump = durable::local::binaries()?.join("pg_dump");
    let dump = std::process::Command::new(pg_dump)
        .args(["--inserts", "--no-owner", "-n", "durable", cluster.url()])
        .output()?;
    assert!(dump.status.success());
    // Lines for psql alone are left out.
    String::from_utf8(dump.stdout)?.lines().filter(|line| !line.starts_with('\\')).for_each(|line| println!("{line}"));
    Ok(())
}
