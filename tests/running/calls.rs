use durable::{Durable, ErrorKind, RunError, Status, step, workflow};
use futures_util::future::join_all;
use serde::{Deserialize, Serialize};
use serde_json::json;
use support::{Site, act, reaches, soon};

#[workflow]
async fn two_steps(first: String, second: Option<String>) -> durable::Result<String> {
    Ok(act(&first).await? + &act(second.as_deref().unwrap_or("-")).await?)
}

#[workflow]
async fn other() -> durable::Result<()> {
    Ok(())
}

#[tokio::test]
async fn a_call_returns_the_workflows_value_and_stores_it() {
    let site = Site::new().await;
    let engine = site.engine().await;
    assert_eq!(soon(two_steps("a".into(), Some("b".into())).id("one").on(&engine)).await.unwrap(), "ab");
    assert_eq!(engine.status("one").await.unwrap(), Status::Success);
    assert_eq!(site.client().await.handle::<String>("one").result().await.unwrap(), "ab");
    assert_eq!(site.probe.effects(), ["a", "b"]);
}

#[tokio::test]
async fn starting_one_id_200_times_from_two_engines_makes_one_run() {
    let site = Site::new().await;
    let engines = [site.engine().await, site.engine().await];
    let calls = (0..200).map(|n| two_steps("a".into(), None).id("same").on(&engines[n % 2]));
    for result in soon(join_all(calls)).await {
        assert_eq!(result.unwrap(), "a-");
    }
    assert_eq!(site.probe.effects(), ["a", "-"]);
    assert_eq!(engines[0].summary("same").await.unwrap().recoveries, 0);
}

#[tokio::test]
async fn a_run_started_right_after_launch_is_never_taken_for_an_orphan() {
    let site = Site::new().await;
    for round in 0..15 {
        let engine = site.engine().await;
        soon(two_steps(format!("round {round}"), None).on(&engine)).await.unwrap();
        engine.shutdown().await;
        assert_eq!(site.probe.count(&format!("round {round}")), 1);
    }
    assert_eq!(site.count("select sum(recoveries) from runs").await, 0);
}

