//! Encryption at rest.

use std::time::Duration;

use durable::{Durable, ErrorKind, Failure, Keys, Schedule, Status, Transaction, step, workflow};
use futures_util::TryStreamExt;
use support::{Site, act, probe, reaches, soon, until};

const MARKER: &str = "card-4242-marker";

fn keys(ids: &[&str]) -> Keys {
    let key = |id: &str| [id.as_bytes()[0]; 32];
    ids[1..].iter().fold(Keys::new(ids[0], key(ids[0])).unwrap(), |keys, id| keys.and(id, key(id)).unwrap())
}

async fn with_keys(site: &Site, ids: &[&str]) -> Durable {
    site.builder().encryption(keys(ids)).launch().await.unwrap()
}

#[step(record_inputs, max_attempts = 2, backoff = "1ms")]
async fn echo(text: &str, fails: bool) -> durable::Result<String> {
    durable::context().annotate("note", text);
    durable::append("said", text).await;
    if fails { Err(durable::Error::msg(text).context(text)) } else { Ok(text.to_owned()) }
}

#[step(transaction, codec = "bincode")]
async fn echo_in_a_transaction(_tx: &Transaction<'_>, text: &str) -> durable::Result<String> {
    Ok(text.to_owned())
}

#[workflow]
async fn child(text: String, fails: bool) -> Result<String, String> {
    if fails { Err(text) } else { Ok(text) }
}

#[workflow]
async fn alarm(failure: Failure) -> durable::Result<String> {
    probe().hit("alarm");
    Ok(failure.to_string())
}

#[workflow(on_error = alarm)]
async fn everything(text: String, again: bool) -> durable::Result<Vec<String>> {
    if again {
        return durable::continue_as_new(everything(text, false)).await;
    }
    let undone = text.clone();
    durable::compensate(async move { echo(&undone, true).await.map(drop) });
    let mut seen = vec![echo(&text, false).await?, echo_in_a_transaction(&text).await?, act("pinned").await?];
    seen.push(child(text.clone(), false).await?);
    seen.push(child(text.clone(), true).await.unwrap_err().failure().unwrap().error.to_string());
    seen.push(durable::branch("side", async { text.clone() }).await);
    durable::publish("stage", &text).await;
    assert_eq!(durable::recv::<u8>("misfit", None).await, Some(1));
    seen.extend(durable::recv::<String>("word", None).await);
    seen.extend(durable::wait_for_event::<String>("paid", "k", None).await);
    if probe().is_set("fail") {
        echo(&text, true).await?;
    }
    Ok(seen)
}

#[workflow]
async fn fragile(text: String) -> durable::Result<String> {
    let first = echo(&text, false).await?;
    act(&text).await.map(|_| first)
}

async fn go_through_everything(site: &Site, engine: &Durable) {
    for id in ["good", "bad"] {
        let run = everything(MARKER.into(), true).id(id).on(engine).start().await.unwrap();
        engine.send(id, "misfit", MARKER).await.unwrap();
        engine.send(id, "misfit", &1).await.unwrap();
        engine.send_in(&site.sql().await, id, "word", MARKER).await.unwrap();
        engine.emit("paid", "k", MARKER).await.unwrap();
        match soon(run.result()).await {
            Ok(seen) => assert_eq!(seen.iter().filter(|text| *text == MARKER).count(), 7),
            Err(error) => assert!(id == "bad" && error.to_string().contains(MARKER), "{error}"),
        }
        site.probe.set("fail");
    }
    site.probe.sees("alarm", 1).await;
    site.probe.set(format!("fail {MARKER}"));
    soon(fragile(MARKER.into()).id("mended").on(engine)).await.unwrap_err();
    engine.retry("mended").pin("act", MARKER).await.unwrap();
    reaches(engine, "mended", Status::Success).await;
    let stopped = engine.rerun("mended").dirty("echo").stop_before("echo").start().await.unwrap();
    assert_eq!(soon(stopped.settled()).await.unwrap(), Status::Paused);
    let later = fragile(MARKER.into()).delay(Duration::from_secs(3600)).pin("act", MARKER);
    later.on(engine).start_in(&site.sql().await).await.unwrap();
    engine.create_schedule(Schedule::new("yearly", "0 0 1 1 *", fragile(MARKER.into()))).await.unwrap();

    assert_eq!(engine.published::<String>("good", "stage").await.unwrap().unwrap(), MARKER);
    assert_eq!(engine.follow::<String>("good", "said", 0).try_collect::<Vec<_>>().await.unwrap(), [MARKER]);
    assert!(serde_json::to_string(&engine.history("bad").await.unwrap()).unwrap().contains(MARKER));
}

