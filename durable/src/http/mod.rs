//! Routes for the public side of your own axum service. They need no admin token.
//!
//! ```no_run
//! use axum::extract::Path;
//! use axum::http::HeaderMap;
//! use axum::routing::get;
//!
//! # fn mount(engine: durable::Durable) {
//! let callbacks = durable::http::Callbacks::new(&engine).router();
//! let answer = async move |Path(chat): Path<String>, headers: HeaderMap| {
//!     // Check here that the caller may read this run.
//!     durable::http::stream(&engine, &chat, "answer", &headers).await
//! };
//! let app: axum::Router = axum::Router::new().nest("/callbacks", callbacks).route("/chats/{id}", get(answer));
//! # }
//! ```

mod callbacks;
pub(crate) mod events;

pub use self::callbacks::Callbacks;
pub use self::events::{stream, value};
