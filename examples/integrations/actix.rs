//! The engine inside an actix-web service: `cargo run --bin actix`

use actix_web::error::ErrorServiceUnavailable;
use actix_web::{App, HttpServer, web};
use durable::Durable;

#[durable::workflow]
async fn greet(name: String) -> durable::Result<String> {
    Ok(format!("hello, {name}"))
}

async fn hello(name: web::Path<String>) -> actix_web::Result<String> {
    greet(name.clone()).id(format!("greeting-{name}")).await.map_err(ErrorServiceUnavailable)
}

async fn health(engine: web::Data<Durable>) -> actix_web::Result<&'static str> {
    engine.health().await.map(|()| "ok").map_err(ErrorServiceUnavailable)
}

#[tokio::main]
async fn main() -> durable::Result<()> {
    let engine = Durable::builder().launch().await?;
    let shared = web::Data::new(engine.clone());
    let server = HttpServer::new(move || {
        App::new()
            .app_data(shared.clone())
            .route("/hello/{name}", web::put().to(hello))
            .route("/health", web::to(health))
    });
    let server = server.bind(std::env::var("ADDRESS").as_deref().unwrap_or("127.0.0.1:3000"))?;
    println!("listening on {}", server.addrs()[0]);

    // It returns on SIGTERM or Ctrl-C, once the requests in flight are answered.
    server.run().await?;
    engine.shutdown().await;
    Ok(())
}
