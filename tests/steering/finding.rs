//! Labels, filters, groups of failures and activity.

use std::time::Duration;

use durable::{ErrorKind, Filter, Retention, Status, WarningKind, step, workflow};
use support::{Site, act, reaches, soon};

use crate::{HOUR, builder, fail, ids, job, launch};

#[step]
async fn pack() {
    durable::label("stage", "packed").await;
}

#[workflow]
async fn labels_itself() -> durable::Result<()> {
    durable::label("stage", "new").await;
    durable::label("no=good", "x").await;
    pack().await;
    act("end").await.map(drop)
}

#[tokio::test]
async fn labels_come_from_the_start_from_sql_and_from_the_run_and_a_replay_sets_none_back() {
    let site = Site::new().await;
    let doomed = support::Doomed::launch(builder(&site)).await;
    site.probe.hold("end");
    labels_itself().id("a").label("customer", "o'brien=%").on(&doomed).start().await.unwrap();
    site.probe.sees("end", 1).await;
    doomed.crash().await;
    site.probe.release("end");
    let engine = launch(&site).await;
    let by_sql =
        r#"select start_workflow('job', '{"name": "b"}', 'b', labels => '{"customer": "o''brien=%", "n": 7}')"#;
    site.sql().await.batch_execute(by_sql).await.unwrap();
    soon(job("c".into()).id("c").on(&engine)).await.unwrap();
    reaches(&engine, "a", Status::Success).await;

    let customer = || Filter::new().label("customer", "o'brien=%");
    assert_eq!(ids(&engine, customer()).await, ["b", "a"]);
    assert_eq!(ids(&engine, customer().label("stage", "packed")).await, ["a"]);
    assert_eq!(ids(&engine, customer().label("n", "7").name("job")).await, ["b"]);
    assert_eq!(ids(&engine, Filter::new().label("stage", "new")).await, [""; 0]);
    let history = engine.history("a").await.unwrap();
    assert_eq!(history.run.labels.keys().collect::<Vec<_>>(), ["customer", "stage"]);
    assert_eq!(history.warnings.iter().map(|warning| warning.kind).collect::<Vec<_>>(), [WarningKind::NotLabelled]);
    assert_eq!(site.count("select count(distinct run) from labels").await, 2);

    let again = engine.rerun("a").start().await.unwrap();
    assert_eq!(engine.summary(again.id()).await.unwrap().labels["customer"], "o'brien=%");
}

#[tokio::test]
async fn too_many_or_malformed_labels_start_nothing() {
    let site = Site::new().await;
    let engine = site.client().await;
    let call = || job("a".into()).on(&engine);
    let many = (0..21).fold(call(), |call, n| call.label(n.to_string(), "x"));
    for call in [many, call().label("a=b", "x"), call().label("a", ""), call().label("a", "x".repeat(256))] {
        assert_eq!(call.start().await.unwrap_err().kind(), ErrorKind::InvalidInput);
    }
    for labels in ["[]", r#"{"a": {}}"#, r#"{"a=b": "x"}"#, r#"{"a": ""}"#] {
        let start = format!("select start_workflow('job', labels => '{labels}')");
        let error = site.sql().await.batch_execute(&start).await.unwrap_err();
        assert!(error.as_db_error().unwrap().message().contains("label"), "{labels}: {error:?}");
    }
    assert_eq!(site.count("select count(*) from runs").await, 0);
}

