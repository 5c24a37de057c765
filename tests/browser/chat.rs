//! The chat of `examples/agent`, whose server and executor are one process that is killed in mid-answer.

use std::process::Stdio;
use std::time::Duration;

use durable::Durable;
use serde_json::json;
use support::{Site, soon};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, BufReader};
use tokio::process::{Child, Command};

use crate::agent::mock::{COMPARISON, Mock};
use crate::driver::Browser;

const NAME: &str = "chat::an_answer_arrives_once_and_whole_through_a_sigkill";

/// What this binary does when [`start`] runs it. It ends with its input.
async fn serve(address: String) {
    let engine = Durable::builder().schema(std::env::var("CHAT_SCHEMA").unwrap()).launch().await.unwrap();
    let listener = tokio::net::TcpListener::bind(address).await.unwrap();
    println!("\nlistening on {}", listener.local_addr().unwrap());
    tokio::spawn(axum::serve(listener, crate::agent::web::routes(&engine)).into_future());
    let _ = tokio::io::stdin().read_u8().await;
}

async fn start(site: &Site, mock: &Mock, address: &str) -> (Child, String) {
    let mut command = Command::new(std::env::current_exe().unwrap());
    command.args([NAME, "--exact", "--nocapture"]).stdin(Stdio::piped()).stdout(Stdio::piped()).kill_on_drop(true);
    command.env("CHAT_ADDRESS", address).env("CHAT_SCHEMA", &site.schema).env("DATABASE_URL", &site.url);
    let mut server = command.env("MODEL_URL", &mock.url).env("NO_PROXY", "127.0.0.1").spawn().unwrap();
    let mut lines = BufReader::new(server.stdout.as_mut().unwrap()).lines();
    loop {
        if let Some(address) = soon(lines.next_line()).await.unwrap().unwrap().strip_prefix("listening on ") {
            break (server, address.to_owned());
        }
    }
}

#[tokio::test]
async fn an_answer_arrives_once_and_whole_through_a_sigkill() {
    if let Ok(address) = std::env::var("CHAT_ADDRESS") {
        return serve(address).await;
    }
    let (site, browser) = tokio::join!(Site::new(), Browser::start());
    let mock = Mock::serve(Duration::from_millis(200)).await.unwrap();
    let (mut server, address) = start(&site, &mock, "127.0.0.1:0").await;
    let said =
        async || browser.eval("[...document.querySelectorAll('.text')].map((it) => it.textContent).join('')").await;
    browser.open(&format!("http://{address}/#c")).await;
    browser.press("input", "<b>Oslo</b> or Lisbon?\n").await;
    browser.sees("#log", "Oslo has 4").await;
    server.kill().await.unwrap();
    assert_ne!(said().await, COMPARISON, "the kill came too late to show anything");

    // The page is not loaded again.
    let _heir = start(&site, &mock, &address).await;
    browser.sees(".done", "").await;
    assert_eq!((said().await, mock.calls()), (json!(COMPARISON), 3));
    assert_eq!(
        browser.eval("[...document.querySelectorAll('.user')].map((it) => it.textContent)").await,
        json!(["<b>Oslo</b> or Lisbon?"])
    );

    browser.press("input", "Book it.\n").await;
    browser.click(".approval button").await;
    browser.sees("#log", "Your flight is booked: \"Lisbon, economy").await;
    assert_eq!(browser.complaints().await, [] as [serde_json::Value; 0]);
}
