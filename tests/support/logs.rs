//! What the engine logs on a test's own thread.

use std::sync::{Arc, Mutex};

use tracing::subscriber::DefaultGuard;

use crate::until;

/// Collects the warnings of this thread, and so of a single-threaded runtime, until it is dropped.
pub struct Logs {
    text: Sink,
    _default: DefaultGuard,
}

#[derive(Clone, Default)]
struct Sink(Arc<Mutex<Vec<u8>>>);

impl std::io::Write for Sink {
    fn write(&mut self, bytes: &[u8]) -> std::io::Result<usize> {
        self.0.lock().unwrap().write(bytes)
    }

    fn flush(&mut self) -> std::io::Result<()> {
        Ok(())
    }
}

impl Logs {
    pub fn collect() -> Self {
        let (text, format) = (Sink::default(), tracing_subscriber::fmt().with_ansi(false));
        let sink = text.clone();
        let subscriber = format.with_max_level(tracing::Level::WARN).with_writer(move || sink.clone()).finish();
        Self { text, _default: tracing::subscriber::set_default(subscriber) }
    }

    pub fn count(&self, text: &str) -> usize {
        String::from_utf8_lossy(&self.text.0.lock().unwrap()).matches(text).count()
    }

    pub async fn sees(&self, text: &str) {
        until(&format!("{text:?} is logged"), async || self.count(text) > 0).await;
    }
}
