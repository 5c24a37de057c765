//! What holds work back is logged once and shown.

use durable::{Overlap, Queue, Schedule, Status, WarningKind};
use support::{Logs, Site, reaches, soon, until};

use crate::{doing, listener, strangers_go_on};

#[tokio::test]
async fn a_strict_slot_that_a_paused_run_keeps() {
    let (logs, site) = (Logs::collect(), Site::new().await);
    let engine = site.builder().queue(Queue::new("strict").concurrency(1).strict()).launch().await.unwrap();
    listener(1).id("holder").queue("strict").on(&engine).start().await.unwrap();
    reaches(&engine, "holder", Status::Suspended).await;
    engine.pause("holder").await.unwrap();
    let held_by =
        async || engine.queues().await.unwrap().into_iter().find(|queue| queue.name == "strict").unwrap().held_by;
    assert_eq!(held_by().await, [""; 0]);
    let next = doing("next").queue("strict").on(&engine).start().await.unwrap();

    logs.sees("strict slot of the queue \"strict\"").await;
    strangers_go_on(&engine).await;
    assert_eq!((logs.count("strict slot"), logs.count("id=\"holder\"")), (1, 1));
    assert_eq!(held_by().await, ["holder"]);
    assert_eq!(engine.history("holder").await.unwrap().warnings[0].kind, WarningKind::HoldsWorkBack);
    engine.cancel("holder").await.unwrap();
    soon(next.result()).await.unwrap();
}

#[tokio::test]
async fn ticks_that_are_skipped_or_wait_behind_a_run() {
    let (logs, site) = (Logs::collect(), Site::new().await);
    let engine = site.engine().await;
    for (name, overlap) in [("skipping", Overlap::Skip), ("waiting", Overlap::Wait)] {
        engine.create_schedule(Schedule::new(name, "* * * * * *", listener(1)).overlap(overlap)).await.unwrap();
    }
    let shown = async || engine.schedules().await.unwrap();
    until("both are held", async || shown().await.iter().all(|schedule| schedule.held_by.is_some())).await;
    let next = engine.schedule("skipping").await.unwrap().next_at;
    until("another tick is skipped", async || engine.schedule("skipping").await.unwrap().next_at > next).await;
    strangers_go_on(&engine).await;
    for schedule in shown().await {
        assert_eq!(schedule.held_by, schedule.last_run);
        assert_eq!(logs.count(&format!("the schedule {:?} starts no run", schedule.name)), 1);
        engine.pause_schedule(&schedule.name).await.unwrap();
        engine.cancel(schedule.held_by.unwrap()).await.unwrap();
    }
    assert!(shown().await.iter().all(|schedule| schedule.held_by.is_none()));
}
