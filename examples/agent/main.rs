//! An agent loop of model calls and parallel tool calls, killed half-way. No model call is made twice.
//!
//! `cargo run --features web --example agent` talks to a scripted model on loopback. For a real one, set `MODEL_URL` to a
//! chat-completions endpoint, `MODEL` to a model's name, and `MODEL_API_KEY` if it needs one.

mod model;
mod scripted;

use std::process::Stdio;
use std::time::Duration;

use durable::{Durable, call_tool, step, workflow};
use futures_util::future::join_all;
use serde_json::{Value, json};
use tokio::io::{AsyncBufReadExt, BufReader};
use tokio::process::Command;

/// The temperature in a city, in degrees Celsius.
#[step(tool)]
async fn temperature(city: &str) -> durable::Result<i32> {
    println!("  tool: temperature({city})");
    tokio::time::sleep(Duration::from_secs(1)).await;
    match city {
        "Oslo" => Ok(4),
        "Lisbon" => Ok(17),
        _ => Err(durable::Error::msg(format!("there is no station in {city}"))),
    }
}

#[step(max_attempts = 4, backoff(initial = "1s"), timeout = "2m")]
async fn think(messages: &[Value]) -> durable::Result<Value> {
    println!("  model: called with {} messages", messages.len());
    let reply = model::complete(messages).await?;
    durable::context().annotate("usage", &reply["usage"]);
    Ok(reply["choices"][0]["message"].clone())
}

#[workflow]
async fn agent(question: String) -> durable::Result<String> {
    let mut messages = vec![json!({"role": "user", "content": question})];
    for _ in 0..10 {
        let reply = think(&messages).await?;
        let calls = reply["tool_calls"].as_array().cloned().unwrap_or_default();
        if calls.is_empty() {
            return Ok(reply["content"].as_str().unwrap_or_default().to_owned());
        }
        messages.push(reply);
        let answers = join_all(calls.iter().map(|call| {
            let arguments = call["function"]["arguments"].as_str().and_then(|text| serde_json::from_str(text).ok());
            call_tool(call["function"]["name"].as_str().unwrap_or_default(), &arguments.unwrap_or_default())
        }));
        for (call, answer) in calls.iter().zip(answers.await) {
            // A mistake of the model's goes back to the model.
            let content = answer.map_or_else(|error| format!("error: {error}"), |value| value.to_string());
            messages.push(json!({"role": "tool", "tool_call_id": call["id"], "content": content}));
        }
    }
    Err(durable::Error::msg("no answer after ten turns"))
}

fn builder() -> durable::Builder {
    Durable::builder().schema("example_agent")
}

#[tokio::main]
async fn main() -> durable::Result<()> {
    // For the model's client, which is built without a TLS provider of its own.
    #[allow(deprecated, reason = "ring has no post-quantum key exchange")]
    let _ = rustls::crypto::ring::default_provider().install_default();
    if let Ok(id) = std::env::var("AGENT_RUN") {
        let engine = builder().launch().await?;
        println!("  answer: {}", agent("Is it warmer in Oslo or in Lisbon?".into()).id(id).await?);
        engine.shutdown().await;
        return Ok(());
    }

    // This process keeps the database and the scripted model up while its workers come and go.
    let client = builder().client_only().launch().await?;
    let script = scripted::serve().await?;
    let url = std::env::var("MODEL_URL").unwrap_or_else(|_| script.url.clone());
    let mut worker = Command::new(std::env::current_exe()?);
    worker.env("AGENT_RUN", uuid::Uuid::new_v4().to_string()).env("MODEL_URL", &url).kill_on_drop(true);

    println!("Starting the agent.");
    let mut first = worker.stdout(Stdio::piped()).spawn()?;
    let mut lines = BufReader::new(first.stdout.take().ok_or("no pipe")?).lines();
    while let Some(line) = lines.next_line().await? {
        println!("{line}");
        if line.contains("tool:") {
            break;
        }
    }
    first.kill().await?;

    println!("Killed it with SIGKILL in the middle of its tool calls. Starting it again.");
    let finished = worker.stdout(Stdio::inherit()).status().await?;
    client.shutdown().await;
    assert!(finished.success());
    if url == script.url {
        println!("The model was called {} times for its 2 turns.", script.calls());
        assert_eq!(script.calls(), 2);
    }
    Ok(())
}
