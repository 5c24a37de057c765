//! A chat: one workflow that takes requests, streams a model's answers, calls its tools and waits for approvals.

use std::time::Duration;

use durable::{Result, Topic, append, call_tool, callback, context, step, workflow};
use futures_util::future::join_all;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::model::{self, Message, ToolCall};

/// What the user says. The reply is the number of the turn, and comes before the answer does.
pub const SAY: Topic<String, u32> = Topic::new("say");

/// The stream of [`Piece`]s.
pub const TRANSCRIPT: &str = "transcript";

const DAY: Duration = Duration::from_secs(86_400);

#[derive(Debug, Serialize, Deserialize)]
#[serde(tag = "kind", rename_all = "snake_case")]
pub enum Piece {
    User {
        text: String,
    },
    /// A token of the model's.
    Text {
        text: String,
    },
    Tool {
        text: String,
    },
    /// Whoever reads the transcript may approve.
    Approval {
        text: String,
        token: String,
    },
    Done,
}

#[derive(Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
enum Cabin {
    Economy,
    Business,
}

/// The temperature in a city, in degrees Celsius.
#[step(tool)]
async fn temperature(city: &str) -> Result<i32> {
    match city {
        "Oslo" => Ok(4),
        "Lisbon" => Ok(17),
        _ => Err(durable::Error::msg(format!("there is no station in {city}"))),
    }
}

/// Books a flight for the user, and gives its reference.
#[step(tool)]
async fn book_flight(to: String, cabin: Option<Cabin>) -> Result<String> {
    // An airline would be given this key, so that a repeat books nothing more.
    let key = context().idempotency_key();
    let cabin = if matches!(cabin, Some(Cabin::Business)) { "business" } else { "economy" };
    Ok(format!("{to}, {cabin}, {}", &key[..6]))
}

/// If it runs again, readers are told to drop the tokens that it had appended.
#[step(max_attempts = 4, backoff(initial = "1s"), stall_timeout = "1m")]
async fn think(messages: &[Message]) -> Result<Message> {
    let (mut answer, mut deltas) = (Message::new("assistant", ""), model::complete(messages));
    while let Some(delta) = deltas.recv().await {
        if let Some(text) = answer.extend(delta?) {
            append(TRANSCRIPT, &Piece::Text { text }).await;
        }
        context().progress(&answer.content.len()).await;
    }
    Ok(answer)
}

/// A mistake of the model's goes back to the model.
async fn use_tool(ToolCall { function, .. }: &ToolCall) -> String {
    let text = format!("{}({})", function.name, function.arguments);
    if function.name == "book_flight" {
        let approval = callback::<bool>(DAY).await;
        append(TRANSCRIPT, &Piece::Approval { text: text.clone(), token: approval.token().into() }).await;
        if approval.await != Some(true) {
            return "error: the user has not approved".into();
        }
    }
    append(TRANSCRIPT, &Piece::Tool { text }).await;
    let arguments = serde_json::from_str(&function.arguments).unwrap_or(json!({}));
    call_tool(&function.name, &arguments)
        .await
        .map_or_else(|error| format!("error: {error}"), |it: Value| it.to_string())
}

#[workflow]
pub async fn chat() -> Result<()> {
    let (mut messages, mut turn) = (Vec::new(), 0);
    while let Some(request) = SAY.next(30 * DAY).await {
        turn += 1;
        messages.push(Message::new("user", &request.message));
        append(TRANSCRIPT, &Piece::User { text: request.message.clone() }).await;
        request.reply(turn).await;
        for _ in 0..10 {
            let answer = think(&messages).await?;
            let results = join_all(answer.tool_calls.iter().map(use_tool)).await;
            let results: Vec<Message> = answer.tool_calls.iter().zip(results).map(Message::result).collect();
            messages.push(answer);
            if results.is_empty() {
                break;
            }
            messages.extend(results);
        }
        append(TRANSCRIPT, &Piece::Done).await;
    }
    Ok(())
}
