//! The name of the engine's schema, and its way into SQL.

use super::codes;
use crate::error::EngineError;

#[derive(Clone, Debug)]
pub(crate) struct Schema {
    name: String,
    quoted: String,
}

impl Schema {
    pub const DEFAULT: &str = "durable";

    /// The name appears in identifiers, literals and function bodies, so it may hold nothing that ends one.
    pub fn new(name: &str) -> Result<Self, EngineError> {
        let plain = name.chars().all(|c| c.is_alphanumeric() || matches!(c, '_' | '-' | ' ' | '.'));
        if name.is_empty() || name.len() > 63 || !plain || name.starts_with("pg_") {
            return Err(EngineError::configuration(format!(
                "{name:?} cannot be the schema's name; use 1 to 63 bytes of letters, digits, '_', '-', '.' or \
                 spaces, not starting with \"pg_\""
            )));
        }
        Ok(Self { name: name.to_owned(), quoted: format!("\"{name}\"") })
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    /// Fills in `{s}`, the schema as an identifier; `{channel}`, its notification channel as a literal; and the
    /// [codes] that `sql` names. Any other braces stay.
    pub fn render(&self, sql: &str) -> String {
        let mut pieces = sql.split('{');
        let mut rendered = String::with_capacity(sql.len() + 128);
        rendered.extend(pieces.next());
        for piece in pieces {
            let (name, rest) = piece.split_once('}').unwrap_or_default();
            match (name, codes::lookup(name)) {
                ("s", _) => rendered.extend([&self.quoted, rest]),
                ("channel", _) => rendered.extend(["'", &self.name, "'", rest]),
                (_, Some(code)) => rendered.extend([&code, rest]),
                (_, None) => {
                    debug_assert!(!(name.starts_with(char::is_uppercase) && name.contains("::")), "{name} has no code");
                    rendered.extend(["{", piece]);
                }
            }
        }
        rendered
    }
}
