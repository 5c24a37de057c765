//! The primary is lost, and a standby takes its place.

use std::time::Duration;

use durable::{Durable, ErrorKind, Queue, RunError, Status, Transaction, step, workflow};
use futures_util::FutureExt;
use futures_util::future::{pending, try_join_all};
use serde_json::{Value, json};
use support::cluster::Cluster;
use support::proxy::Proxy;
use support::standby::Standby;
use support::{Site, act, probe, reaches, soon, until};

use crate::{HOUR, doing, listener, strangers_go_on};

struct Pair {
    primary: Cluster,
    proxy: Proxy,
    site: Site,
    engine: Durable,
}

impl Pair {
    async fn new() -> Self {
        let primary = Cluster::options().setting("fsync", "off").start().await;
        let proxy = Proxy::start(&primary).await;
        let site = Site::at(proxy.url());
        let engine = site.builder().queue(Queue::new("metered").rate_limit(1, HOUR)).launch().await.unwrap();
        site.sql().await.batch_execute("create table public.ledger (entry text)").await.unwrap();
        Self { primary, proxy, site, engine }
    }

    /// What commits from now on will be lost.
    async fn lagging_standby(&self) -> Standby {
        let standby = Standby::of(&self.primary).await;
        standby.fall_behind(&self.primary).await;
        standby
    }

    async fn fail_over(&mut self, standby: Standby) {
        self.primary = standby.promote(&self.primary).await;
        self.proxy.lead_to(&self.primary);
        until("requests work again", async || try_join_all((0..20).map(|_| self.engine.health())).await.is_ok()).await;
    }

    async fn assert_no_hole(&self) {
        let holes = "select count(*) from (select from entries group by run_key having max(seq) <> count(*)) holed";
        assert_eq!(self.site.count(holes).await, 0);
    }
}

#[step(transaction)]
async fn enter(tx: &Transaction<'_>, entry: &str) -> durable::Result<()> {
    tx.execute("insert into public.ledger values ($1)", &[&entry]).await?;
    probe().pass(entry).await;
    Ok(())
}

#[workflow]
async fn books(name: String, ends_in_a_transaction: bool) -> durable::Result<()> {
    act(&format!("{name} 1")).await?;
    act(&format!("{name} 2")).await?;
    enter(&format!("{name} 3")).await?;
    let last = format!("{name} 4");
    if ends_in_a_transaction { enter(&last).await } else { act(&last).await.map(drop) }
}

#[tokio::test]
async fn with_a_synchronous_standby_nothing_is_lost_or_repeated() {
    let mut pair = Pair::new().await;
    let standby = Standby::synchronous(&pair.primary).await;
    let (engine, probe) = (pair.engine.clone(), pair.site.probe.clone());
    probe.hold("r 4");
    let run = books("r".into(), false).on(&engine).start().await.unwrap();
    let heard = listener(2).id("listener").on(&engine).start().await.unwrap();
    engine.send("listener", "word", "before").await.unwrap();
    probe.sees("r 4", 1).await;
    pair.fail_over(standby).await;

    probe.release("r 4");
    engine.send("listener", "word", "after").await.unwrap();
    soon(run.result()).await.unwrap();
    assert_eq!(soon(heard.result()).await.unwrap(), ["before", "after"]);
    assert_eq!(probe.effects(), ["r 1", "r 2", "r 3", "r 4"]);
    assert_eq!(pair.site.count("select count(*) from public.ledger").await, 1);
}

#[tokio::test]
async fn a_caller_whose_start_was_lost_never_gets_the_result_of_the_run_that_has_its_key() {
    let mut pair = Pair::new().await;
    let (standby, engine) = (pair.lagging_standby().await, pair.engine.clone());
    pair.site.probe.hold("lost");
    let lost = try_join_all((0..60).map(|_| doing("lost").on(&engine).start())).await.unwrap();
    let early = tokio::spawn(lost[50].result());
    pair.fail_over(standby).await;

    soon(try_join_all((0..60).map(|_| doing("other").on(&engine)))).await.unwrap();
    pair.site.probe.release("lost");
    let is_gone = |result| matches!(result, Err(RunError::Engine(error)) if error.kind() == ErrorKind::NotFound);
    assert!(is_gone(soon(early).await.unwrap()));
    for handle in lost {
        assert!(is_gone(soon(handle.result()).await));
    }
    assert_eq!(pair.site.count("select count(*) from entries").await, 60);
}

