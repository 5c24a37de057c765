use std::sync::{Arc, Mutex};
use std::time::Duration;

use durable::{Durable, ErrorKind, Filter, Recovery, Retention, Status, workflow};
use support::{Site, act, reaches, soon, until};

use crate::{DAY, HOUR};

fn everything() -> Retention {
    Retention::default().older_than(Duration::ZERO)
}

async fn ids(engine: &Durable) -> Vec<String> {
    let mut ids: Vec<_> = engine.list(Filter::new()).await.unwrap().runs.into_iter().map(|run| run.id).collect();
    ids.sort();
    ids
}

/// Prunes, and checks that a dry run foresaw it.
async fn prune(engine: &Durable, policy: Retention) -> Vec<String> {
    let before = ids(engine).await;
    let foreseen = engine.prune(policy.clone()).dry_run().await.unwrap();
    assert_eq!(ids(engine).await, before);
    let done = engine.prune(policy).await.unwrap();
    assert_eq!((&foreseen.by_status, foreseen.kept), (&done.by_status, done.kept));
    let after = ids(engine).await;
    assert_eq!((before.len() - after.len()) as u64, done.runs);
    after
}

/// The number of rows in each table that has a `run_key`.
async fn parts(site: &Site) -> Vec<(String, i64)> {
    let tables = "select table_name::text from information_schema.columns
                  where table_schema = current_schema and column_name = 'run_key' order by 1";
    let mut counts = Vec::new();
    for row in site.sql().await.query(tables, &[]).await.unwrap() {
        let table: String = row.get(0);
        counts.push((table.clone(), site.count(&format!("select count(*) from {table}")).await));
    }
    counts
}

#[workflow]
async fn chore(effect: String) -> durable::Result<String> {
    act(&effect).await
}

#[workflow]
async fn elder(child: String) -> durable::Result<String> {
    chore(child.clone()).id(child).await?;
    act("elder").await
}

#[workflow]
async fn listener() -> durable::Result<Option<u32>> {
    durable::publish("state", "listening").await;
    act("listener").await?;
    Ok(durable::wait_for_event("paid", "1", 365 * DAY).await)
}

#[tokio::test]
async fn runs_go_by_the_age_of_their_status_and_crashed_ones_only_when_named() {
    let site = Site::new().await;
    site.probe.hold("held");
    site.probe.set("fail error");
    let doomed = site.doomed().await;
    chore("held".into()).id("crashed").on(&doomed).start().await.unwrap();
    site.probe.sees("held", 1).await;
    doomed.crash().await;
    let engine = site.builder().recovery(Recovery::default().auto_resume(false)).launch().await.unwrap();
    reaches(&engine, "crashed", Status::Crashed).await;
    chore("success".into()).id("success").on(&engine).await.unwrap();
    chore("error".into()).id("error").on(&engine).await.unwrap_err();
    chore("held".into()).id("live").on(&engine).start().await.unwrap();

    let policy = Retention::default().older_than(3 * DAY).status(Status::Success, DAY).batch_size(1);
    assert_eq!(prune(&engine, policy.clone()).await, ["crashed", "error", "live", "success"]);
    site.skip(2 * DAY).await;
    chore("young".into()).id("young").on(&engine).await.unwrap();
    assert_eq!(prune(&engine, policy.clone()).await, ["crashed", "error", "live", "young"]);
    site.skip(4 * DAY).await;
    assert_eq!(prune(&engine, Retention::default()).await, ["crashed", "error", "live", "young"]);
    assert_eq!(prune(&engine, policy.clone().keep(Status::Error)).await, ["crashed", "error", "live"]);
    assert_eq!(prune(&engine, policy.clone()).await, ["crashed", "live"]);
    assert_eq!(prune(&engine, policy.status(Status::Crashed, DAY)).await, ["live"]);
}

#[tokio::test]
async fn every_row_of_a_long_run_goes_in_small_batches_even_if_a_pass_is_cut_short() {
    let site = Site::new().await;
    let engine = site.engine().await;
    site.probe.set("fail listener");
    listener().id("long").on(&engine).await.unwrap_err();
    site.probe.clear("fail listener");
    engine.retry("long").await.unwrap();
    reaches(&engine, "long", Status::Suspended).await;
    engine.emit("paid", "1", &7).await.unwrap();
    reaches(&engine, "long", Status::Success).await;
    let lengthen = "insert into entries (run_key, token, started_at, ended_at, seq, position, after, kind, state,
                                         origin, branch, name)
                    select key, n, now(), now(), n, n, 0, 0, 0, 0, '', 'act'
                    from runs, generate_series(100, 100099) n";
    site.sql().await.batch_execute(lengthen).await.unwrap();
    let before = parts(&site).await;
    assert!(before.iter().all(|(table, rows)| *rows > 0 || table == "pruned"), "{before:?}");

    let (begun, mut has_begun) = tokio::sync::watch::channel(0);
    tokio::select! {
        biased;
        _ = has_begun.wait_for(|&rows| rows > 0) => {}
        _ = engine.prune(everything()).on_progress(move |report| _ = begun.send(report.rows)).into_future() => {}
    }
    assert_eq!(engine.status("long").await.unwrap_err().kind(), ErrorKind::NotFound);
    assert!(site.count("select count(*) from entries").await > 90_000);

    let totals = Arc::new(Mutex::new(vec![0]));
    let log = totals.clone();
    engine.prune(everything()).on_progress(move |report| log.lock().unwrap().push(report.rows)).await.unwrap();
    assert!(totals.lock().unwrap().windows(2).all(|pair| pair[1] - pair[0] <= 2100));
    let after = parts(&site).await;
    assert!(after.iter().all(|(_, rows)| *rows == 0), "{after:?}");
}

