//! Splits a URL or a `key=value` string into parameters.
//!
//! No error here quotes the input: in a malformed string, any part may be a piece of the password.

use percent_encoding::percent_decode_str;

use super::ConnectError;
use super::settings::is_known;

/// Parameters in the order written; a later one overrides an earlier one.
pub(super) type Pairs = Vec<(String, String)>;

pub(super) fn split(text: &str) -> Result<Pairs, ConnectError> {
    let text = text.trim();
    if text.is_empty() {
        return Err(ConnectError::invalid("it is empty; write it as postgres://user:password@host/database"));
    }
    match text.split_once("://") {
        Some((scheme, rest)) if !scheme.contains('=') => {
            let scheme = scheme.to_ascii_lowercase();
            let jdbc = scheme.strip_prefix("jdbc:");
            match jdbc.unwrap_or(&scheme).split('+').next() {
                Some("postgres" | "postgresql") if jdbc.is_some() => {
                    Ok(url(rest)?.into_iter().map(from_jdbc).collect())
                }
                Some("postgres" | "postgresql") => url(rest),
                _ => Err(ConnectError::invalid("a URL must start with postgres:// or postgresql://")),
            }
        }
        _ => keywords(text),
    }
}

/// pgJDBC verifies the server where other drivers only encrypt.
fn from_jdbc((key, value): (String, String)) -> (String, String) {
    let verifies = key == "ssl" && matches!(&*value, "true" | "1");
    (key, if verifies { "verify-full".to_owned() } else { value })
}

fn url(text: &str) -> Result<Pairs, ConnectError> {
    let (head, query) = query_start(text).map_or((text, ""), |at| (&text[..at], &text[at + 1..]));
    let (credentials, location) = head.rsplit_once('@').unwrap_or(("", head));
    if credentials.contains('/') {
        return Err(ConnectError::invalid(
            "it has a `/` before an `@`; write `/` as %2F in a password, and `@` as %40 in a database name",
        ));
    }
    let (user, password) = credentials.split_once(':').unwrap_or((credentials, ""));
    let (authority, database) = location.split_once('/').unwrap_or((location, ""));
    let (hosts, ports): (Vec<_>, Vec<_>) = authority.split(',').map(host_and_port).collect::<Result<_, _>>()?;

    let mut pairs = Pairs::new();
    let (hosts, ports) = (hosts.join(","), ports.join(","));
    for (key, value) in
        [("user", user), ("password", password), ("host", &hosts), ("port", &ports), ("dbname", database)]
    {
        if !value.is_empty() {
            pairs.push((key.to_owned(), decode(value)?));
        }
    }
    for parameter in query.split('&').filter(|parameter| !parameter.is_empty()) {
        let (key, value) = parameter.split_once('=').ok_or_else(|| {
            ConnectError::invalid("a parameter after the `?` has no `=`; write `&` as %26 in a value")
        })?;
        pairs.push((decode(key)?, decode(value)?));
    }
    Ok(pairs)
}

/// Finds the `?` that starts the query, though a password may hold a bare `?` and a parameter a bare `@`.
fn query_start(text: &str) -> Option<usize> {
    text.match_indices('?').map(|(at, _)| at).find(|&at| {
        let (before, after) = (&text[..at], &text[at + 1..]);
        !after.contains('@')
            || (before.contains('@') && before.contains('/'))
            || after.split_once('=').is_some_and(|(key, _)| is_known(key))
    })
}

fn host_and_port(text: &str) -> Result<(&str, &str), ConnectError> {
    let Some(bracketed) = text.strip_prefix('[') else {
        return Ok(text.split_once(':').unwrap_or((text, "")));
    };
    match bracketed.split_once(']') {
        Some((host, "")) => Ok((host, "")),
        Some((host, port)) if port.starts_with(':') => Ok((host, &port[1..])),
        _ => Err(ConnectError::invalid("write an IPv6 host as [address] or [address]:port")),
    }
}

fn decode(text: &str) -> Result<String, ConnectError> {
    match percent_decode_str(text).decode_utf8() {
        Ok(decoded) if !decoded.contains('\0') => Ok(decoded.into_owned()),
        _ => Err(ConnectError::invalid("a %-escape in it is not UTF-8 text; write a literal `%` as %25")),
    }
}

fn keywords(mut text: &str) -> Result<Pairs, ConnectError> {
    let mut pairs = Pairs::new();
    while !text.is_empty() {
        let is_word = |key: &str| !key.is_empty() && key.chars().all(|c| c.is_ascii_alphanumeric() || c == '_');
        let Some((key, rest)) = text.split_once('=').filter(|(key, _)| is_word(key.trim_end())) else {
            return Err(ConnectError::invalid(
                "expected a postgres:// URL or key=value pairs; put a value with spaces in single quotes",
            ));
        };
        let (value, rest) = value(rest.trim_start())?;
        pairs.push((key.trim_end().to_owned(), value));
        text = rest.trim_start();
    }
    Ok(pairs)
}

/// Takes one bare or quoted value off the front of `text`.
fn value(text: &str) -> Result<(String, &str), ConnectError> {
    let quoted = text.starts_with('\'');
    let mut chars = text[usize::from(quoted)..].chars();
    let mut value = String::new();
    loop {
        match chars.next() {
            Some('\\') => value.extend(chars.next()),
            Some('\'') if quoted => break,
            Some(c) if c.is_whitespace() && !quoted => break,
            Some(c) => value.push(c),
            None if quoted => return Err(ConnectError::invalid("a quoted value has no closing `'`")),
            None => break,
        }
    }
    Ok((value, chars.as_str()))
}
