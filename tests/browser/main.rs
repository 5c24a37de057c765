//! The dashboard in a real browser: `cargo test --workspace --features browser --test browser`.

mod chat;
mod crowd;
mod driver;
#[allow(dead_code, reason = "shared with the API's tests")]
#[path = "../admin/http.rs"]
mod http;

#[allow(dead_code, reason = "the example's own main uses the rest")]
#[path = "../../examples/agent"]
mod agent {
    pub mod chat;
    pub mod mock;
    pub mod model;
    pub mod web;
}

use axum::Router;
use axum::response::Html;
use durable::admin::Admin;
use durable::{Durable, Status, workflow};
use serde_json::{Value, json};
use support::{Site, act, reaches, soon};

use crate::driver::Browser;
use crate::http::encode;

/// It leaves a text, an attribute, a title and a text area, if it is not escaped.
const MARKUP: &str = r#"../"'></title></textarea><img id=planted src=x onerror="window.planted=1">?%"#;

#[workflow]
async fn order(item: String) -> durable::Result<Vec<String>> {
    Ok(vec![act("pick").await?, act(&item).await?])
}

#[workflow]
async fn approval() -> durable::Result<Option<Value>> {
    Ok(durable::recv("verdict", None).await)
}

async fn mount(admin: Admin) -> String {
    format!("{}/ops", http::serve(Router::new().nest_service("/ops", admin.router().unwrap())).await)
}

/// Makes the run `MARKUP`, whose input, queue, tenant and error are markup too.
async fn fail(site: &Site, engine: &Durable) {
    site.probe.set(format!("fail {MARKUP}"));
    soon(order(MARKUP.into()).id(MARKUP).queue(MARKUP).tenant(MARKUP).on(engine)).await.unwrap_err();
    site.probe.clear(&format!("fail {MARKUP}"));
}

async fn assert_nothing_is_planted(browser: &Browser) {
    assert_eq!(browser.eval("[document.querySelector('#planted'), window.planted]").await, json!([null, null]));
    assert_eq!(browser.complaints().await, [] as [Value; 0]);
}

#[tokio::test]
async fn an_operator_takes_a_failed_run_through_a_retry_to_success_and_markup_stays_text() {
    let (site, browser) = tokio::join!(Site::new(), Browser::start());
    let engine = site.engine().await;
    fail(&site, &engine).await;
    let base = mount(Admin::new(&engine).token("open-sesame")).await;

    browser.open(&base).await;
    browser.press("[name=token]", "guess\n").await;
    browser.sees("[role=alert]", "not this server's token").await;
    browser.press("[name=token]", "open-sesame\n").await;
    browser.sees("#attention", &format!("{MARKUP} broke")).await;
    assert_eq!(browser.eval("[location.href, document.cookie]").await, json!([format!("{base}/runs"), ""]));
    assert_nothing_is_planted(&browser).await;

    browser.click("#attention a.id").await;
    browser.sees("h1", MARKUP).await;
    browser.sees("#failure", &format!("{MARKUP} broke")).await;
    browser.sees("#rest pre", &json!(MARKUP).to_string()).await;
    assert_nothing_is_planted(&browser).await;

    site.probe.hold(MARKUP);
    browser.press("#retry", "\n").await;
    browser.sees("#status", "Pending").await;
    browser.press("#op-0 summary", "\n").await;
    site.probe.release(MARKUP);
    // Nothing reloads the page from here on: this is the live refresh, which leaves the row open and focused.
    browser.sees("#status", "Success").await;
    browser.sees("#op-1", &json!(MARKUP).to_string()).await;
    assert_eq!(browser.eval("document.activeElement.closest('details[open]')?.id").await, "op-0");
    assert_eq!((site.probe.count("pick"), site.probe.count(MARKUP)), (1, 2));
    assert_nothing_is_planted(&browser).await;

    // A link from another site comes without the cookie, and still needs no second login.
    let link = Html(format!("<a href='{base}/executors'>link</a>"));
    browser.open(&http::serve(Router::new().fallback(link)).await.replace("127.0.0.1", "localhost")).await;
    browser.click("a").await;
    browser.sees("#executors", "Alive").await;

    browser.click("[action=logout] button").await;
    browser.sees("#login", "Token").await;
    browser.open(&format!("{base}/")).await;
    browser.sees("#login", "Token").await;
}

#[tokio::test]
async fn an_operator_pins_messages_and_cancels_on_a_phone_and_another_site_cannot() {
    let (site, browser) = tokio::join!(Site::new(), Browser::start());
    let engine = site.engine().await;
    fail(&site, &engine).await;
    let base = mount(Admin::new(&engine).guarded_by_own_middleware()).await;
    browser.be_a_phone().await;

    browser.open(&format!("{base}/run?id={}", encode(MARKUP))).await;
    browser.click("#op-1 summary").await;
    browser.click("#op-1 a[href*='mode=pin']").await;
    browser.fill("[name=value]", &json!(MARKUP).to_string()).await;
    browser.click("#show-plan").await;
    browser.sees("#plan tbody tr:first-child", "Reuse").await;
    browser.sees("#plan tbody tr:last-child", "Pin").await;
    assert_nothing_is_planted(&browser).await;
    assert_eq!(site.count("select count(*) from runs").await, 1);
    browser.click("#start").await;
    browser.sees("#status", "Success").await;
    browser.sees("#op-1 summary", "pinned").await;
    assert_eq!(site.probe.effects(), ["pick", MARKUP]);

    let asked = approval().id("asked").on(&engine).start().await.unwrap();
    support::until("it receives", async || !engine.history("asked").await.unwrap().operations.is_empty()).await;
    browser.open(&format!("{base}/run?id=asked")).await;
    browser.fill("#message textarea", "{\"ok\": true}").await;
    browser.click("#send").await;
    assert_eq!(soon(asked.result()).await.unwrap(), Some(json!({ "ok": true })));

    approval().id("idle").queue(MARKUP).on(&engine).start().await.unwrap();
    let form =
        format!("<form method=post action={base}/act><input name=id value=idle><button name=action value=cancel>Go");
    browser.open(&http::serve(Router::new().fallback(Html(form))).await).await;
    browser.click("button").await;
    browser.sees("body", "another site").await;
    assert!(!engine.status("idle").await.unwrap().is_finished());

    let (run, rerun) = (format!("run?id={}", encode(MARKUP)), format!("rerun?id={}", encode(MARKUP)));
    for page in ["runs", &run, &rerun, "queues", "schedules", "executors", "run?id=idle"] {
        browser.open(&format!("{base}/{page}")).await;
        assert_eq!(
            browser.eval("document.documentElement.scrollWidth <= innerWidth").await,
            true,
            "{page} is too wide"
        );
        assert_nothing_is_planted(&browser).await;
    }
    browser.click("#cancel").await;
    browser.confirm().await;
    reaches(&engine, "idle", Status::Cancelled).await;
}
