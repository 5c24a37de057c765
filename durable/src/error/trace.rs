//! Backtraces of the user's frames.
//!
//! Looking up symbols takes milliseconds, and errors mostly come from a few places. So it is done once for each stack,
//! and only when someone wants the text.

use std::backtrace::Backtrace;
use std::collections::HashMap;
use std::sync::{Arc, LazyLock};

use parking_lot::Mutex;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

const MAX_FRAMES: usize = 32;
const MAX_STACKS: usize = 1024;

/// The crates whose frames only show how the user's code came to be polled, or the error to be made.
const MACHINERY: [&str; 11] = [
    "durable",
    "std",
    "core",
    "alloc",
    "__rustc",
    "test",
    "tokio",
    "tokio_util",
    "futures_util",
    "futures_core",
    "tracing",
];

type Rendering = Arc<LazyLock<String, Box<dyn FnOnce() -> String + Send>>>;

#[derive(Clone)]
pub(super) enum Trace {
    Captured(Rendering),
    Stored(String),
}

impl Trace {
    pub fn capture() -> Option<Self> {
        static WANTED: LazyLock<bool> = LazyLock::new(|| {
            std::env::var_os("RUST_LIB_BACKTRACE")
                .or_else(|| std::env::var_os("RUST_BACKTRACE"))
                .is_none_or(|v| v != "0")
        });
        static SEEN: LazyLock<Mutex<HashMap<u64, Rendering>>> = LazyLock::new(Mutex::default);
        if !*WANTED {
            return None;
        }
        let mut stack = 0;
        backtrace::trace(|frame| {
            stack = (frame.ip().addr() as u64 ^ stack).wrapping_mul(0x9e37_79b9_7f4a_7c15).rotate_left(29);
            true
        });
        if let Some(known) = SEEN.lock().get(&stack) {
            return Some(Self::Captured(known.clone()));
        }
        let captured = Backtrace::force_capture();
        let rendering: Rendering = Arc::new(LazyLock::new(Box::new(move || users_frames(&captured.to_string()))));
        let mut seen = SEEN.lock();
        if seen.len() >= MAX_STACKS {
            seen.clear();
        }
        Some(Self::Captured(seen.entry(stack).or_insert(rendering).clone()))
    }

    pub fn text(&self) -> &str {
        match self {
            Self::Captured(text) => text,
            Self::Stored(text) => text,
        }
    }
}

/// `whole` has a line `N: symbol` for each frame, which a line with its place may follow.
fn users_frames(whole: &str) -> String {
    fn symbol(line: &str) -> Option<&str> {
        let (number, symbol) = line.trim_start().split_once(": ")?;
        number.parse::<u32>().is_ok().then_some(symbol)
    }
    let (mut lines, mut frames) = (whole.lines().peekable(), Vec::new());
    while let Some(line) = lines.next().filter(|_| frames.len() < MAX_FRAMES) {
        let place = lines.next_if(|line| symbol(line).is_none());
        if let Some(symbol) = symbol(line).filter(|symbol| is_the_users(symbol, place)) {
            let place = place.map(|place| format!("\n{place}")).unwrap_or_default();
            frames.push(format!("{:4}: {symbol}{place}", frames.len()));
        }
    }
    frames.join("\n")
}

/// It goes by the first path in the symbol, which in `<T as core::convert::Into<U>>::into` is the trait's. But with
/// `debug = "line-tables-only"` many symbols are bare, as `poll<shop::Order>` is, and only their places tell.
fn is_the_users(symbol: &str, place: Option<&str>) -> bool {
    match symbol.split_once("::").filter(|(before, _)| before.starts_with('<') || !before.contains('<')) {
        Some((before, _)) => before
            .rsplit(|c: char| !c.is_alphanumeric() && c != '_')
            .next()
            .is_some_and(|name| !MACHINERY.contains(&name)),
        None => place.is_some_and(is_the_users_file),
    }
}

fn is_the_users_file(place: &str) -> bool {
    let (place, ours) = (place.replace('\\', "/"), &file!()[..file!().len() - "error/trace.rs".len()]);
    let is_machinery = |folder: &str| {
        let name = folder.rsplit_once('-').filter(|(_, version)| version.starts_with(|c: char| c.is_ascii_digit()));
        name.is_some_and(|(name, _)| MACHINERY.contains(&name.replace('-', "_").as_str()))
    };
    place.contains(".rs:")
        && ![&ours.replace('\\', "/"), "/rustc/", "/rustlib/"].iter().any(|folder| place.contains(folder))
        && !place.split('/').any(is_machinery)
}

impl Serialize for Trace {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(self.text())
    }
}

impl<'de> Deserialize<'de> for Trace {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        String::deserialize(deserializer).map(Self::Stored)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn frames_with_bare_symbols_are_told_apart_by_their_places() {
        let ours = format!("./{}:1:1", file!());
        let frames = [
            ("{async_fn#0}", "./src/orders.rs:7:5"),
            ("poll<shop::Order>", ours.as_str()),
            ("poll<shop::Order>", "/rustc/5980/library/core/src/future/future.rs:133:9"),
            ("budget<shop::Order>", "/crates/tokio-util-0.7.20/src/task/mod.rs:1:5"),
            ("shop::main", "./src/main.rs:3:1"),
            ("start_thread", "./nptl/pthread_create.c:442:8"),
        ];
        let whole = frames.map(|(symbol, place)| format!("   9: {symbol}\n      at {place}\n")).concat();
        assert_eq!(
            users_frames(&whole),
            "   0: {async_fn#0}\n      at ./src/orders.rs:7:5\n   1: shop::main\n      at ./src/main.rs:3:1"
        );
    }
}