#[tokio::test]
async fn a_run_whose_checkpoints_were_lost_goes_on_from_what_survived() {
    let mut pair = Pair::new().await;
    let (engine, probe) = (pair.engine.clone(), pair.site.probe.clone());
    let mut runs = Vec::new();
    for (name, held) in [("plain", "plain 2"), ("booked", "booked 2"), ("whole", "whole 4")] {
        probe.hold(held);
        probe.hold(&format!("{name} 4"));
        runs.push(books(name.into(), name == "booked").on(&engine).start().await.unwrap());
        probe.sees(held, 1).await;
    }
    let standby = pair.lagging_standby().await;
    for name in ["plain", "booked"] {
        probe.release(&format!("{name} 2"));
        probe.sees(&format!("{name} 4"), 1).await;
    }
    pair.fail_over(standby).await;

    ["plain 4", "booked 4", "whole 4"].into_iter().for_each(|effect| probe.release(effect));
    soon(try_join_all(runs.iter().map(|run| run.result()))).await.unwrap();
    let counts = |name: &str| [1, 2, 3, 4].map(|step| probe.count(&format!("{name} {step}")));
    assert_eq!([counts("plain"), counts("booked"), counts("whole")], [[1, 2, 2, 2], [1, 2, 2, 2], [1, 1, 1, 1]]);
    assert_eq!(pair.site.count("select count(*) from public.ledger").await, 4);
    pair.assert_no_hole().await;
}

#[workflow]
async fn requests(starts_a_child: bool) -> durable::Result<Vec<String>> {
    let request = async {
        act(&format!("before {starts_a_child}")).await?;
        match starts_a_child {
            true => Ok(doing("child").await?),
            false => Ok(vec![durable::send("listener", "word", "sent").await.to_string()]),
        }
    };
    Ok(tokio::try_join!(request, act(if starts_a_child { "beside" } else { "nothing" }))?.0)
}

#[tokio::test]
async fn a_request_that_was_lost_before_its_checkpoint_is_made_again() {
    let mut pair = Pair::new().await;
    let (engine, probe) = (pair.engine.clone(), pair.site.probe.clone());
    let heard = listener(1).id("listener").on(&engine).start().await.unwrap();
    ["before true", "before false", "beside"].into_iter().for_each(|effect| probe.hold(effect));
    let runs = try_join_all([true, false].map(|child| requests(child).on(&engine).start())).await.unwrap();
    let standby = Standby::of(&pair.primary).await;

    // The requests wait until the standby has fallen behind, and their checkpoints for ever.
    let sql = support::cluster::connect(pair.primary.url()).await;
    let schema = &pair.site.schema;
    let obstacles = format!(
        "create function public.on_this_server() returns boolean return inet_server_port() = {};
         create function public.refuse() returns trigger language plpgsql as $$ begin raise 'later' using errcode = '53000'; end $$;
         create trigger later before insert on {schema}.runs for each row when (public.on_this_server()) execute function public.refuse();
         create trigger later before insert on {schema}.inbox for each row when (public.on_this_server()) execute function public.refuse();
         create trigger later before insert on {schema}.entries for each row
         when (new.kind > 0 and public.on_this_server()) execute function public.refuse()",
        pair.primary.port()
    );
    reaches(&engine, "listener", Status::Suspended).await;
    sql.batch_execute(&obstacles).await.unwrap();
    probe.release("before true");
    probe.release("before false");
    until("the steps are recorded", async || pair.site.count("select count(*) from entries where kind = 0").await == 3)
        .await;
    standby.fall_behind(&pair.primary).await;
    for table in ["runs", "inbox"] {
        sql.batch_execute(&format!("drop trigger later on {schema}.{table}")).await.unwrap();
    }
    probe.sees("child", 1).await;
    until("it is sent", async || pair.site.count("select count(*) from inbox where kind = 0").await == 1).await;
    pair.fail_over(standby).await;

    probe.release("beside");
    assert_eq!(soon(runs[0].result()).await.unwrap(), ["child"]);
    assert_eq!(soon(heard.result()).await.unwrap(), ["sent"]);
    assert_eq!(soon(runs[1].result()).await.unwrap(), ["true"]);
    assert_eq!(["before true", "before false", "beside"].map(|effect| probe.count(effect)), [1, 1, 1]);
}

