//! `durable migrate`, the only command that changes the schema.

use clap::Args;
use durable::Durable;
use serde_json::json;

use crate::args::Database;
use crate::error::Result;
use crate::output::{Output, progress};
use crate::text::plain;

#[derive(Args)]
pub struct Migrate {
    /// Print the SQL for a database that has no schema yet, and connect to nothing
    #[arg(long)]
    print: bool,
    /// With --print: the SQL that upgrades a schema at this version instead
    #[arg(long, value_name = "VERSION", requires = "print")]
    from: Option<u32>,
}

impl Migrate {
    pub async fn run(self, database: &Database, out: &mut Output) -> Result {
        let schema = &database.schema;
        if self.print {
            let sql = Durable::builder().schema(schema).upgrade_sql(self.from.unwrap_or(0))?;
            return if out.json { out.json_line(&json!({"schema": schema, "sql": sql})) } else { out.verbatim(&sql) };
        }
        let migrating = progress("migrating");
        database.builder()?.migrate(true).launch().await?;
        drop(migrating);
        out.either(&json!({"schema": schema}), || [plain(format!("the schema {schema:?} is up to date"))])
    }
}
