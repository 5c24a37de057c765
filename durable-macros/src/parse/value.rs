//! The values that options take.

use std::ops::RangeInclusive;
use std::time::Duration;

use quote::ToTokens;
use syn::{Error, Expr, Lit, LitStr, Meta, Result};

/// Counts are stored as Postgres `integer`s.
const LARGEST_COUNT: u32 = i32::MAX as u32;
/// Keeps every deadline far from overflowing a clock.
const LONGEST: Duration = Duration::from_secs(100 * 36_525 * 864);

#[derive(Clone, Copy)]
pub enum Codec {
    Json,
    Bincode,
}

/// "`timeout` takes a duration, such as `timeout = "30s"`", at the value if there is one.
fn expected(meta: &Meta, kind: &str, example: &str) -> Error {
    let name = meta.path().to_token_stream();
    let message = format!("`{name}` takes {kind}, such as `{name} = {example}`");
    match meta {
        Meta::NameValue(pair) => Error::new_spanned(&pair.value, message),
        _ => Error::new_spanned(meta, message),
    }
}

fn assigned(meta: &Meta) -> Option<&Expr> {
    let Meta::NameValue(pair) = meta else { return None };
    let mut value = &pair.value;
    while let Expr::Group(group) = value {
        value = &group.expr;
    }
    Some(value)
}

fn literal(meta: &Meta) -> Option<&Lit> {
    if let Expr::Lit(literal) = assigned(meta)? { Some(&literal.lit) } else { None }
}

pub fn text(meta: &Meta, kind: &str, example: &str) -> Result<LitStr> {
    match literal(meta) {
        Some(Lit::Str(text)) => Ok(text.clone()),
        _ => Err(expected(meta, kind, &format!("{example:?}"))),
    }
}

pub fn name(meta: &Meta) -> Result<LitStr> {
    text(meta, "a string", "checkout")
}

/// `strict`, `strict = true` or `strict = false`.
pub fn flag(meta: &Meta) -> Result<bool> {
    match (meta, literal(meta)) {
        (Meta::Path(_), _) => Ok(true),
        (_, Some(Lit::Bool(flag))) => Ok(flag.value),
        _ => Err(expected(meta, "`true` or `false`", "true")),
    }
}

pub fn count(meta: &Meta, least: u32) -> Result<u32> {
    let count = if let Some(Lit::Int(count)) = literal(meta) { count.base10_parse().ok() } else { None };
    count
        .filter(|count| (least..=LARGEST_COUNT).contains(count))
        .ok_or_else(|| expected(meta, &format!("a whole number from {least} to {LARGEST_COUNT}"), "3"))
}

pub fn number(meta: &Meta, range: RangeInclusive<f64>, example: &str) -> Result<f64> {
    let number = match literal(meta) {
        Some(Lit::Int(number)) => number.base10_parse().ok(),
        Some(Lit::Float(number)) => number.base10_parse().ok(),
        _ => None,
    };
    number
        .filter(|number| range.contains(number))
        .ok_or_else(|| expected(meta, &format!("a number from {} to {}", range.start(), range.end()), example))
}

pub fn duration(meta: &Meta) -> Result<Duration> {
    let text = text(meta, "a duration in quotes", "30s")?;
    let written = text.value();
    let message = match humantime::parse_duration(&written) {
        Ok(duration) if duration <= LONGEST => return Ok(duration),
        Ok(_) => format!("{written:?} is more than 100 years; leave the option out for no limit"),
        Err(_) => format!(r#"{written:?} is not a duration; write one like "250ms", "30s", "10m", "1h 30m" or "7d""#),
    };
    Err(Error::new(text.span(), message))
}

/// A duration after which something is given up.
pub fn limit(meta: &Meta) -> Result<Duration> {
    match duration(meta)? {
        Duration::ZERO => Err(Error::new_spanned(
            assigned(meta),
            "a limit must be longer than zero; leave the option out for no limit",
        )),
        limit => Ok(limit),
    }
}

pub fn choice(meta: &Meta, choices: &[&'static str]) -> Result<&'static str> {
    let written = if let Some(Lit::Str(text)) = literal(meta) { Some(text.value()) } else { None };
    choices.iter().copied().find(|choice| Some(*choice) == written.as_deref()).ok_or_else(|| {
        let quoted: Vec<_> = choices.iter().map(|choice| format!("{choice:?}")).collect();
        expected(meta, &quoted.join(" or "), &quoted[0])
    })
}

pub fn codec(meta: &Meta) -> Result<Codec> {
    Ok(if choice(meta, &["json", "bincode"])? == "json" { Codec::Json } else { Codec::Bincode })
}

pub fn predicate(meta: &Meta) -> Result<Expr> {
    match assigned(meta) {
        Some(predicate @ (Expr::Path(_) | Expr::Closure(_))) => Ok(predicate.clone()),
        _ => Err(expected(meta, "a function or closure, without quotes", "is_transient")),
    }
}

pub fn workflow_path(meta: &Meta) -> Result<Expr> {
    match assigned(meta) {
        Some(path @ Expr::Path(_)) => Ok(path.clone()),
        _ => Err(expected(meta, "the path of a workflow, without quotes", "alert")),
    }
}