#[workflow]
async fn naps() -> durable::Result<()> {
    durable::sleep(Duration::from_millis(400)).await;
    Ok(())
}

#[tokio::test]
async fn no_run_is_left_in_line_though_transaction_numbers_are_issued_again() {
    let mut pair = Pair::new().await;
    let engine = pair.engine.clone();
    try_join_all((0..3).map(|_| doing("metered").queue("metered").on(&engine).start())).await.unwrap();
    let heard = listener(1).id("listener").on(&engine).start().await.unwrap();
    reaches(&engine, "listener", Status::Suspended).await;
    let standby = pair.lagging_standby().await;
    let burn = "do $$ begin for n in 1..20000 loop perform pg_current_xact_id(); commit; end loop; end $$";
    pair.site.sql().await.batch_execute(burn).await.unwrap();
    strangers_go_on(&engine).await;
    pair.fail_over(standby).await;

    engine.send("listener", "word", "x").await.unwrap();
    soon(heard.result()).await.unwrap();
    soon(naps().on(&engine)).await.unwrap();
}

#[tokio::test]
async fn no_run_is_started_under_the_number_of_a_lease_that_a_failover_has_lost() {
    let pair = Pair::new().await;
    let standby = pair.lagging_standby().await;
    let late = pair.site.builder().executor_id("late").launch().await.unwrap();
    pair.engine.shutdown().await;
    pair.proxy.black_hole(true);
    let started = tokio::spawn(doing("a").id("r").on(&late).start());
    let promoted = standby.promote(&pair.primary).await;
    let watch = format!(
        "set search_path = {}; create table usurped (id text);
         create function watch() returns trigger language plpgsql set search_path from current as $$ begin
             insert into usurped select new.id where not exists (select from executors where incarnation = new.owner);
             return null;
         end $$;
         create trigger watch after insert or update on runs for each row when (new.owner is not null) execute function watch()",
        pair.site.schema
    );
    let sql = support::cluster::connect(promoted.url()).await;
    sql.batch_execute(&watch).await.unwrap();
    sql.batch_execute("begin; lock table executors in share mode").await.unwrap();
    pair.proxy.lead_to(&promoted);
    pair.proxy.drop_connections();
    pair.proxy.black_hole(false);
    let run = soon(started).await.unwrap().unwrap();
    sql.batch_execute("commit").await.unwrap();
    assert_eq!(soon(run.result()).await.unwrap(), ["a"]);
    assert_eq!(pair.site.count("select count(*) from usurped").await, 0);
}

#[step]
async fn say(word: &str) {
    durable::append("said", &word).await;
    probe().pass(word).await;
}

#[workflow]
async fn speaker(word: String) -> durable::Result<()> {
    say(&word).await;
    durable::recv::<()>("go on", None).await;
    Ok(())
}

/// The checkpoint is deleted by hand, since a promotion cannot be timed to fall between it and the tidying up after it.
#[tokio::test]
async fn a_step_whose_checkpoint_was_lost_takes_back_what_it_had_appended() {
    let site = Site::new().await;
    let engine = site.engine().await;
    for id in ["lost", "kept"] {
        site.probe.hold(id);
        speaker(id.into()).id(id).on(&engine).start().await.unwrap();
        site.probe.sees(id, 1).await;
    }
    let lock = site.sql().await;
    lock.batch_execute("begin; lock table activities in share mode").await.unwrap();
    for id in ["lost", "kept"] {
        site.probe.release(id);
        reaches(&engine, id, Status::Suspended).await;
    }
    let of = |id| format!("(select key from runs where id = '{id}')");
    lock.batch_execute(&format!("delete from entries where run_key = {}; commit", of("lost"))).await.unwrap();
    let untidied = format!("select count(*) from activities where run = {}", of("kept"));
    until("it has tidied up", async || site.count(&untidied).await == 0).await;

    engine.send("lost", "go on", &()).await.unwrap();
    reaches(&engine, "lost", Status::Success).await;
    assert_eq!(site.probe.count("lost"), 2);
    let standing = format!("select count(*) from published where run_key = {} and is_void is null", of("lost"));
    assert_eq!(site.count(&standing).await, 1);
}