#[tokio::test]
async fn a_child_stays_while_its_parent_is_live_or_can_be_retried() {
    let site = Site::new().await;
    let engine = site.engine().await;
    site.probe.hold("elder");
    site.probe.set("fail elder");
    elder("child".into()).id("parent").on(&engine).start().await.unwrap();
    site.probe.sees("elder", 1).await;
    assert_eq!(prune(&engine, everything()).await, ["child", "parent"]);

    site.probe.release("elder");
    reaches(&engine, "parent", Status::Error).await;
    assert_eq!(prune(&engine, everything().keep(Status::Error)).await, ["child", "parent"]);
    assert_eq!(prune(&engine, everything()).await, [""; 0]);
}

#[tokio::test]
async fn a_source_and_its_children_stay_until_the_rerun_has_copied_its_results() {
    let site = Site::new().await;
    let (engine, client) = (site.engine().await, site.client().await);
    elder("child".into()).id("source").on(&engine).await.unwrap();
    engine.shutdown().await;
    let again = client.rerun("source").id("again").start().await.unwrap();
    assert_eq!(prune(&client, everything()).await, ["again", "child", "source"]);

    site.engine().await;
    soon(again.result()).await.unwrap();
    assert_eq!(site.probe.effects(), ["child", "elder"]);
    assert_eq!(prune(&client, everything()).await, [""; 0]);
}

#[workflow]
async fn follower(leader: String) -> durable::Result<String> {
    let leader = chore("leader".into()).id(leader).start().await?;
    act("follower").await?;
    Ok(leader.result().await?)
}

#[workflow]
async fn watcher(id: String) -> durable::Result<String> {
    let engine = durable::state::<std::sync::OnceLock<Durable>>();
    Ok(engine.get().unwrap().handle::<String>(id).result().await?)
}

