use std::fmt::Display;
use std::sync::Arc;

use durable::{Error, Result, Transaction, step, workflow};
use serde_json::json;
use support::{act, probe};

use crate::{names, recovered, run};

fn fail_once() -> Result<()> {
    if durable::context().attempt() == 1 { Err(Error::msg("not yet")) } else { Ok(()) }
}

#[step]
async fn nothing() {
    probe().hit("nothing");
}

#[step]
async fn borrowed<'a>(first: &'a str, rest: &[&'a str]) -> String {
    format!("{first}{}", rest.concat())
}

#[step]
async fn generic<T, const N: usize>(items: [T; N], separator: impl Display) -> String
where
    T: Display,
{
    items.map(|item| item.to_string()).join(&separator.to_string())
}

#[step]
async fn generic_output<T: durable::Storable + Default>() -> Result<T> {
    Ok(T::default())
}

#[step]
async fn patterns((a, mut b): (u8, u8), _: &str, Counter(c): Counter, #[cfg(any())] absent: Absent) -> u8 {
    b += a;
    b + c
}

#[step]
async fn coerces(text: &str) -> Result<Box<[u8]>> {
    if text.is_empty() {
        return Ok(Box::new([]));
    }
    Ok(Box::new([text.parse()?, 0]))
}

#[workflow]
async fn free_shapes() -> Result<String> {
    nothing().await;
    let values = (
        borrowed("a", &["b", "c"]).await,
        generic([1, 2], '+').await,
        generic_output::<u8>().await?,
        patterns((1, 2), "", Counter(3)).await,
        coerces("7").await?,
        coerces("x").await.is_err(),
    );
    act("end").await?;
    Ok(format!("{values:?}"))
}