#[tokio::test]
async fn failures_are_found_by_step_text_time_and_version_and_grouped_by_kind() {
    let site = Site::new().await;
    let engine = builder(&site).app_version("v2").launch().await.unwrap();
    site.probe.hold("slow");
    site.probe.set("fail slow");
    job("slow".into()).id("slow").on(&engine).start().await.unwrap();
    for n in 0..3 {
        fail(&engine, &format!("gateway-{n}"), &format!("Gateway returned 502 for order ord_{n}")).await;
    }
    let between = engine.summary("gateway-2").await.unwrap().finished_at.unwrap();
    fail(&engine, "card", "card declined: 100% of 4242\0").await;
    site.probe.release("slow");
    reaches(&engine, "slow", Status::Error).await;

    let all = Filter::new;
    assert_eq!(ids(&engine, all().failed_step("act")).await, ["slow"]);
    assert_eq!(ids(&engine, all().error_contains("gateway RET")).await, ["gateway-2", "gateway-1", "gateway-0"]);
    assert_eq!(ids(&engine, all().error_contains("100% of")).await, ["card"]);
    assert_eq!(ids(&engine, all().error_contains("1%0")).await, [""; 0]);
    assert_eq!(ids(&engine, all().ended_after(between)).await, ["slow", "card", "gateway-2"]);
    assert_eq!(ids(&engine, all().ended_before(between).failed_step("charge")).await, ["gateway-1", "gateway-0"]);
    assert_eq!(ids(&engine, all().app_version("v2")).await.len(), 5);
    assert_eq!(ids(&engine, all().app_version("v1")).await.len(), 0);

    let groups = engine.failures(None).await.unwrap();
    assert_eq!(groups.iter().map(|group| group.runs).collect::<Vec<_>>(), [3, 1, 1]);
    assert_eq!((&*groups[0].kind, groups[0].step.as_deref()), ("Gateway returned # for order # (502)", Some("charge")));
    assert_eq!(ids(&engine, groups[0].filter()).await.len(), 3);
    let periods = engine.activity(HOUR).await.unwrap();
    let sum = |count: fn(&durable::Period) -> u64| periods.iter().map(count).sum::<u64>();
    assert_eq!([sum(|p| p.started), sum(|p| p.succeeded), sum(|p| p.failed)], [5, 0, 5]);

    site.probe.set("mended");
    engine.retry("card").await.unwrap();
    reaches(&engine, "card", Status::Success).await;
    assert_eq!(engine.failures(None).await.unwrap().len(), 2);
    engine.prune(Retention::default().older_than(Duration::ZERO)).await.unwrap();
    assert_eq!(site.count("select (select count(*) from failures) + (select count(*) from actions)").await, 0);
}

/// Each filter that chooses another index, against the same filter applied by hand to the whole list.
#[tokio::test]
async fn pages_of_any_filter_hold_every_match_once() {
    let site = Site::new().await;
    let (engine, mut random) = (launch(&site).await, fastrand::Rng::with_seed(16));
    let calls = (0..120).map(|n| {
        let call = crate::order(["", "red fox", "blue fox"][random.usize(..3)].into()).id(format!("r{n}"));
        call.label("a", random.u8(..2).to_string())
            .label("b", random.u8(..5).to_string())
            .tenant(random.u8(..2).to_string())
    });
    engine.start_all(calls).await.unwrap();
    crate::all_end(&site).await;
    let runs = engine.list(Filter::new().limit(1000)).await.unwrap().runs;
    for _ in 0..60 {
        let (mut filter, mut wanted) = (Filter::new(), runs.clone());
        for _ in 0..random.usize(1..4) {
            let like = &runs[random.usize(..runs.len())];
            let (text, ended) =
                (|run: &durable::RunSummary| run.failure.as_ref().map(|it| it.error.to_string()), like.finished_at);
            let has = |name: &str| format!("{filter:?}").contains(name);
            match (random.u8(..6), text(like)) {
                (which @ 0..2, _) => {
                    let name = ["a", "b"][usize::from(which)];
                    filter = filter.label(name, &like.labels[name]);
                    wanted.retain(|run| run.labels[name] == like.labels[name]);
                }
                (2, _) if !has("tenant: Some") => {
                    filter = filter.tenant(like.tenant.clone().unwrap());
                    wanted.retain(|run| run.tenant == like.tenant);
                }
                (3, _) if !has("ended_after: Some") => {
                    filter = filter.ended_after(ended.unwrap());
                    wanted.retain(|run| run.finished_at >= ended);
                }
                (4, Some(error)) if !has("error: Some") => {
                    filter = filter.error_contains(&error);
                    wanted.retain(|run| text(run).as_ref() == Some(&error));
                }
                _ => {
                    filter = filter.failed_step("charge");
                    wanted.retain(|run| run.failure.is_some());
                }
            }
        }
        let (mut found, mut page) = (Vec::new(), Some(filter.clone().limit(7)));
        while let Some(asked) = page {
            let got = engine.list(asked.clone()).await.unwrap();
            found.extend(got.runs.into_iter().map(|run| run.id));
            page = got.next.map(|next| asked.after(next));
        }
        let mut wanted: Vec<_> = wanted.into_iter().map(|run| run.id).collect();
        found.sort();
        wanted.sort();
        assert_eq!(found, wanted, "{filter:?}");
    }
}
