//! Callbacks, streams and progress over HTTP.

use axum::Router;
use axum::extract::Path;
use axum::http::HeaderMap;
use axum::routing::get;
use durable::admin::Admin;
use durable::http::Callbacks;
use durable::{Durable, Status};
use serde_json::json;
use support::{Site, reaches, soon, until};

use crate::callbacks::{approval, token};
use crate::http::{self, Reply};
use crate::streams::speaker;

async fn serve(engine: &Durable) -> impl AsyncFn(&str, &str, &[(&str, &str)], &str) -> Reply + use<> {
    let (own, admin) = (engine.clone(), Admin::new(engine).guarded_by_own_middleware().router().unwrap());
    let answer = async move |Path(id): Path<String>, headers: HeaderMap| {
        durable::http::stream(&own, &id, "answer", &headers).await
    };
    let hooks = Callbacks::new(engine).max_body_size(1000).router();
    let base =
        http::serve(Router::new().nest("/hooks", hooks).route("/own/{id}", get(answer)).nest_service("/ops", admin))
            .await;
    async move |method, path, headers, body| http::send(method, &format!("{base}/{path}"), headers, body).await
}

#[tokio::test]
async fn the_callback_router_takes_one_right_answer_and_gives_nothing_away() {
    let site = Site::new().await;
    let (_executor, client) = (site.engine().await, site.client().await);
    let send = serve(&client).await;
    approval(0).id("cancelled").on(&client).start().await.unwrap();
    let expired = token(&site, 0).await;
    client.cancel("cancelled").await.unwrap();
    let run = approval(0).id("secret-id").on(&client).start().await.unwrap();
    let (hook, right) = (format!("hooks/{}", token(&site, 1).await), r#"{"by": "ann"}"#);

    let unknown = send("POST", &format!("hooks/{}", "a".repeat(64)), &[], right).await;
    for token in [&expired, "short", "%FF%00", "a/b", &"f".repeat(5000)] {
        let reply = send("POST", &format!("hooks/{token}"), &[], right).await;
        assert_eq!((reply.status, &reply.text), (404, &unknown.text), "{token}");
    }
    for method in ["GET", "HEAD"] {
        assert_eq!(send(method, &hook, &[], "").await.status, 405);
    }
    assert_eq!(send("POST", &hook, &[], &json!({"by": "x".repeat(1000)}).to_string()).await.status, 413);
    assert_eq!(send("POST", &hook, &[], "{\"by\"").await.status, 400);
    assert_eq!(site.count("select count(*) from inbox").await, 0);
    let misfit = send("POST", &hook, &[], r#"{"by": 7}"#).await;
    assert!(
        misfit.status == 422 && misfit.text.contains("expected a string") && !misfit.text.contains("secret-id"),
        "{misfit:?}"
    );

    assert_eq!(
        send("POST", &hook, &[], "\u{feff}{\r\n  \"by\": \"ann\"\r\n}\r\n").await.json(200),
        json!({"status": "accepted"})
    );
    assert_eq!(send("POST", &hook, &[], r#"{"by": "bob"}"#).await.status, 200);
    assert_eq!(soon(run.result()).await.unwrap().unwrap().by, "ann");
}

#[tokio::test]
async fn a_stream_is_served_as_events_that_resume_after_the_last_id() {
    let site = Site::new().await;
    let engine = site.engine().await;
    let send = serve(&engine).await;
    speaker("a! \n".into(), false).id("r/1").on(&engine).start().await.unwrap();
    let lines = |reply: Reply| {
        assert_eq!((reply.status, reply.header("content-type")), (200, "text/event-stream"));
        reply.text.lines().filter(|line| !line.is_empty() && !line.starts_with(':')).collect::<Vec<_>>().join("|")
    };
    let rest = r#"event: restart|data: {"step":"speak","void":[{"end":2,"start":1}]}|id: 2|data: "\n"|id: 3|data: ">"|event: end|data: null"#;
    let all = format!(r#"id: 0|data: "<"|id: 1|data: "a"|{rest}"#);
    for route in [
        "own/r%2F1",
        "ops/api/v1/executions/r%2F1/streams/answer",
        "ops/api/v1/executions/-/streams/-?id=r/1&name=answer",
    ] {
        assert_eq!(lines(send("GET", route, &[], "").await), all);
        assert_eq!(lines(send("GET", route, &[("last-event-id", "1")], "").await), rest);
        assert_eq!(send("GET", route, &[("last-event-id", "-1")], "").await.status, 400);
        assert_eq!(send("GET", &route.replace('1', "2").replace("v2", "v1"), &[], "").await.status, 404);
    }
    let api = async |route: &str, headers| send("GET", &format!("ops/api/v1/executions/{route}"), headers, "").await;
    assert_eq!(lines(api("r%2F1/streams/answer?from=2", &[]).await), rest);
    assert_eq!(api("r%2F1/published/stage", &[]).await.json(200), json!({"codec": "json", "value": "said"}));
    let watched = lines(api("r%2F1/published/stage", &[("accept", "text/event-stream")]).await);
    assert!(watched.ends_with("|data: \"said\"|event: end|data: null"), "{watched}");
    assert_eq!(api("r%2F1/published", &[]).await.json(200)["published"][0]["items"], 4);
    for missing in ["r%2F1/published/other", "nobody/published/stage", "nobody/published"] {
        assert_eq!(api(missing, &[]).await.status, 404);
    }
}

#[tokio::test]
async fn the_page_of_a_run_shows_its_running_step_and_its_stream_as_text() {
    let site = Site::new().await;
    let engine = site.engine().await;
    let send = serve(&engine).await;
    site.probe.hold("midway");
    speaker("zz! <i>.?".into(), false).id("r").on(&engine).start().await.unwrap();
    let page = async || send("GET", "ops/run?id=r", &[], "").await.text;
    until("it is shown", async || page().await.contains("progress reported")).await;
    let page = page().await;
    assert!(page.contains("<code>speak</code>, attempt 2") && page.contains("<pre>&lt;&lt;i&gt;</pre>"), "{page}");
    assert_eq!(send("GET", "ops/api/v1/executions/r", &[], "").await.json(200)["running"][0]["attempt"], 2);

    let message = async || {
        let json = [("content-type", "application/json")];
        send("POST", "ops/api/v1/executions/r/send", &json, r#"{"topic": "t"}"#).await.json(200)["warning"].take()
    };
    assert_eq!(message().await, json!(null));
    site.probe.release("midway");
    reaches(&engine, "r", Status::Success).await;
    assert_eq!(message().await, "the run has ended as SUCCESS, so nobody will read the message");
}
