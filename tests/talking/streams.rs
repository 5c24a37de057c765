//! Streams whose steps start over, and tasks that append to them.

use std::collections::BTreeMap;

use durable::{Durable, Status, StreamEvent, WarningKind, append, context, step, workflow};
use futures_util::{StreamExt, TryStreamExt};
use support::{Logs, Site, probe, reaches, soon, until};

use crate::warnings;

/// Each execution appends the letters of the next of `takes`. It fails at a `!`, reports at a `.`, and passes `?`.
#[step(max_attempts = 5, backoff = "1ms")]
async fn speak(takes: &str, resumes: bool) -> durable::Result<()> {
    let take = takes.split(' ').nth(probe().hit(takes) - 1).unwrap();
    if resumes {
        context().last_progress::<()>();
    }
    for letter in take.chars() {
        match letter {
            '!' => return Err(durable::Error::msg("cut off")),
            '.' => context().progress(&()).await,
            '?' => drop(probe().pass("midway").await),
            letter => append("answer", &letter).await,
        }
    }
    Ok(())
}

#[workflow]
pub async fn speaker(takes: String, resumes: bool) -> durable::Result<()> {
    append("answer", &'<').await;
    speak(&takes, resumes).await?;
    append("answer", &'>').await;
    durable::publish("stage", "said").await;
    Ok(())
}

async fn events(engine: &Durable, id: &str, from: u64) -> Vec<StreamEvent<char>> {
    soon(engine.follow_events(id, "answer", from).try_collect()).await.unwrap()
}

fn text(events: &[StreamEvent<char>]) -> String {
    let mut shown = BTreeMap::new();
    for event in events {
        match event {
            StreamEvent::Item { index, value } => assert_eq!(shown.insert(*index, *value), None),
            restart => shown.retain(|&index, _| !restart.voids(index)),
        }
    }
    shown.into_values().collect()
}

#[tokio::test]
async fn a_reader_can_tell_what_counts_wherever_it_resumes_and_follow_gives_all() {
    let site = Site::new().await;
    let engine = site.engine().await;
    let long = format!("{}! ab", "x".repeat(255));
    let cases = [
        ("ab! ab! abc", false, "<abc>"),
        ("ab! ", false, "<>"),
        ("ab.c! cd.e! ! ef", true, "<abcdef>"),
        ("ab.c! ab! .abcd", false, "<abcd>"),
        (&long, false, "<ab>"),
    ];
    for (id, (takes, resumes, expected)) in ["a", "b", "c", "d", "e"].into_iter().zip(cases) {
        speaker(takes.into(), resumes).id(id).on(&engine).start().await.unwrap();
        let all = events(&engine, id, 0).await;
        assert_eq!(text(&all), expected, "{all:?}");
        for (read, event) in all.iter().enumerate().rev().take(12) {
            if let StreamEvent::Item { index, .. } = event {
                assert_eq!(text(&[&all[..=read], &events(&engine, id, index + 1).await].concat()), expected);
            }
        }
    }
    let plain: String = engine.follow::<char>("a", "answer", 1).try_collect().await.unwrap();
    assert_eq!(plain, "abababc>");
    let listed = engine.publications("a").await.unwrap();
    let listed: Vec<_> =
        listed.iter().map(|it| (&*it.name, it.items, it.value.as_ref().map(ToString::to_string))).collect();
    assert_eq!(listed, [("answer", 9, None), ("stage", 0, Some("\"said\"".into()))]);
}

#[workflow]
async fn duet() -> durable::Result<()> {
    tokio::try_join!(speak("a?b ab", false), speak("12", false)).map(drop)
}

#[tokio::test]
async fn a_crash_voids_only_the_items_of_the_step_that_it_interrupts() {
    let site = Site::new().await;
    let (doomed, client) = (site.doomed().await, site.client().await);
    site.probe.hold("midway");
    duet().id("r").on(&client).start().await.unwrap();
    let mut reader = client.follow_events::<char>("r", "answer", 0);
    let before: Vec<_> = soon(reader.by_ref().take(3).try_collect()).await.unwrap();
    until("the other has ended", async || client.history("r").await.unwrap().operations.len() == 1).await;
    doomed.crash().await;
    let _heir = site.engine().await;
    let after: Vec<_> = soon(reader.try_collect()).await.unwrap();
    assert!(matches!(&after[0], StreamEvent::Restart { step, .. } if step == "speak"), "{after:?}");
    assert_eq!(text(&[before, after].concat()), "12ab");
}

#[step(max_attempts = 2, backoff = "1ms")]
async fn delegate() -> durable::Result<()> {
    let (context, probe) = (context(), probe());
    if context.attempt() == 1 {
        tokio::spawn(async move {
            probe.sees("second attempt", 1).await;
            context.append("answer", &'z').await;
            probe.hit("late");
        });
        return Err(durable::Error::msg("cut off"));
    }
    probe.hit("second attempt");
    probe.sees("late", 1).await;
    let task = async move {
        append("lost", &'x').await;
        futures_util::future::join_all(['a', 'b', 'c'].iter().map(|letter| context.append("answer", letter))).await;
        context.publish("stage", "delegated").await;
    };
    Ok(tokio::spawn(task).await?)
}

#[workflow]
async fn delegator() -> durable::Result<()> {
    delegate().await
}

#[tokio::test]
async fn a_spawned_task_appends_through_its_context_or_is_warned() {
    let (site, logs) = (Site::new().await, Logs::collect());
    let engine = site.engine().await;
    delegator().id("r").on(&engine).start().await.unwrap();
    reaches(&engine, "r", Status::Success).await;
    assert_eq!(text(&events(&engine, "r", 0).await), "abc");
    assert_eq!(engine.published::<String>("r", "stage").await.unwrap().unwrap(), "delegated");
    assert_eq!(warnings(&engine, "r").await, [WarningKind::NotPublished]);
    assert_eq!((logs.count("outside any run"), logs.count("outlived its step")), (1, 1));
}
