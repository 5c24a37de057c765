//! `durable list`

use clap::Args;
use durable::{Filter, RunSummary};

use super::describe;
use crate::args::Database;
use crate::error::Result;
use crate::filter::{Filters, Maybe, PAGE};
use crate::output::{Output, progress};
use crate::text::{self, DIM, Line, clip, heading, plain, styled, table};
use crate::time::local;

#[derive(Args)]
pub struct List {
    /// The most runs to list
    #[arg(long, short = 'n', default_value_t = 50, value_parser = clap::value_parser!(u32).range(1..))]
    limit: u32,
    /// Continue from where an earlier list ended
    #[arg(long, value_name = "CURSOR")]
    after: Option<String>,
    /// Leave the backtraces out of the JSON
    #[arg(long)]
    no_backtraces: bool,
    #[command(flatten)]
    filters: Filters,
}

impl List {
    pub async fn run(self, database: &Database, out: &mut Output) -> Result {
        let (engine, filter) = (database.connect().await?, self.filters.build());
        let filter = if self.no_backtraces { filter.without_backtraces() } else { filter };
        let mut page = engine.list(filter.clone().maybe(self.after, Filter::after).limit(self.limit.min(PAGE))).await?;
        if self.limit > PAGE {
            let listed = progress("{human_pos} runs listed");
            while let (Some(next), left @ 1..) = (&page.next, self.limit - page.runs.len() as u32) {
                let more = engine.list(filter.clone().after(next).limit(left.min(PAGE))).await?;
                page.runs.extend(more.runs);
                page.next = more.next;
                listed.set_position(page.runs.len() as u64);
            }
        }
        out.either(&page, || rows(&page.runs))?;
        match &page.next {
            Some(next) => out.note(styled(DIM, format!("there are more: add --after {next}, or raise --limit"))),
            None if page.runs.is_empty() => out.note(styled(DIM, "no run matches")),
            None => Ok(()),
        }
    }
}

pub fn rows(runs: &[RunSummary]) -> Vec<Line> {
    let row = |run: &RunSummary| {
        vec![
            plain(&run.id),
            plain(&run.workflow),
            text::status(run.status),
            plain(local(run.created_at)),
            plain(describe::took(run).unwrap_or_else(|| "-".into())),
            styled(DIM, clip(describe::remark(run).unwrap_or_default(), 70)),
        ]
    };
    let titles = runs.first().map(|_| heading(&["ID", "WORKFLOW", "STATUS", "CREATED", "TOOK", "NOTE"]));
    table(titles.into_iter().chain(runs.iter().map(row)).collect())
}