#[tokio::test]
async fn a_run_stays_while_a_live_run_awaits_it_by_id() {
    let site = Site::new().await;
    let slot = std::sync::OnceLock::from(site.client().await);
    let engine = site.builder().state(slot).record_inputs(true).launch().await.unwrap();
    let (attached, watched) = (r#"a "quoted" \ é"#, "watched");
    site.probe.hold("follower");
    site.probe.hold("watched");
    chore("leader".into()).id(attached).on(&engine).await.unwrap();
    let follower = follower(attached.into()).id("follower").on(&engine).start().await.unwrap();
    chore("watched".into()).id(watched).on(&engine).start().await.unwrap();
    let watcher = watcher(watched.into()).id("watcher").on(&engine).start().await.unwrap();
    site.probe.sees("follower", 1).await;
    until("the wait is recorded", async || site.count("select count(*) from entries where kind = 7").await > 0).await;
    engine.pause("watcher").await.unwrap();
    site.probe.release("watched");
    reaches(&engine, watched, Status::Success).await;
    assert_eq!(prune(&engine, everything()).await, [attached, "follower", watched, "watcher"]);

    site.probe.release("follower");
    engine.resume("watcher").await.unwrap();
    assert_eq!(soon(follower.result()).await.unwrap(), "leader");
    assert_eq!(soon(watcher.result()).await.unwrap(), "watched");
    assert_eq!(prune(&engine, everything()).await, [""; 0]);
}

#[tokio::test]
async fn an_event_stays_while_a_run_could_still_come_to_wait_for_it() {
    let site = Site::new().await;
    let engine = site.engine().await;
    engine.emit("paid", "1", &1).await.unwrap();
    site.skip(HOUR).await;
    site.probe.hold("listener");
    let late = listener().on(&engine).start().await.unwrap();
    engine.emit("paid", "1", &2).await.unwrap();
    site.skip(3 * DAY).await;
    let policy = Retention::default().events(DAY);
    engine.prune(policy.clone()).await.unwrap();
    assert_eq!(site.count("select count(*) from events").await, 1);

    site.probe.release("listener");
    assert_eq!(soon(late.result()).await.unwrap(), Some(2));
    assert_eq!(site.count("select count(*) from subscriptions").await, 1);
    site.skip(5 * DAY).await;
    engine.prune(policy).await.unwrap();
    assert_eq!(site.count("select (select count(*) from events) + count(*) from subscriptions").await, 0);
}

#[workflow]
async fn actor() -> durable::Result<()> {
    durable::recv::<u32>("mail", 365 * DAY).await;
    durable::continue_as_new(actor()).await
}

#[tokio::test]
async fn old_keys_of_read_messages_go_and_unread_messages_stay() {
    let site = Site::new().await;
    let engine = site.engine().await;
    let keys = async || site.count("select count(*) from inbox where kind = 3").await;
    actor().id("actor").on(&engine).start().await.unwrap();
    engine.send("actor", "unread", &0).await.unwrap();
    engine.send_once("actor", "mail", &1, "old").await.unwrap();
    site.skip(2 * DAY).await;
    engine.send_once("actor", "mail", &2, "new").await.unwrap();
    until("both are read", async || keys().await == 2).await;
    engine.prune(Retention::default().older_than(DAY)).await.unwrap();
    assert_eq!((keys().await, site.count("select count(*) from inbox where idempotency_key = 'new'").await), (1, 1));
    assert_eq!(site.count("select count(*) from inbox where topic = 'unread'").await, 1);
}

#[workflow]
async fn two_steps(name: String) -> durable::Result<String> {
    act(&name).await?;
    act("second").await
}

#[tokio::test(flavor = "multi_thread")]
async fn a_retry_or_a_rerun_that_races_a_prune_finds_the_run_whole_or_gone() {
    let site = Site::new().await;
    let (engine, client) = (site.engine().await, site.client().await);
    let policy = Retention::default().status(Status::Error, Duration::ZERO);
    for round in 0..30 {
        let id = format!("run-{round}");
        site.probe.set("fail second");
        two_steps(id.clone()).id(&id).on(&engine).await.unwrap_err();
        site.probe.clear("fail second");
        let again = async {
            // Slides across the prune's statements as the rounds go.
            for _ in 0..round / 6 {
                let _ = engine.status(&id).await;
            }
            match round % 2 {
                0 => engine.retry(&id).await.map(|()| engine.handle(&id)),
                _ => engine.rerun(&id).start_as::<String>().await,
            }
        };
        let (pruned, again) = tokio::join!(client.prune(policy.clone()).into_future(), again);
        match again {
            Ok(handle) => assert_eq!(soon(handle.result()).await.unwrap(), "second"),
            Err(error) => assert!(pruned.unwrap().runs > 0 && engine.status(&id).await.is_err(), "{error}"),
        }
        assert_eq!(site.probe.count(&id), 1, "a recorded step ran again");
    }
}

#[tokio::test]
async fn the_background_policy_waits_for_the_executor_whose_turn_it_is_until_that_dies() {
    let site = Site::new().await;
    let holder = site.doomed().await;
    chore("old".into()).id("old").on(&holder).await.unwrap();
    let sql = site.sql().await;
    let hold = "update pruner set holder = (select incarnation from executors);
                create table asked ();
                create function note() returns trigger language plpgsql set search_path from current
                as 'begin insert into asked default values; return null; end';
                create trigger note after update on pruner execute function note()";
    sql.batch_execute(hold).await.unwrap();
    let engine = site.builder().retention(everything().interval(Duration::from_millis(20))).launch().await.unwrap();
    until("it has asked for a turn", async || site.count("select count(*) from asked").await >= 3).await;
    assert_eq!(ids(&engine).await, ["old"]);

    holder.crash().await;
    until("the run is gone", async || ids(&engine).await.is_empty()).await;
    chore("next".into()).on(&engine).start().await.unwrap();
    until("the next is gone", async || ids(&engine).await.is_empty()).await;
}

#[tokio::test]
async fn a_bad_policy_is_refused_with_its_cause() {
    let site = Site::new().await;
    let client = site.client().await;
    for (policy, cause) in [
        (everything().status(Status::Paused, DAY), "names PAUSED"),
        (everything().batch_size(0), "batch size of 0"),
        (everything().interval(Duration::ZERO), "interval of zero"),
    ] {
        assert!(client.prune(policy.clone()).await.unwrap_err().to_string().contains(cause));
        assert!(site.builder().retention(policy).launch().await.unwrap_err().to_string().contains(cause));
    }
    for text in [r#"{"older_than": 30}"#, r#"{"older": "30d"}"#, r#"{"statuses": {"DONE": "1d"}}"#] {
        assert!(serde_json::from_str::<Retention>(text).is_err(), "{text}");
    }
}
