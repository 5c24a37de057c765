//! Text from outside: files as editors save them, JSON as people type it, and characters that act.

/// The text of a JSON file in UTF-8 or UTF-16, with or without a byte-order mark; or where it is neither.
pub fn decode_text(bytes: &[u8]) -> Result<String, String> {
    // JSON starts with an ASCII character, so a zero byte there gives the byte order away.
    let text = match bytes {
        [0xff, 0xfe, 0, 0, ..] | [0, 0, ..] | [_, 0, 0, 0, ..] => {
            Err("it is UTF-32 or binary; save it as UTF-8".into())
        }
        [0xff, 0xfe, ..] | [_, 0, ..] => utf16(bytes, u16::from_le_bytes),
        [0xfe, 0xff, ..] | [0, _, ..] => utf16(bytes, u16::from_be_bytes),
        _ => utf8(bytes),
    };
    Ok(text?.trim_start_matches('\u{feff}').to_owned())
}

fn utf8(bytes: &[u8]) -> Result<String, String> {
    match bytes.utf8_chunks().next() {
        None => Ok(String::new()),
        Some(chunk) if chunk.invalid().is_empty() => Ok(chunk.valid().to_owned()),
        Some(chunk) => Err(broken("UTF-8", chunk.valid())),
    }
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<String, String> {
    let (pairs, rest) = bytes.as_chunks();
    let mut text = String::new();
    for character in char::decode_utf16(pairs.iter().copied().map(unit)) {
        text.push(character.map_err(|_| broken("UTF-16", &text))?);
    }
    if rest.is_empty() { Ok(text) } else { Err(broken("UTF-16", &text)) }
}

fn broken(encoding: &str, before: &str) -> String {
    let line = before.split('\n').count();
    let column =
        1 + before.trim_start_matches('\u{feff}').chars().rev().take_while(|&character| character != '\n').count();
    format!("it is not valid {encoding} at line {line} column {column}; save it as UTF-8")
}

/// The strings, numbers, words and marks of valid JSON, each with its offset.
pub(super) fn tokens(json: &str) -> impl Iterator<Item = (usize, &str)> {
    let mut end = 0;
    std::iter::from_fn(move || {
        let start = end + json[end..].find(|c: char| !c.is_ascii_whitespace())?;
        let (rest, mut is_escaped) = (&json[start..], false);
        let closes = |c| {
            let was_escaped = is_escaped;
            is_escaped = !was_escaped && c == '\\';
            !was_escaped && c == '"'
        };
        end = start
            + match rest.strip_prefix('"') {
                Some(string) => string.find(closes).map_or(rest.len(), |close| close + 2),
                None => rest
                    .find(|c: char| c.is_ascii_whitespace() || "{}[]:,".contains(c))
                    .map_or(rest.len(), |at| at.max(1)),
            };
        Some((start, &json[start..end]))
    })
}

/// Where valid JSON has an integer that the parser turns into a float without a word.
pub fn oversized_integer(json: &str) -> Option<usize> {
    let is_an_integer =
        |token: &str| token.strip_prefix('-').unwrap_or(token).bytes().all(|byte| byte.is_ascii_digit());
    let fits = |token: &str| token.parse::<u64>().is_ok() || token.parse::<i64>().is_ok();
    tokens(json).find(|(_, token)| is_an_integer(token) && !fits(token)).map(|(offset, _)| offset)
}

/// Whether a terminal or a browser would reorder or break a line at `character`.
pub fn reorders_text(character: char) -> bool {
    matches!(character, '\u{61c}' | '\u{200e}' | '\u{200f}' | '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{206f}')
}
