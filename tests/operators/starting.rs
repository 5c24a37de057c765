//! `start_all` with deduplication, and against other callers.

use durable::Filter;
use support::{Site, soon};

use crate::{HOUR, SECOND, ids, job, launch};

#[tokio::test]
async fn each_handle_belongs_to_its_call_among_plain_deduplicated_and_debounced_ones() {
    let site = Site::new().await;
    let engine = launch(&site).await;
    let calls = [
        job("a".into()).label("l", "a").id("a"),
        job("b".into()).deduplicate("d"),
        job("c".into()).debounce("k", HOUR).max_wait(SECOND),
        job("d".into()),
        job("e".into()).label("l", "e").id("e"),
        job("f".into()).deduplicate("d"),
        job("g".into()).debounce("k", HOUR).max_wait(SECOND),
        job("h".into()).pin("act", "pinned"),
    ];
    let mut results = Vec::new();
    for handle in engine.start_all(calls).await.unwrap() {
        results.push(soon(handle.result()).await.unwrap());
    }
    assert_eq!(results, ["a", "b", "g", "d", "e", "b", "g", "pinned"]);
    assert_eq!(ids(&engine, Filter::new().label("l", "e")).await, ["e"]);
}

#[tokio::test]
async fn two_callers_can_start_the_same_ids_in_different_orders() {
    let site = Site::new().await;
    let (one, other) = (site.client().await, site.client().await);
    let calls = || (0..2000).map(|n| job(n.to_string()).id(n.to_string()));
    let (first, second) = tokio::join!(one.start_all(calls()), other.start_all(calls().rev()));
    assert_eq!((first.unwrap().len(), second.unwrap().len()), (2000, 2000));
    assert_eq!(site.count("select count(*) from runs").await, 2000);
}
