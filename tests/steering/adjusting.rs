//! Pauses and limits that operators set.

use durable::{ErrorKind, Queue, Status, Target, Waiting};
use support::{Site, reaches};

use crate::{builder, dispatched, job, launch};

#[tokio::test]
async fn a_pause_outlasts_a_restart_and_lets_what_has_begun_go_on() {
    for target in [Target::Queue("q".into()), Target::Workflow("job".into()), Target::Tenant("t".into())] {
        let site = Site::new().await;
        let launch = || builder(&site).queue(Queue::new("q")).launch();
        let start = async |id: &str, engine| {
            let call = job(id.into()).id(id).on(engine);
            match target {
                Target::Queue(_) => call.queue("q"),
                Target::Tenant(_) => call.tenant("t"),
                _ => call,
            }
            .start()
            .await
            .unwrap()
        };
        let first = launch().await.unwrap();
        site.probe.hold("begun");
        start("begun", &first).await;
        site.probe.sees("begun", 1).await;
        site.client().await.acting_as("night-shift").adjust(target.clone()).pause().await.unwrap();
        start("held", &first).await;
        site.probe.release("begun");
        reaches(&first, "begun", Status::Success).await;
        first.shutdown().await;

        let second = launch().await.unwrap();
        dispatched(&site).await;
        let held = second.summary("held").await.unwrap();
        assert!(matches!(&held.waiting[..], [Waiting::Pause { of, .. }] if *of == target), "{held:?}");
        assert_eq!((held.status, site.probe.count("held")), (Status::Enqueued, 0));
        assert_eq!(second.adjustments().await.unwrap()[0].by.as_deref(), Some("night-shift"));
        second.adjust(target.clone()).resume().await.unwrap();
        reaches(&second, "held", Status::Success).await;
        assert_eq!(second.adjustments().await.unwrap(), []);
    }
}

#[tokio::test]
async fn a_changed_limit_beats_a_new_declaration_until_it_is_cleared() {
    let site = Site::new().await;
    let launch = |most| builder(&site).queue(Queue::new("q").concurrency(most)).launch();
    let (first, queue) = (launch(5).await.unwrap(), || Target::Queue("q".into()));
    first.adjust(queue()).concurrency(2).await.unwrap();
    first.shutdown().await;
    let engine = launch(4).await.unwrap();
    site.probe.hold("x");
    engine.start_all((0..6).map(|_| job("x".into()).queue("q"))).await.unwrap();
    for most in [2, 4] {
        site.probe.sees("x", most).await;
        dispatched(&site).await;
        assert_eq!((site.probe.count("x"), engine.queues().await.unwrap()[0].concurrency), (most, Some(most as u64)));
        engine.adjust(queue()).clear().await.unwrap();
    }
}

#[tokio::test]
async fn a_misspelt_name_or_a_senseless_change_is_refused() {
    let site = Site::new().await;
    let engine = launch(&site).await;
    assert_eq!(engine.pause_queue("nowhere").await.unwrap_err().kind(), ErrorKind::NotFound);
    assert_eq!(engine.pause_workflow("jbo").await.unwrap_err().kind(), ErrorKind::NotFound);
    let bank = || engine.adjust(Target::Limit("bank".into()));
    for change in [bank(), bank().concurrency(0), bank().per_key(1)] {
        assert_eq!(change.await.unwrap_err().kind(), ErrorKind::InvalidInput);
    }
}
