//! A stand-in for a model behind an OpenAI-style API. It asks for two temperatures and compares them, or books a flight.

use std::convert::Infallible;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::Duration;

use axum::Json;
use axum::response::sse::{Event, Sse};
use futures_util::{StreamExt, stream};
use serde_json::{Value, json};

pub const COMPARISON: &str = "Oslo has 4 °C and Lisbon 17 °C, so Lisbon is warmer by thirteen degrees. If you would rather \
                              leave your coat at home, say the word and I will book you a flight there.";

pub struct Mock {
    pub url: String,
    calls: Arc<AtomicU32>,
}

impl Mock {
    /// It takes `pace` for each token.
    pub async fn serve(pace: Duration) -> std::io::Result<Self> {
        let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await?;
        let mock =
            Self { url: format!("http://{}/v1/chat/completions", listener.local_addr()?), calls: Arc::default() };
        let calls = mock.calls.clone();
        let answer = async move |Json(request): Json<Value>| {
            calls.fetch_add(1, Ordering::SeqCst);
            let chunks = deltas(&request).into_iter().map(|delta| json!({"choices": [{"delta": delta}]}).to_string());
            Sse::new(stream::iter(chunks.chain(["[DONE]".into()])).then(move |data| async move {
                tokio::time::sleep(pace).await;
                Ok::<_, Infallible>(Event::default().data(data))
            }))
        };
        let routes = axum::Router::new().route("/v1/chat/completions", axum::routing::post(answer));
        tokio::spawn(axum::serve(listener, routes).into_future());
        Ok(mock)
    }

    pub fn calls(&self) -> u32 {
        self.calls.load(Ordering::SeqCst)
    }
}

fn deltas(request: &Value) -> Vec<Value> {
    let last = request["messages"].as_array().and_then(|messages| messages.last()).unwrap_or(&Value::Null);
    let said = last["content"].as_str().unwrap_or_default();
    let words = |text: &str| text.split_inclusive(' ').map(|word| json!({"content": word})).collect();
    let call = |index: u32, name: &str, arguments: Value| {
        let head = json!({"index": index, "id": format!("{name}-{index}"), "function": {"name": name}});
        let tail = json!({"index": index, "function": {"arguments": arguments.to_string()}});
        vec![json!({"tool_calls": [head]}), json!({"tool_calls": [tail]})]
    };
    match last["tool_call_id"].as_str() {
        None if said.to_lowercase().contains("book") => call(0, "book_flight", json!({"to": "Lisbon"})),
        None => [call(0, "temperature", json!({"city": "Oslo"})), call(1, "temperature", json!({"city": "Lisbon"}))]
            .concat(),
        Some(id) if id.starts_with("temperature") => words(COMPARISON),
        Some(_) if said.starts_with("error") => words("Then I have booked nothing."),
        Some(_) => words(&format!("Your flight is booked: {said}.")),
    }
}
