//! A stand-in for a model: it asks for two temperatures, and then compares them.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};

use axum::Json;
use serde_json::{Value, json};

pub struct Script {
    pub url: String,
    calls: Arc<AtomicU32>,
}

impl Script {
    pub fn calls(&self) -> u32 {
        self.calls.load(Ordering::SeqCst)
    }
}

pub async fn serve() -> std::io::Result<Script> {
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await?;
    let script = Script { url: format!("http://{}/", listener.local_addr()?), calls: Arc::default() };
    let calls = script.calls.clone();
    let answer = async move |Json(request): Json<Value>| {
        calls.fetch_add(1, Ordering::SeqCst);
        Json(json!({"choices": [{"message": reply(&request["messages"])}]}))
    };
    tokio::spawn(axum::serve(listener, axum::Router::new().route("/", axum::routing::post(answer))).into_future());
    Ok(script)
}

fn reply(messages: &Value) -> Value {
    let call = |city: &str| {
        let function = json!({"name": "temperature", "arguments": json!({"city": city}).to_string()});
        json!({"id": city, "type": "function", "function": function})
    };
    match messages[2]["content"].as_str().zip(messages[3]["content"].as_str()) {
        None => json!({"role": "assistant", "tool_calls": [call("Oslo"), call("Lisbon")]}),
        Some((oslo, lisbon)) => {
            json!({"role": "assistant", "content": format!("Oslo has {oslo} °C and Lisbon {lisbon} °C.")})
        }
    }
}
