use std::time::SystemTime;

use durable::{Status, branch, patched, workflow};
use futures_util::future::join_all;
use futures_util::stream::{self, FuturesUnordered, StreamExt};
use serde::Serialize;
use serde::de::DeserializeOwned;
use support::{Site, act, probe, reaches, soon};

/// Logs what the workflow has computed so far, on every replay, and then waits to be crashed.
async fn witness<T: std::fmt::Debug>(value: T) -> durable::Result<T> {
    probe().hit(format!("saw {value:?}"));
    act("end").await?;
    Ok(value)
}

/// Runs `call` up to its [`witness`], crashes it, and checks that replay computes the same with no step repeated.
async fn replays_alike<T: Serialize + DeserializeOwned + std::fmt::Debug>(
    site: &Site,
    call: impl Fn() -> durable::Call<T>,
) -> T {
    let doomed = site.doomed().await;
    site.probe.hold("end");
    call().id("run").on(&doomed).start().await.unwrap();
    site.probe.sees("end", 1).await;
    doomed.crash().await;
    let before = site.probe.take();
    site.probe.release("end");

    let value = soon(call().id("run").on(&site.engine().await)).await.unwrap();
    assert!(before.contains(&format!("saw {value:?}")), "{before:?} but then {value:?}");
    assert_eq!(site.probe.effects(), [format!("saw {value:?}"), "end".to_owned()]);
    value
}

#[durable::step]
async fn echo(text: String) -> String {
    tokio::time::sleep(std::time::Duration::from_millis(fastrand::u64(0..15))).await;
    probe().hit(&text);
    text
}

async fn chain(name: usize) -> String {
    echo(echo(echo(format!("{name}")).await + "a").await + "b").await
}

#[workflow]
async fn concurrent() -> durable::Result<Vec<String>> {
    let (a, b) = tokio::join!(chain(0), chain(1));
    let mut all = vec![a, b];
    all.extend(join_all((2..40).map(chain)).await);
    all.extend((40..46).map(chain).collect::<FuturesUnordered<_>>().collect::<Vec<_>>().await);
    let mut buffered = stream::iter(46..56).map(chain).buffer_unordered(3);
    while let Some(text) = buffered.next().await {
        all.push(echo(text).await);
    }
    witness(all).await
}

#[tokio::test]
async fn concurrent_chains_of_one_step_keep_their_own_results_and_their_order() {
    let mut all = replays_alike(&Site::new().await, concurrent).await;
    all.sort_by_key(|text| text.trim_end_matches("ab").parse::<usize>().unwrap());
    assert_eq!(all, (0..56).map(|name| format!("{name}ab")).collect::<Vec<_>>());
}

#[workflow]
async fn race() -> durable::Result<String> {
    let winner = tokio::select! {
        slow = act("slow") => slow?,
        fast = act("fast") => fast?,
    };
    witness(winner).await
}

#[tokio::test]
async fn the_loser_of_a_recorded_race_stays_unrun() {
    let site = Site::new().await;
    site.probe.hold("slow");
    assert_eq!(replays_alike(&site, race).await, "fast");
}

#[workflow]
async fn varying() -> durable::Result<(SystemTime, uuid::Uuid, f64, String)> {
    let (now, id) = tokio::join!(durable::now(), branch("ids", async { durable::uuid().await }));
    let caught = format!("{:#?}", act("doomed").await.unwrap_err());
    witness((now, id, durable::random().await, caught)).await
}

#[tokio::test]
async fn time_uuid_random_and_a_caught_error_are_the_same_on_replay() {
    let site = Site::new().await;
    site.probe.set("fail doomed");
    let (_, id, random, caught) = replays_alike(&site, varying).await;
    assert!(!id.is_nil() && (0.0..1.0).contains(&random) && caught.starts_with("doomed broke"));
}