#[tokio::test]
async fn free_functions_of_every_shape_are_recorded_and_replayed() {
    let (value, history) = recovered(free_shapes).await;
    assert_eq!(value, r#"("abc", "1+2", 0, 6, [7, 0], true)"#);
    assert_eq!(
        names(&history),
        ["nothing", "borrowed", "generic", "generic_output", "patterns", "coerces", "coerces", "act"]
    );
}

#[derive(Clone, Debug, serde::Serialize, serde::Deserialize)]
struct Counter(u8);

impl Counter {
    #[step]
    async fn create(start: u8) -> Self {
        Self(start)
    }

    #[step(max_attempts = 2, backoff = "0s", retry_if = Self::is_transient)]
    async fn shared(&self) -> Result<u8> {
        fail_once().map(|()| self.0)
    }

    #[allow(deprecated)]
    #[step(max_attempts = 2, backoff = "0s")]
    async fn exclusive(&mut self) -> Result<String> {
        self.0 += 1;
        fail_once().map(|()| format!("{:?}", self.clone()))
    }

    #[step(max_attempts = 2, backoff = "0s")]
    async fn owned(mut self) -> Result<u8> {
        self.0 += 1;
        fail_once().map(|()| self.0)
    }

    #[step]
    async fn owned_once(mut self) -> u8 {
        self.0 += 1;
        self.0
    }

    #[step(max_attempts = 2, backoff = "0s")]
    async fn counted(self: Arc<Self>) -> Result<u8> {
        fail_once().map(move |()| self.0)
    }

    fn is_transient(error: &Error) -> bool {
        error.message() == "not yet"
    }
}

trait Gauge {
    fn read(&self) -> impl Future<Output = u8> + Send;
}

impl Gauge for Counter {
    #[step]
    async fn read(&self) -> u8 {
        self.0
    }
}

#[workflow]
async fn method_shapes() -> Result<String> {
    let counter = Counter::create(10).await;
    let values = (
        counter.shared().await?,
        counter.clone().exclusive().await?,
        counter.clone().owned().await?,
        counter.clone().owned_once().await,
        counter.read().await,
        Arc::new(counter).counted().await?,
    );
    Ok(format!("{values:?}"))
}

#[tokio::test]
async fn a_method_may_have_any_receiver_and_an_owned_one_is_fresh_for_each_attempt() {
    let (value, history) = run(method_shapes()).await;
    assert_eq!(value, r#"(10, "Counter(12)", 11, 11, 10, 10)"#);
    assert_eq!(names(&history), ["create", "shared", "exclusive", "owned", "owned_once", "read", "counted"]);
}

#[allow(deprecated)]
#[step(max_attempts = 3, backoff(initial = "1ms", max = "2ms", jitter = 0.5), retry_if = |error| error.message() == "not yet")]
async fn extend(mut owned: String, log: &mut Vec<String>) -> Result<String> {
    owned.push('!');
    log.push(owned.clone());
    fail_once().map(|()| owned)
}

#[workflow]
async fn extends() -> Result<(String, Vec<String>)> {
    let mut log = Vec::new();
    Ok((extend("go".into(), &mut log).await?, log))
}

#[tokio::test]
async fn each_attempt_has_its_own_copy_of_an_owned_argument_and_shares_a_borrowed_one() {
    assert_eq!(run(extends()).await.0, ("go!".to_owned(), vec!["go!".to_owned(); 2]));
}

#[step]
async fn holders(_guard: Arc<()>, _: Arc<()>, (_, _): (Arc<()>, u8), watched: &Arc<()>) -> usize {
    Arc::strong_count(watched)
}

#[tokio::test]
async fn arguments_that_the_body_never_mentions_live_until_it_ends() {
    let shared = Arc::new(());
    assert_eq!(holders(shared.clone(), shared.clone(), (shared.clone(), 0), &shared).await, 4);
    assert_eq!(Arc::strong_count(&shared), 1);
}

#[workflow]
async fn awaited_backwards() -> Result<()> {
    let (first, second) = (nothing(), borrowed("", &[]));
    second.await;
    first.await;
    Ok(())
}

#[tokio::test]
async fn a_step_takes_its_position_when_it_is_called() {
    let (_, history) = run(awaited_backwards()).await;
    let position = |name| history.operations.iter().find(|operation| operation.name == name).unwrap().position;
    assert!(position("nothing") < position("borrowed"));
}

mod eu {
    #[durable::step]
    pub async fn tax() -> u8 {
        20
    }
}

mod us {
    #[durable::step]
    pub async fn tax() -> u8 {
        7
    }

    #[durable::step(name = "sales tax")]
    pub async fn renamed() {}
}

#[workflow]
async fn taxes() -> Result<(u8, u8)> {
    let taxes = tokio::join!(eu::tax(), us::tax());
    us::renamed().await;
    act("end").await?;
    Ok(taxes)
}

#[tokio::test]
async fn steps_in_two_modules_may_share_a_name() {
    let (taxes, history) = recovered(taxes).await;
    assert_eq!(taxes, (20, 7));
    assert_eq!(names(&history), ["tax", "tax", "sales tax", "act"]);
}

#[step(record_inputs, skip(_password, _pin))]
async fn log_in(_user: &str, _password: &str, (_card, _pin): (u8, u16), _unserializable: &std::time::Instant) {}

#[workflow(allow_nondeterminism)]
async fn logs_in() -> Result<()> {
    log_in("ada", "secret", (1, 1234), &std::time::Instant::now()).await;
    Ok(())
}

#[tokio::test]
async fn recorded_inputs_leave_out_what_is_skipped_even_inside_a_pattern() {
    assert_eq!(run(logs_in()).await.1.operations[0].input, Some(json!({"_user": "ada"})));
}

#[step(transaction(isolation = "repeatable read"), max_attempts = 2, backoff = "0s")]
#[tracing::instrument(skip(tx))]
async fn setting(tx: &Transaction<'_>, name: String) -> Result<String> {
    fail_once()?;
    Ok(tx.query_one("select current_setting($1)", &[&name]).await?.get(0))
}

#[workflow]
async fn isolation() -> Result<String> {
    setting("transaction_isolation".into()).await
}

#[tokio::test]
async fn a_transaction_step_is_called_without_its_transaction() {
    assert_eq!(run(isolation()).await.0, "repeatable read");
}

/// Forecasts the weather.
///
/// Days count from today.
#[step(tool, name = "forecast")]
async fn weather(city: &str, days: &[u8], r#in: Option<(char, bool)>) -> String {
    format!("{city} {days:?} {:?}", r#in)
}

#[workflow]
async fn asks() -> Result<serde_json::Value> {
    Ok(durable::call_tool("forecast", &json!({"city": "Oslo", "days": [1]})).await?)
}

#[tokio::test]
async fn a_tool_is_described_by_its_source_and_called_with_owned_copies_of_what_it_borrows() {
    let tool = durable::tools().into_iter().find(|tool| tool.name == "forecast").unwrap();
    assert_eq!(tool.description, "Forecasts the weather.\n\nDays count from today.");
    assert_eq!(tool.parameters, [("city", "&str"), ("days", "&[u8]"), ("in", "Option<(char, bool)>")]);
    assert_eq!(run(asks()).await.0, "Oslo [1] None");
}
