//! A small streaming client of the chat-completions protocol.

use std::io::{BufRead, BufReader};

use durable::Result;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use tokio::sync::mpsc;

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Message {
    pub role: String,
    pub content: String,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub tool_calls: Vec<ToolCall>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    tool_call_id: Option<String>,
}

#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(tag = "type", rename = "function")]
pub struct ToolCall {
    id: String,
    pub function: Function,
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Function {
    pub name: String,
    pub arguments: String,
}

impl Message {
    pub fn new(role: &str, content: &str) -> Self {
        Self { role: role.into(), content: content.into(), ..Self::default() }
    }

    pub fn result((call, result): (&ToolCall, String)) -> Self {
        Self { tool_call_id: Some(call.id.clone()), ..Self::new("tool", &result) }
    }

    /// Adds one piece of a streamed answer, and returns its text.
    pub fn extend(&mut self, delta: Value) -> Option<String> {
        let text = |value: &Value| value.as_str().unwrap_or_default().to_owned();
        for piece in delta["tool_calls"].as_array().into_iter().flatten() {
            let index = (piece["index"].as_u64().unwrap_or(0) as usize).min(self.tool_calls.len());
            self.tool_calls.resize_with(self.tool_calls.len().max(index + 1), ToolCall::default);
            let call = &mut self.tool_calls[index];
            call.id += &text(&piece["id"]);
            call.function.name += &text(&piece["function"]["name"]);
            call.function.arguments += &text(&piece["function"]["arguments"]);
        }
        Some(text(&delta["content"])).filter(|text| !text.is_empty()).inspect(|text| self.content += text)
    }
}

/// The pieces of the answer. Dropping the receiver ends the request.
pub fn complete(messages: &[Message]) -> mpsc::Receiver<Result<Value>> {
    let describe = |tool: &durable::Tool| {
        let function = json!({"name": tool.name, "description": tool.description, "parameters": tool.schema()});
        json!({"type": "function", "function": function})
    };
    let tools: Vec<Value> = durable::tools().iter().map(describe).collect();
    let model = std::env::var("MODEL").unwrap_or_else(|_| "mock".into());
    let body = json!({"model": model, "messages": messages, "tools": tools, "stream": true}).to_string();
    let (deltas, receiver) = mpsc::channel(64);
    std::thread::spawn(move || read(body, &deltas).or_else(|error| deltas.blocking_send(Err(error))));
    receiver
}

fn read(body: String, deltas: &mpsc::Sender<Result<Value>>) -> Result<()> {
    let mut request = ureq::post(std::env::var("MODEL_URL")?).content_type("application/json");
    if let Ok(key) = std::env::var("MODEL_API_KEY") {
        request = request.header("Authorization", format!("Bearer {key}"));
    }
    for line in BufReader::new(request.send(body)?.into_body().into_reader()).lines() {
        match line?.strip_prefix("data:").map(str::trim) {
            Some("[DONE]") => return Ok(()),
            Some(data) => {
                let delta = serde_json::from_str::<Value>(data)?["choices"][0]["delta"].clone();
                deltas.blocking_send(Ok(delta)).map_err(|_| "the step has gone")?;
            }
            None => {}
        }
    }
    Err(durable::Error::msg("the model's answer broke off"))
}
