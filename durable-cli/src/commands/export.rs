//! `durable export`

use clap::Args;
use durable::ErrorKind;
use futures_util::StreamExt;

use crate::args::Database;
use crate::bulk;
use crate::error::Result;
use crate::filter::{Filters, PAGE};
use crate::output::{Output, progress};
use crate::text::{DIM, styled};

#[derive(Args)]
pub struct Export {
    /// The runs' ids; or give filters, or --all
    #[arg(value_name = "ID", required_unless_present_any = ["filters", "all"], conflicts_with_all = ["filters", "all"])]
    ids: Vec<String>,
    /// Export every run
    #[arg(long, conflicts_with = "filters")]
    all: bool,
    #[command(flatten)]
    filters: Filters,
}

impl Export {
    pub async fn run(self, database: &Database, out: &mut Output) -> Result {
        let engine = database.connect().await?;
        for id in &self.ids {
            out.json_line(&engine.history(id).await?)?;
        }
        if !self.ids.is_empty() {
            return Ok(());
        }
        let (exported, mut filter) = (progress("{human_pos} runs exported"), self.filters.build().limit(PAGE));
        loop {
            let page = engine.list(filter.clone()).await?;
            let mut histories = futures_util::stream::iter(&page.runs).map(|run| engine.history(&run.id)).buffered(4);
            while let Some(history) = histories.next().await.filter(|_| !out.is_closed()) {
                // It may have been pruned since it was listed.
                if !history.as_ref().is_err_and(|error| error.kind() == ErrorKind::NotFound) {
                    out.json_line(&history?)?;
                    exported.inc(1);
                }
            }
            match &page.next {
                _ if out.is_closed() => return Ok(()),
                Some(next) => filter = filter.after(next),
                None => break,
            }
        }
        exported.finish_and_clear();
        out.note(styled(DIM, format!("exported {}", bulk::runs(exported.position()))))
    }
}