/// The item is written by hand, in place of a frozen owner's append that commits just before the takeover locks the run.
#[tokio::test]
async fn an_item_that_commits_during_a_takeover_is_taken_back() {
    let site = Site::new().await;
    let (doomed, sql) = (site.doomed().await, site.sql().await);
    site.probe.hold("late");
    speaker("late".into()).id("r").on(&doomed).start().await.unwrap();
    site.probe.sees("late", 1).await;
    doomed.crash().await;
    let gate = "
        create table trace as select * from activities; delete from activities; create table gate ();
        create function wait() returns trigger language plpgsql set search_path from current set lock_timeout = 0 as $$ begin
            if current_query() like '%stuck_at = held.reached%' then perform from gate; end if;
            return null;
        end $$;
        create trigger wait before update on runs execute function wait()";
    sql.batch_execute(gate).await.unwrap();
    sql.batch_execute("begin; lock table gate").await.unwrap();
    let engine = site.engine().await;
    let waiting = "select count(*) from pg_locks where relation = 'gate'::regclass and not granted";
    until("the takeover has its snapshot", async || site.count(waiting).await > 0).await;
    sql.batch_execute("insert into activities select * from trace; commit").await.unwrap();

    site.probe.release("late");
    engine.send("r", "go on", &()).await.unwrap();
    reaches(&engine, "r", Status::Success).await;
    assert_eq!(site.probe.count("late"), 2);
    assert_eq!(site.count("select count(*) from published where is_void is null").await, 1);
}

#[step]
async fn hand_out(token: &str) {
    probe().hit(token);
    probe().pass("handed out").await;
}

#[workflow]
async fn awaits_a_number() -> durable::Result<Option<u32>> {
    let callback = durable::callback(None).await;
    hand_out(callback.token()).await;
    Ok(callback.await)
}

/// The run is about to accept or refuse an answer when that is lost, and another gets its place in the inbox.
#[tokio::test]
async fn the_verdict_on_a_lost_answer_does_not_fall_on_another() {
    let with = async |lost: Value, next: Value| {
        let pair = Pair::new().await;
        let (site, engine) = (&pair.site, &pair.engine);
        site.probe.hold("handed out");
        let run = awaits_a_number().on(engine).start().await.unwrap();
        site.probe.sees("handed out", 1).await;
        let (token, standby) = (site.probe.effects().remove(0), pair.lagging_standby().await);
        let stall = "
            create function stall() returns trigger language plpgsql as $$ begin perform pg_sleep(600); return null; end $$;
            create trigger stall before update on callbacks execute function stall();
            create trigger stall before update on requests execute function stall()";
        site.sql().await.batch_execute(stall).await.unwrap();
        let stalled = "select count(*) from pg_stat_activity where wait_event = 'PgSleep'";
        let judged = until("the run has judged", async || site.count(stalled).await > 0);
        tokio::select! { () = judged => {}, _ = engine.complete(&token, &lost).then(|_| pending::<()>()) => {} }

        let promoted = standby.promote(&pair.primary).await;
        let direct = Site { url: promoted.url().into(), schema: site.schema.clone(), probe: site.probe.clone() };
        let client = direct.client().await;
        let reconnect = async {
            until("the next answer is stored", async || direct.count("select count(*) from inbox").await == 1).await;
            pair.proxy.lead_to(&promoted);
        };
        let (verdict, ()) = tokio::join!(client.complete(&token, &next), reconnect);
        if next == 7 {
            verdict.unwrap();
        } else {
            client.complete(&token, &7).await.unwrap();
        }
        site.probe.release("handed out");
        assert_eq!(soon(run.result()).await.unwrap(), Some(7), "after {lost} was lost");
    };
    tokio::join!(with(json!(1), json!("no number")), with(json!("no number"), json!(7)));
}
