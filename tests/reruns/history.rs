use durable::{Filter, History, OperationKind, OperationStatus, Status, branch, context, step, workflow};
use serde_json::json;
use support::{Site, soon};

#[step(max_attempts = 2, backoff = "1ms", record_inputs, skip(token))]
async fn ask(prompt: &str, token: &str) -> durable::Result<usize> {
    context().annotate("attempt", context().attempt());
    if context().attempt() == 1 { Err(durable::Error::msg("overloaded")) } else { Ok(prompt.len() + token.len()) }
}

#[workflow]
async fn told(prompt: String) -> durable::Result<usize> {
    let answer = branch("a/b", async { ask(&prompt, "hunter2").await }).await?;
    Mailer::purge().await?;
    Ok(answer)
}

struct Mailer;

#[durable::workflows]
impl Mailer {
    #[workflow]
    async fn purge() -> durable::Result<String> {
        support::act("purge").await
    }
}

#[tokio::test]
async fn a_history_shows_operations_attempts_metadata_and_children_but_no_secret() {
    let site = Site::new().await;
    let engine = site.engine().await;
    soon(told("hello".into()).id("t").on(&engine)).await.unwrap();
    let export = serde_json::to_string(&engine.history("t").await.unwrap()).unwrap();
    assert!(!export.contains("hunter2"));

    let history: History = serde_json::from_str(&export).unwrap();
    assert_eq!(
        (history.input.to_json(), history.output.unwrap().to_json()),
        (Some(json!({"prompt": "hello"})), Some(json!(12)))
    );
    assert!(history.run.started_at.unwrap() <= history.run.finished_at.unwrap());
    let [lane, step, child] = &history.operations[..] else { panic!("{:#?}", history.operations) };
    assert_eq!([lane.kind, step.kind, child.kind], [OperationKind::Branch, OperationKind::Step, OperationKind::Child]);
    assert_eq!((&*step.branch, step.status, step.attempts()), ("a%2Fb", OperationStatus::Succeeded, 2));
    assert_eq!((step.input.as_ref(), &step.metadata["attempt"]), (Some(&json!({"prompt": "hello"})), &json!(2)));
    assert_eq!(step.failed_attempts[0].error.message(), "overloaded");
    assert!(step.duration().unwrap() >= step.failed_attempts[0].finished_at.duration_since(step.started_at).unwrap());
    assert_eq!(
        (child.child.as_ref(), history.children[0].parent.as_deref()),
        (Some(&history.children[0].id), Some("t"))
    );
    assert_eq!(engine.history(&history.children[0].id).await.unwrap().operations[0].input, None);
}

#[tokio::test]
async fn runs_are_listed_by_each_filter_and_paged_newest_first() {
    let site = Site::new().await;
    let engine = site.builder().app_version("7").launch().await.unwrap();
    soon(Mailer::purge().id("a").tenant("acme").on(&engine)).await.unwrap();
    soon(Mailer::purge().id("b").queue("mail").on(&engine)).await.unwrap();
    site.probe.set("fail purge");
    soon(told("x".into()).id("c").on(&engine)).await.unwrap_err();
    engine.call("unknown", &json!({})).id("d").start().await.unwrap();

    let between = engine.summary("c").await.unwrap().created_at;
    let cases = [
        (Filter::new(), "d c. c b a"),
        (Filter::new().status(Status::Error).status(Status::Enqueued), "d c. c"),
        (Filter::new().name("purge"), "c. b a"),
        (Filter::new().name("purge").status(Status::Success), "b a"),
        (Filter::new().class("Mailer").status(Status::Error), "c."),
        (Filter::new().tenant("acme"), "a"),
        (Filter::new().queue("mail"), "b"),
        (Filter::new().app_version("7"), "c. c b a"),
        (Filter::new().parent("c"), "c."),
        (Filter::new().created_before(between), "b a"),
        (Filter::new().created_after(between), "d c. c"),
        (Filter::incomplete().stranded(), "d"),
    ];
    for (filter, expected) in cases {
        let (mut ids, mut next) = (Vec::new(), Some(filter.clone().limit(2)));
        while let Some(filter) = next.take() {
            let page = engine.list(filter.clone()).await.unwrap();
            ids.extend(page.runs.into_iter().map(|run| run.id.chars().take(2).collect::<String>()));
            next = page.next.map(|cursor| filter.after(cursor));
        }
        assert_eq!(ids.join(" "), expected, "{filter:?}");
    }
}
