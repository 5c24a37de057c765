//! A chat that takes requests, streams tokens, calls tools and waits for an approval.
//!
//! `cargo run --features web --example agent` plays one conversation, and kills its worker in mid-answer. With
//! `-- serve` it serves the chat to a browser instead, at `ADDRESS`.
//!
//! The model is a mock on loopback. For a real one, set `MODEL_URL` to a chat-completions endpoint, `MODEL` to a model's
//! name, and `MODEL_API_KEY` if it needs one.

mod chat;
mod mock;
mod model;
mod web;

use std::collections::BTreeMap;
use std::io::Write;
use std::time::Duration;

use durable::{Durable, Result, StreamEvent};
use futures_util::TryStreamExt;
use tokio::process::Command;

use self::chat::{Piece, SAY, TRANSCRIPT, chat};
use self::mock::Mock;

fn builder() -> durable::Builder {
    Durable::builder().schema("example_agent")
}

#[tokio::main]
async fn main() -> Result<()> {
    // For the model's client, which is built without a TLS provider of its own.
    #[allow(deprecated, reason = "ring has no post-quantum key exchange")]
    let _ = rustls::crypto::ring::default_provider().install_default();
    let mode = std::env::args().nth(1);
    if mode.as_deref() == Some("work") {
        builder().launch().await?;
        return std::future::pending().await;
    }

    // This process keeps the database and the mock up while its workers come and go.
    let (client, mock) = (builder().client_only().launch().await?, Mock::serve(Duration::from_millis(60)).await?);
    let url = std::env::var("MODEL_URL").unwrap_or_else(|_| mock.url.clone());
    let mut worker = Command::new(std::env::current_exe()?);
    worker.arg("work").env("MODEL_URL", &url).kill_on_drop(true);
    match mode.as_deref() {
        Some("serve") => {
            let address = std::env::var("ADDRESS").unwrap_or_else(|_| "127.0.0.1:3000".into());
            let (listener, _worker) = (tokio::net::TcpListener::bind(address).await?, worker.spawn()?);
            println!("Open http://{}/", listener.local_addr()?);
            axum::serve(listener, web::routes(&client)).await?;
        }
        None => {
            let said = converse(&client, &mut worker).await?;
            if url == mock.url {
                println!(
                    "The model was called {} times: for its 4 answers, and once more after the kill.",
                    mock.calls()
                );
                assert!(said.starts_with(mock::COMPARISON) && mock.calls() == 5, "{said}");
            }
        }
        Some(other) => return Err(durable::Error::msg(format!("{other:?} is no mode; give none, or serve"))),
    }
    client.shutdown().await;
    Ok(())
}

/// Returns all that the model has said.
async fn converse(client: &Durable, worker: &mut Command) -> Result<String> {
    let (id, mut process, mut was_killed) = (uuid::Uuid::new_v4().to_string(), worker.spawn()?, false);
    let (mut events, mut said) = (client.follow_events::<Piece>(&id, TRANSCRIPT, 0), BTreeMap::new());
    for question in ["Is it warmer in Oslo or in Lisbon?", "Book me a flight there."] {
        client.ask(&id, SAY, &question.into()).or_start(chat()).await?;
        while let Some(event) = events.try_next().await? {
            match event {
                StreamEvent::Item { value: Piece::Done, .. } => break,
                StreamEvent::Item { value: Piece::User { text }, .. } => println!("> {text}"),
                StreamEvent::Item { value: Piece::Tool { text }, .. } => println!("[{text}]"),
                StreamEvent::Item { value: Piece::Approval { text, token }, .. } => {
                    println!("[approving {text}]");
                    client.complete(&token, &true).await?;
                }
                StreamEvent::Item { index, value: Piece::Text { text } } => {
                    print!("{text}");
                    std::io::stdout().flush()?;
                    said.insert(index, text);
                }
                restart => {
                    println!("\n[the answer starts over]");
                    said.retain(|&index, _| !restart.voids(index));
                }
            }
            if said.len() == 6 && !std::mem::replace(&mut was_killed, true) {
                process.kill().await?;
                print!("\n[killed the worker with SIGKILL, and started another]");
                process = worker.spawn()?;
            }
        }
        println!();
    }
    client.cancel(&id).await?;
    Ok(said.into_values().collect())
}
