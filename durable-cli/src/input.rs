//! JSON and text that the user gives as an argument, in a file or on standard input.

use std::io::Read;

use durable::__private::{decode_text, oversized_integer};
use serde_json::Value;

use crate::error::{Error, Exit, Result};

/// Far above the engine's payload limit even in UTF-16, and keeps a wrong path from filling the memory.
const MAX_BYTES: u64 = 128 << 20;

/// Reads `@FILE`, `-` or else the argument itself. `what` names it in errors.
pub fn json(what: &str, argument: &str) -> Result<Value> {
    let (place, bytes) = match argument.strip_prefix('@').unwrap_or(argument) {
        "-" => (format!("{what} on standard input"), read(std::io::stdin())),
        path if argument.starts_with('@') => (format!("{what} in {path:?}"), std::fs::File::open(path).and_then(read)),
        _ => {
            let advice = if std::path::Path::new(argument).is_file() {
                "; to read the file of that name, put @ before it"
            } else if argument.starts_with(char::is_alphabetic) {
                "; a JSON string needs double quotes, as in '\"text\"'"
            } else {
                ""
            };
            return parse(argument).map_err(|why| Error::new(Exit::Usage, format!("cannot use {what}: {why}{advice}")));
        }
    };
    let bytes = bytes.map_err(|error| Error::new(Exit::Failed, format!("cannot read {place}: {error}")))?;
    let value = decode_text(&bytes).and_then(|text| parse(&text));
    value.map_err(|why| Error::new(Exit::Usage, format!("cannot use {place}: {why}")))
}

pub fn file_text(path: &std::path::Path) -> Result<String> {
    let bytes = std::fs::File::open(path).and_then(read);
    let bytes = bytes.map_err(|error| Error::new(Exit::Failed, format!("cannot read {path:?}: {error}")))?;
    decode_text(&bytes).map_err(|why| Error::new(Exit::Usage, format!("cannot use {path:?}: {why}")))
}

fn read(source: impl Read) -> std::io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    if source.take(MAX_BYTES + 1).read_to_end(&mut bytes)? as u64 > MAX_BYTES {
        return Err(std::io::Error::other("it is over 128 MiB"));
    }
    Ok(bytes)
}

fn parse(text: &str) -> std::result::Result<Value, String> {
    if text.trim().is_empty() {
        return Err("it is empty".into());
    }
    // The parser counts lines by their line feeds, and columns in bytes; an editor does neither.
    let text = text.replace("\r\n", "\n").replace('\r', "\n");
    let value = serde_json::from_str(&text).map_err(|error| {
        let message = error.to_string();
        let problem = message.rsplit_once(" at line ").map_or(&*message, |(problem, _)| problem);
        let line_start: usize = text.split_inclusive('\n').take(error.line().saturating_sub(1)).map(str::len).sum();
        format!("it is not JSON: {problem} at {}", position(&text, line_start + error.column().saturating_sub(1)))
    })?;
    match oversized_integer(&text) {
        Some(at) => {
            Err(format!("the integer at {} does not fit in 64 bits, and would be rounded", position(&text, at)))
        }
        None => Ok(value),
    }
}

fn position(text: &str, offset: usize) -> String {
    let before = &text[..text.floor_char_boundary(offset)];
    let column = 1 + before.chars().rev().take_while(|&character| character != '\n').count();
    format!("line {} column {column}", before.split('\n').count())
}
