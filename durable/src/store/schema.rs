//! The name of the engine's schema, and its way into SQL.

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

    /// Fills in `{s}`, the schema as an identifier, and `{channel}`, its notification channel as a literal.
    pub fn render(&self, sql: &str) -> String {
        let sql = sql.replace("{s}", &self.quoted);
        if sql.contains("{channel}") { sql.replace("{channel}", &format!("'{}'", self.name)) } else { sql }
    }
}