#[workflow]
async fn watcher() -> durable::Result<Status> {
    let status = durable::state::<std::sync::OnceLock<durable::Durable>>().get().unwrap().status("watched").await?;
    witness(status).await
}

#[workflow]
async fn idle() -> durable::Result<()> {
    durable::recv::<()>("never", None).await;
    Ok(())
}

#[tokio::test]
async fn replay_sees_the_status_that_another_run_had_the_first_time() {
    let site = Site::new().await;
    let client = site.client().await;
    let builder = || site.builder().state(std::sync::OnceLock::from(client.clone()));
    let doomed = support::Doomed::launch(builder()).await;
    idle().id("watched").on(&doomed).start().await.unwrap();
    reaches(&client, "watched", Status::Suspended).await;
    site.probe.hold("end");
    watcher().id("watcher").on(&doomed).start().await.unwrap();
    site.probe.sees("end", 1).await;
    doomed.crash().await;

    client.cancel("watched").await.unwrap();
    site.probe.release("end");
    assert_eq!(soon(watcher().id("watcher").on(&builder().launch().await.unwrap())).await.unwrap(), Status::Suspended);
}

/// Flags stand in for deploying other code.
#[workflow]
async fn edited() -> durable::Result<bool> {
    let code = probe();
    let new = code.is_set("patched") && patched("greet").await;
    if new || code.is_set("inserted") {
        echo("hello".into()).await;
    }
    if code.is_set("retyped") {
        retyped().await;
    } else if !code.is_set("removed") {
        act("charge").await?;
        durable::recv::<()>("go", None).await;
    }
    Ok(new)
}

#[durable::step(name = "act")]
async fn retyped() -> u32 {
    1
}

#[tokio::test]
async fn code_that_no_longer_matches_pauses_the_run_until_it_is_mended() {
    let site = Site::new().await;
    let engine = site.engine().await;
    let edits = [
        ("inserted", r#"recorded step 1 as "act", but the code now calls "echo""#),
        ("removed", r#"recorded step 1 as "act", but the code no longer calls it"#),
        ("retyped", r#"recorded step 1 as "act", but its result no longer decodes"#),
    ];
    for (edit, complaint) in edits {
        let handle = edited().id(edit).on(&engine).start().await.unwrap();
        reaches(&engine, edit, Status::Suspended).await;
        site.probe.set(edit);
        engine.send(edit, "go", &()).await.unwrap();
        assert_eq!(soon(handle.settled()).await.unwrap(), Status::Paused);
        let reason = engine.summary(edit).await.unwrap().pause_reason.unwrap();
        assert!(reason.contains(complaint), "{reason}");

        site.probe.clear(edit);
        engine.resume(edit).await.unwrap();
        soon(handle.result()).await.unwrap();
        assert_eq!(site.probe.take(), ["charge"]);
    }
}

#[tokio::test]
async fn patched_keeps_old_runs_on_the_old_code_and_new_runs_on_the_new_through_a_crash() {
    let site = Site::new().await;
    let doomed = site.doomed().await;
    for id in ["old", "new"] {
        edited().id(id).on(&doomed).start().await.unwrap();
        reaches(&doomed, id, Status::Suspended).await;
        site.probe.set("patched");
    }
    doomed.crash().await;
    let engine = site.engine().await;
    for (id, new) in [("old", false), ("new", true)] {
        engine.send(id, "go", &()).await.unwrap();
        assert_eq!(soon(engine.handle::<bool>(id).result()).await.unwrap(), new);
    }
    assert_eq!(site.probe.effects(), ["charge", "hello", "charge"]);
}

#[workflow]
async fn yields() -> durable::Result<String> {
    let first = act("first").await?;
    tokio::task::yield_now().await;
    witness(first + &act("second").await?).await
}

#[tokio::test]
async fn a_yield_between_steps_is_not_taken_for_changed_code() {
    assert_eq!(replays_alike(&Site::new().await, yields).await, "firstsecond");
}
