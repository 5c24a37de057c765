//! A minimal client of the chat-completions protocol.

use serde_json::{Map, Value, json};

pub async fn complete(messages: &[Value]) -> durable::Result<Value> {
    let tools: Vec<Value> = durable::tools().iter().map(describe).collect();
    let model = std::env::var("MODEL").unwrap_or_else(|_| "scripted".into());
    let body = json!({"model": model, "messages": messages, "tools": tools}).to_string();
    tokio::task::spawn_blocking(move || {
        let mut request = ureq::post(std::env::var("MODEL_URL")?).content_type("application/json");
        if let Ok(key) = std::env::var("MODEL_API_KEY") {
            request = request.header("Authorization", format!("Bearer {key}"));
        }
        Ok(serde_json::from_str(&request.send(body)?.body_mut().read_to_string()?)?)
    })
    .await?
}

fn describe(tool: &durable::Tool) -> Value {
    let schema =
        |rust: &str| json!({"type": if rust.contains("str") || rust.contains("String") { "string" } else { "number" }});
    let properties: Map<String, Value> =
        tool.parameters.iter().map(|(name, rust)| (name.to_string(), schema(rust))).collect();
    let parameters = json!({"type": "object", "properties": properties});
    json!({"type": "function", "function": {"name": tool.name, "description": tool.description, "parameters": parameters}})
}
