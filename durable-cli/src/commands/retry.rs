//! `durable retry`

use clap::Args;
use durable::{RetryAll, RetryReport};

use super::control::fail_with;
use super::describe;
use crate::args::Database;
use crate::error::Result;
use crate::filter::{Filters, Maybe};
use crate::output::{Output, progress};
use crate::text::{DIM, plain, styled};

#[derive(Args)]
pub struct Retry {
    /// The runs' ids; or give filters, or --all
    #[arg(value_name = "ID", required_unless_present_any = ["filters", "all"], conflicts_with_all = ["filters", "all"])]
    ids: Vec<String>,
    /// Retry every run that has ended without success
    #[arg(long, conflicts_with = "filters")]
    all: bool,
    /// Continue under this app version instead of the original one; "" is unversioned
    #[arg(long, value_name = "VERSION")]
    to_version: Option<String>,
    #[command(flatten)]
    filters: Filters,
}

impl Retry {
    pub async fn run(self, database: &Database, out: &mut Output) -> Result {
        let (engine, version) = (database.connect().await?, self.to_version.as_deref());
        let mut report = RetryReport::default();
        if self.ids.is_empty() {
            let _retrying = progress("retrying");
            report = engine.retry_all(self.filters.build()).maybe(version, RetryAll::app_version).await?;
        }
        for id in progress("{human_pos} runs done").wrap_iter(self.ids.into_iter()) {
            match engine.retry(&id).maybe(version, durable::Retry::app_version).await {
                Ok(()) => report.retried.push(id),
                Err(error) => report.refused.push((id, error)),
            }
        }
        out.either(&report, || report.retried.iter().map(plain))?;
        out.note(styled(DIM, format!("retried {}", describe::runs(report.retried.len() as u64))))?;
        fail_with(report.refused.into_iter().map(|(_, error)| error).collect(), out)
    }
}