/// How often `pg_dump` shows the marker: as text, as bytes, or in base64 at any offset.
async fn markers_in_a_dump(site: &Site) -> usize {
    let mut dump = tokio::process::Command::new(durable::local::binaries().unwrap().join("pg_dump"));
    let dump = dump.args(["--data-only", "--schema", &site.schema, &site.url]).output().await.unwrap();
    assert!(dump.status.success(), "{}", String::from_utf8_lossy(&dump.stderr));
    let (dump, hex) = (String::from_utf8(dump.stdout).unwrap(), MARKER.bytes().map(|byte| format!("{byte:02x}")));
    let forms = [MARKER, &hex.collect::<String>(), "Y2FyZC00MjQyLW1h", "YXJkLTQyNDItbWFy", "cmQtNDI0Mi1tYXJr"];
    forms.iter().map(|form| dump.matches(form).count()).sum()
}

#[tokio::test]
async fn a_dump_holds_the_marker_nowhere_and_a_reader_without_the_key_sees_only_its_id() {
    let (clear, site) = (Site::new().await, Site::new().await);
    go_through_everything(&clear, &clear.engine().await).await;
    assert!(markers_in_a_dump(&clear).await > 50);
    go_through_everything(&site, &with_keys(&site, &["a"]).await).await;
    assert_eq!(markers_in_a_dump(&site).await, 0);

    let blind = site.client().await;
    for run in blind.list(durable::Filter::new()).await.unwrap().runs {
        let history = serde_json::to_string(&blind.history(&run.id).await.unwrap()).unwrap();
        assert!(!history.contains(MARKER) && history.contains("encrypted"), "{history}");
    }
    let failure = blind.summary("bad").await.unwrap().failure.unwrap();
    assert_eq!((failure.step.as_deref(), failure.error.message()), (Some("echo"), r#"<encrypted with the key "a">"#));
    let unreadable = blind.handle::<Vec<String>>("good").result().await.unwrap_err();
    assert!(unreadable.to_string().contains(r#"the key "a""#), "{unreadable}");
    assert!(blind.retry("bad").await.unwrap_err().to_string().contains(r#"the key "a""#));

    for (engine, shows) in [(blind, false), (with_keys(&site, &["a"]).await, true)] {
        let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
        let address = listener.local_addr().unwrap();
        tokio::spawn(durable::admin::Admin::new(&engine).guarded_by_own_middleware().serve(listener));
        let get = move || ureq::get(format!("http://{address}/run?id=bad")).call().unwrap().body_mut().read_to_string();
        let page = tokio::task::spawn_blocking(get).await.unwrap().unwrap();
        assert_eq!((page.contains(MARKER), page.contains("encrypted with the key")), (shows, !shows));
    }
}

#[workflow]
async fn hears(text: String, awaits: Option<String>) -> durable::Result<Vec<String>> {
    let mut heard = vec![act(&text).await?];
    heard.extend(durable::recv::<String>("word", None).await);
    if let Some(id) = awaits {
        heard.push(child(String::new(), false).id(id).await?);
    }
    Ok(heard)
}

#[tokio::test]
async fn a_run_goes_from_clear_through_two_keys_and_pauses_without_loss_wherever_one_is_missing() {
    let site = Site::new().await;
    let engine = with_keys(&site, &["old"]).await;
    soon(child("other".into(), false).id("other").on(&engine)).await.unwrap();
    hears("journal".into(), None).id("journal").on(&engine).start().await.unwrap();
    reaches(&engine, "journal", Status::Suspended).await;
    engine.shutdown().await;

    let (bare, writer) = (site.engine().await, site.builder().client_only().encryption(keys(&["old"])));
    let writer = writer.launch().await.unwrap();
    hears("input".into(), None).id("input").on(&writer).start().await.unwrap();
    hears("message".into(), None).id("message").on(&bare).start().await.unwrap();
    hears("child".into(), Some("other".into())).id("child").on(&bare).start().await.unwrap();
    let ids = ["journal", "input", "message", "child"];
    for id in ids {
        if id == "message" { &writer } else { &bare }.send(id, "word", "hello").await.unwrap();
        reaches(&bare, id, Status::Paused).await;
        let reason = bare.summary(id).await.unwrap().pause_reason.unwrap();
        assert!(reason.contains(r#"encrypted with the key "old", which this process has not been given"#), "{reason}");
    }
    bare.shutdown().await;

    let wrong = site.builder().encryption(Keys::new("old", [0; 32]).unwrap()).launch().await.unwrap();
    wrong.resume("input").await.unwrap();
    let is_named =
        async || wrong.summary("input").await.unwrap().pause_reason.is_some_and(|why| why.contains("another key"));
    until("the wrong key is named", is_named).await;
    wrong.shutdown().await;

    let (engine, operator) = (with_keys(&site, &["new", "old"]).await, site.client().await);
    for id in ids {
        operator.resume(id).await.unwrap();
        assert_eq!(soon(engine.handle::<Vec<String>>(id).result()).await.unwrap()[..2], [id, "hello"]);
        assert_eq!(site.probe.count(id), 1);
        assert_eq!(
            operator.history(id).await.unwrap().output.unwrap().to_string(),
            r#"<encrypted with the key "new">"#
        );
    }
}

#[tokio::test]
async fn a_launch_with_keys_is_refused_beside_an_executor_of_format_1() {
    let site = Site::new().await;
    site.client().await;
    let old = "insert into executors (locked, stale_timeout, executor_id, app_version, workflows) values (false, 1e9, '', '', '{}')";
    site.sql().await.batch_execute(old).await.unwrap();
    let error = site.builder().encryption(keys(&["a"])).launch().await.unwrap_err();
    assert!(error.kind() == ErrorKind::Configuration && error.to_string().contains("format 1"), "{error}");
}

#[test]
fn malformed_keys_are_refused_without_being_quoted() {
    let key = "c2VjcmV0c2VjcmV0c2VjcmV0c2VjcmV0c2VjcmV0MTI=";
    assert_eq!(format!("{:?}", format!(" b:{key},\r\na:{key}\n").parse::<Keys>().unwrap()), r#"Keys(["b", "a"])"#);
    for text in
        [String::new(), key.into(), format!("{key}:{key}"), format!("a:{}", &key[4..]), format!("a:{key} a:{key}")]
    {
        let error = text.parse::<Keys>().unwrap_err();
        assert!(error.kind() == ErrorKind::Configuration && !error.to_string().contains(&key[8..20]), "{error}");
    }
}

const WHISPER: durable::Topic<String, String> = durable::Topic::new("whisper");

#[step]
async fn murmur(text: &str, token: &str) {
    durable::context().progress(text).await;
    probe().hit(token);
    probe().pass("murmur").await;
}

#[workflow]
async fn confidant() -> durable::Result<Option<String>> {
    let (text, responder) = WHISPER.next(None).await.unwrap().into_parts();
    responder.reply(text.clone()).await;
    let callback = durable::callback(None).await;
    murmur(&text, callback.token()).await;
    Ok(callback.await)
}

#[tokio::test]
async fn replies_answers_tokens_and_progress_are_encrypted() {
    let site = Site::new().await;
    let engine = with_keys(&site, &["a"]).await;
    site.probe.hold("murmur");
    let misfit = engine.ask("r", durable::Topic::<[&str; 1], ()>::new("whisper"), &[MARKER]).or_start(confidant());
    soon(misfit).await.unwrap_err();
    assert_eq!(soon(engine.ask("r", WHISPER, &MARKER.into())).await.unwrap(), MARKER);
    let progress = async || engine.history("r").await.unwrap().running.pop()?.progress;
    until("it is shown", async || progress().await.is_some()).await;
    assert_eq!(progress().await.unwrap().decode::<String>().unwrap(), MARKER);
    let token = site.probe.effects().remove(0);
    engine.complete(&token, MARKER).await.unwrap();
    for secret in [MARKER, &token] {
        let hex: String = secret.bytes().map(|byte| format!("{byte:02x}")).collect();
        for table in ["requests", "callbacks", "activities", "inbox", "entries", "warnings"] {
            let holding = format!("select count(*) from {table} t where t::text ~ '{secret}|{hex}'");
            assert_eq!(site.count(&holding).await, 0, "{table}");
        }
    }
    site.probe.release("murmur");
    assert_eq!(soon(engine.handle::<String>("r").result()).await.unwrap(), MARKER);
}