#[tokio::test]
async fn an_id_that_another_workflow_has_is_refused() {
    let engine = Site::new().await.engine().await;
    other().id("taken").on(&engine).await.unwrap();
    let error = two_steps("a".into(), None).id("taken").on(&engine).start().await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Conflict);
    assert!(error.to_string().contains(r#""other", not of "two_steps""#), "{error}");
}

#[tokio::test]
async fn an_empty_id_is_refused_at_every_entry_point() {
    let engine = Site::new().await.engine().await;
    other().id("real").on(&engine).await.unwrap();
    let errors = [
        other().id("").on(&engine).await.unwrap_err().to_string(),
        other().id("").on(&engine).start().await.unwrap_err().to_string(),
        engine.call("other", &json!({})).id("").await.unwrap_err().to_string(),
        engine.handle::<()>("").result().await.unwrap_err().to_string(),
        engine.status("").await.unwrap_err().to_string(),
        engine.summary("").await.unwrap_err().to_string(),
        engine.history("").await.unwrap_err().to_string(),
        engine.send("", "topic", &1).await.unwrap_err().to_string(),
        engine.published::<u8>("", "name").await.unwrap_err().to_string(),
        engine.cancel("").await.unwrap_err().to_string(),
        engine.pause("").await.unwrap_err().to_string(),
        engine.resume("").await.unwrap_err().to_string(),
        engine.retry("").await.unwrap_err().to_string(),
        engine.rerun("").start().await.unwrap_err().to_string(),
        engine.rerun("real").id("").start().await.unwrap_err().to_string(),
    ];
    for error in errors {
        assert_eq!(error, "the workflow id is empty");
    }
}

#[tokio::test]
async fn an_id_is_text_whatever_it_holds() {
    let engine = Site::new().await.engine().await;
    let id = "'); drop table runs; -- {s} \\ \"é\" 🦀";
    assert_eq!(two_steps("\0".into(), None).id(id).on(&engine).await.unwrap(), "\0-");
    assert_eq!(engine.summary(id).await.unwrap().id, id);
    let error = other().id("a\0b").on(&engine).start().await.unwrap_err();
    assert!(error.to_string().contains("control character"), "{error}");
}

#[tokio::test]
async fn dropping_a_call_or_a_handle_does_not_stop_the_run() {
    let site = Site::new().await;
    let engine = site.engine().await;
    site.probe.hold("held");
    drop(two_steps("held".into(), None).id("handle").on(&engine).start().await.unwrap());
    tokio::select! {
        _ = two_steps("held".into(), None).id("call").on(&engine) => unreachable!("the step is held"),
        () = site.probe.sees("held", 2) => {}
    }
    site.probe.release("held");
    reaches(&engine, "handle", Status::Success).await;
    reaches(&engine, "call", Status::Success).await;
}

#[tokio::test]
async fn a_call_without_an_engine_named_says_when_there_are_several() {
    let site = Site::new().await;
    let _engines = (site.engine().await, site.engine().await);
    let error = other().await.unwrap_err().to_string();
    assert!(error.contains("engines are running") && error.contains(".on(&engine)"), "{error}");
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
enum Declined {
    NoFunds { short: u32 },
}

#[step]
async fn decline() -> Result<(), Declined> {
    Err(Declined::NoFunds { short: 7 })
}

#[workflow]
async fn typed() -> Result<(), Declined> {
    decline().await
}

#[workflow]
async fn with_anyhow() -> anyhow::Result<u8> {
    use anyhow::Context;
    act("fine").await?;
    "x".parse().context("reading the count")
}

#[tokio::test]
async fn a_serde_error_comes_back_as_itself_and_anyhow_keeps_its_chain() {
    let engine = Site::new().await.engine().await;
    let error = typed().id("typed").on(&engine).await.unwrap_err();
    assert_eq!(error.returned(), Some(&Declined::NoFunds { short: 7 }));
    assert_eq!(error.failure().unwrap().step.as_deref(), Some("decline"));
    let again = engine.handle::<()>("typed").error_type::<Declined>().result().await.unwrap_err();
    assert_eq!(again.returned(), error.returned());

    let error = with_anyhow().on(&engine).await.unwrap_err().into_returned().unwrap();
    assert_eq!(format!("{error:#}"), "reading the count: invalid digit found in string");
}

#[step]
async fn explode() {
    panic!("the wire was cut");
}

#[workflow]
async fn panics(in_step: bool) -> durable::Result<()> {
    if in_step {
        explode().await;
    }
    panic!("the body gave up");
}

#[tokio::test]
async fn a_panic_ends_its_own_run_with_message_and_backtrace_and_no_other() {
    let site = Site::new().await;
    let engine = site.engine().await;
    site.probe.hold("bystander");
    let bystander = two_steps("bystander".into(), None).on(&engine).start().await.unwrap();
    for (in_step, message, frame) in [(true, "the wire was cut", "explode"), (false, "the body gave up", "panics")] {
        let Err(RunError::Aborted(failure)) = soon(panics(in_step).on(&engine)).await else {
            panic!("it did not abort")
        };
        assert_eq!((failure.status, failure.step.is_some()), (Status::Error, in_step));
        assert!(failure.error.message().contains(message), "{failure}");
        assert!(failure.error.backtrace().unwrap().contains(frame), "{:#?}", failure.error);
    }
    site.probe.release("bystander");
    assert_eq!(soon(bystander.result()).await.unwrap(), "bystander-");
}

#[step]
async fn blob(size: usize) -> String {
    "x".repeat(size)
}

#[workflow]
async fn blobs(count: u32, size: usize) -> durable::Result<()> {
    for _ in 0..count {
        blob(size).await;
    }
    Ok(())
}

#[tokio::test]
async fn each_limit_is_refused_at_once_and_by_name() {
    let site = Site::new().await;
    let engine = site.builder().max_payload_size(1000).max_operations(5).launch().await.unwrap();
    let refused = async |call: durable::Call<()>| soon(call.on(&engine)).await.unwrap_err().to_string();

    soon(blobs(5, 998).on(&engine)).await.unwrap();
    assert!(refused(blobs(6, 1)).await.contains("limit of 5 operations per run"));
    assert!(refused(blobs(1, 999)).await.contains(r#"output of "blob" is 1001 bytes, over the payload size limit"#));
    assert!(refused(other().id("x".repeat(256))).await.contains("256 bytes long, over the length limit of 255"));
    let input = two_steps("x".repeat(1000), None).on(&engine).start().await.unwrap_err();
    assert!(input.to_string().contains("payload size limit"), "{input}");
}

#[tokio::test]
async fn the_default_payload_limit_is_16_mebibytes() {
    let engine = Site::new().await.engine().await;
    soon(blobs(1, (16 << 20) - 2).on(&engine)).await.unwrap();
    assert!(soon(blobs(1, 16 << 20).on(&engine)).await.unwrap_err().to_string().contains("limit of 16777216"));
}

#[tokio::test]
async fn input_that_does_not_decode_ends_its_run_and_spares_the_rest_of_the_batch() {
    let site = Site::new().await;
    let client = site.client().await;
    let start = async |input| client.call("two_steps", &input).start().await.unwrap();
    let runs =
        [start(json!({"first": "a"})).await, start(json!({"first": 5})).await, start(json!({"first": "b"})).await];
    site.engine().await;
    assert_eq!(soon(runs[0].result()).await.unwrap(), "a-");
    assert!(soon(runs[1].result()).await.unwrap_err().to_string().contains("input cannot be decoded"));
    assert_eq!(soon(runs[2].result()).await.unwrap(), "b-");
}

#[tokio::test]
async fn a_locked_or_refused_row_holds_up_no_other_run() {
    let site = Site::new().await;
    let engine = site.engine().await;
    let sql = site.sql().await;
    sql.batch_execute("alter table entries add constraint picky check (payload <> '\"poison\"')").await.unwrap();
    site.probe.hold("locked");
    let locked = two_steps("locked".into(), None).id("locked").on(&engine).start().await.unwrap();
    sql.batch_execute("begin; select from runs where id = 'locked' for update").await.unwrap();
    site.probe.release("locked");

    let names = (0..40).map(|n| if n == 20 { "poison".to_owned() } else { n.to_string() });
    let results = soon(join_all(names.map(|name| two_steps(name, None).on(&engine)))).await;
    let failed: Vec<String> = results.iter().filter_map(|result| Some(result.as_ref().err()?.to_string())).collect();
    assert!(matches!(&failed[..], [only] if only.contains("picky")), "{failed:?}");
    assert_eq!(engine.status("locked").await.unwrap(), Status::Pending);

    sql.batch_execute("commit").await.unwrap();
    assert_eq!(soon(locked.result()).await.unwrap(), "locked-");
    assert_eq!(site.probe.count("locked"), 1);
}

#[tokio::test]
async fn settings_that_make_no_sense_fail_the_launch_by_name() {
    let builders = [
        (Durable::builder().concurrency(0), "concurrency is zero"),
        (Durable::builder().pool_size(0), "pool_size is zero"),
        (Durable::builder().executor_id(""), "executor id is empty"),
        (Durable::builder().schema("a\"b"), "cannot be the schema's name"),
        (Durable::builder().database_url(" "), "URL is empty"),
        (Durable::builder().queue(durable::Queue::new("q").concurrency(0)), "concurrency of 0"),
    ];
    for (builder, cause) in builders {
        let error = builder.launch().await.unwrap_err().to_string();
        assert!(error.contains(cause), "{error}");
    }
}
