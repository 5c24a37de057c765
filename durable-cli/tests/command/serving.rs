use serde_json::Value;
use support::{Site, soon};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpStream;
use tokio::process::{Child, Command};

use crate::{command, finish};

/// The server, and what it announced.
async fn serve(command: &mut Command) -> (Child, Value) {
    let mut server = command.spawn().unwrap();
    let line = soon(BufReader::new(server.stdout.as_mut().unwrap()).lines().next_line()).await;
    let announced = serde_json::from_str(&line.unwrap().unwrap()).unwrap();
    (server, announced)
}

async fn http_status(announced: &Value, request: &str, token: &str) -> u16 {
    let address = announced["url"].as_str().unwrap().trim_start_matches("http://").trim_end_matches('/');
    let (mut stream, mut response) = (TcpStream::connect(address).await.unwrap(), String::new());
    let headers = format!("Host: {address}\r\nAuthorization: Bearer {token}\r\nContent-Length: 0\r\nConnection: close");
    stream.write_all(format!("{request} HTTP/1.1\r\n{headers}\r\n\r\n").as_bytes()).await.unwrap();
    soon(stream.read_to_string(&mut response)).await.unwrap();
    response.split(' ').nth(1).unwrap().parse().unwrap()
}

#[tokio::test]
async fn serve_is_on_loopback_behind_a_token_and_stops_on_a_signal() {
    let site = Site::new().await;
    site.client().await.call("nowhere", &serde_json::json!({})).id("a").start().await.unwrap();
    let (mut server, announced) = serve(&mut command(&site, &["serve", "--listen", "0", "--json"])).await;
    assert!(announced["url"].as_str().unwrap().starts_with("http://127.0.0.1:"));
    assert_eq!(http_status(&announced, "GET /api/v1/executions", announced["token"].as_str().unwrap()).await, 200);
    assert_eq!(http_status(&announced, "GET /api/v1/executions", "a-guess").await, 401);
    Command::new("sh").args(["-c", &format!("kill {}", server.id().unwrap())]).status().await.unwrap();
    assert!(soon(server.wait()).await.unwrap().success());

    let token = "0123456789abcdef0123456789abcdef";
    let mut read_only = command(&site, &["serve", "--listen", "0", "--json", "--read-only"]);
    let (_server, announced) = serve(read_only.env("DURABLE_TOKEN", token)).await;
    assert_eq!(announced["token"], Value::Null);
    assert_eq!(http_status(&announced, "GET /api/v1/executions/a", token).await, 200);
    assert_eq!(http_status(&announced, "POST /api/v1/executions/a/cancel", token).await, 403);

    finish(command(&site, &["serve", "--listen", "0"]).env("DURABLE_TOKEN", ""), b"").await.fails(2, "DURABLE_TOKEN");
}
