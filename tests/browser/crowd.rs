//! An operator among 100,000 runs.

use durable::admin::Admin;
use durable::{Filter, Status, step, workflow};
use support::{Site, act, probe, until};

use crate::driver::Browser;
use crate::{MARKUP, assert_nothing_is_planted, mount};

#[step]
async fn charge(order: u32) -> durable::Result<()> {
    match order {
        _ if probe().is_set("mended") => Ok(()),
        ..5 => Err(format!("card declined {MARKUP}").into()),
        _ => Err(format!("the gateway returned 502 for order {order}").into()),
    }
}

#[workflow]
async fn checkout(order: u32, items: u32) -> durable::Result<()> {
    for _ in 0..items {
        act("reserve").await?;
    }
    charge(order).await
}

/// They stand for earlier orders, so they are stored as having ended.
const CROWD: &str = "
    insert into runs (id, workflow, status, input_codec, input, started_at, finished_at)
    select 'old-' || n, 'checkout', 'SUCCESS', 0, '{}', now(), now() from generate_series(1, 99975) n;
    insert into labels select key, 'customer', 'c' || key from runs where id like 'old-%'";

#[tokio::test]
async fn an_operator_finds_one_order_by_its_label_and_retries_one_group_of_failures() {
    let (site, browser) = tokio::join!(Site::new(), Browser::start());
    let engine = site.engine().await;
    let call = |n| {
        checkout(n, if n == 3 { 150 } else { 1 }).id(format!("order-{n}")).label("customer", format!("{MARKUP}{n}"))
    };
    engine.start_all((0..25).map(call)).await.unwrap();
    site.sql().await.batch_execute(CROWD).await.unwrap();
    let failed = async || engine.list(Filter::new().status(Status::Error)).await.unwrap().runs.len();
    until("all have failed", async || failed().await == 25).await;
    site.probe.set("mended");
    let base = mount(Admin::new(&engine).guarded_by_own_middleware()).await;

    browser.open(&base).await;
    browser.sees("#failures tbody tr:first-child", "the gateway returned # for order # (502)").await;
    browser.sees("#failures tbody tr:last-child", "card declined").await;
    browser.sees("#activity .bad", "25").await;
    browser.press("#label", &format!("customer={MARKUP}3\n")).await;
    browser.sees("#list tbody tr:only-child", "order-3").await;
    assert_nothing_is_planted(&browser).await;
    browser.click("#list a.id").await;
    browser.sees(".fold", "150 times").await;
    let in_view =
        "['#failure', '#op-150'].map(it => document.querySelector(it).getBoundingClientRect().bottom < innerHeight)";
    assert_eq!(browser.eval(in_view).await, serde_json::json!([true, true]));
    assert_nothing_is_planted(&browser).await;

    browser.open(&base).await;
    browser.click("#failures tbody tr:first-child .button").await;
    browser.sees("h1", "Retry 20 runs").await;
    browser.click("#go").await;
    browser.sees("#bulks", "20 done").await;
    until("they have succeeded", async || engine.list(Filter::incomplete()).await.unwrap().runs.is_empty()).await;
    browser.open(&base).await;
    browser.sees("#failures tbody tr:only-child", "card declined").await;
    assert_eq!(failed().await, 5);
    assert_nothing_is_planted(&browser).await;
}
