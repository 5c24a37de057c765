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
    let (mut lines, mut frames, mut is_kept) = (Vec::new(), 0, false);
    for line in whole.lines() {
        let symbol = line.trim_start().split_once(": ").filter(|(number, _)| number.parse::<u32>().is_ok());
        match symbol {
            Some((_, symbol)) => {
                is_kept = frames < MAX_FRAMES && is_the_users(symbol);
                lines.extend(is_kept.then(|| format!("{frames:4}: {symbol}")));
                frames += usize::from(is_kept);
            }
            None => lines.extend(is_kept.then(|| line.to_owned())),
        }
    }
    lines.join("\n")
}

/// It goes by the first path in the symbol, which in `<T as core::convert::Into<U>>::into` is the trait's.
fn is_the_users(symbol: &str) -> bool {
    let Some((before, _)) = symbol.split_once("::") else { return false };
    before.rsplit(|c: char| !c.is_alphanumeric() && c != '_').next().is_some_and(|name| !MACHINERY.contains(&name))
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
