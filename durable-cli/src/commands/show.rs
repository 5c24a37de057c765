//! `durable show`

use clap::Args;
use durable::{Action, History, Incident, Publication, RunSummary, RunningStep, StoredMessage};
use serde::Serialize;

use super::{describe, list, published, tree};
use crate::args::Database;
use crate::error::Result;
use crate::output::Output;
use crate::text::{self, BAD, BOLD, DIM, Line, NOTABLE, clip, plain, styled, table};
use crate::time::local;

/// Without `--full`, how much of a value is shown, and how many lines of a long section.
const COLUMNS: usize = 80;
const LINES: usize = 200;

#[derive(Args)]
pub struct Show {
    /// The run's id
    id: String,
    /// Shorten nothing, and add the steps' inputs, the backtrace and what retries have set aside
    #[arg(long)]
    full: bool,
}

#[derive(Serialize)]
struct Shown {
    #[serde(flatten)]
    history: History,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    reruns: Vec<RunSummary>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    published: Vec<Publication>,
}

impl Show {
    pub async fn run(self, database: &Database, out: &mut Output) -> Result {
        let engine = database.connect().await?;
        let (history, reruns) = (engine.history(&self.id).await?, engine.reruns(&self.id).await?);
        let shown = Shown { history, reruns, published: engine.publications(&self.id).await? };
        out.either(&shown, || self.page(&shown))
    }

    fn page(&self, Shown { history, reruns, published }: &Shown) -> Vec<Line> {
        let columns = if self.full { usize::MAX } else { COLUMNS };
        let steps = |operations| table(tree::rows(operations, history.run.status.is_finished(), self.full, columns));
        let backtrace =
            history.run.failure.as_ref().and_then(|failure| failure.error.backtrace()).filter(|_| self.full);
        let sections = [
            ("Warnings", history.warnings.iter().map(|warning| styled(NOTABLE, &warning.message)).collect()),
            ("Steps", steps(&history.operations)),
            ("Running now", table(history.running.iter().map(|step| running(step, columns)).collect())),
            ("Published", published::rows(published, columns)),
            ("Set aside by retries", if self.full { steps(&history.superseded) } else { Vec::new() }),
            ("Children", list::rows(&history.children)),
            ("Re-runs", list::rows(reruns)),
            ("Unread messages", table(history.unread.iter().map(|unread| message(unread, columns)).collect())),
            ("Recoveries and retries", table(history.incidents.iter().map(|one| incident(one, columns)).collect())),
            ("Operators' actions", table(history.actions.iter().map(action).collect())),
            ("Backtrace", backtrace.unwrap_or_default().lines().map(plain).collect()),
        ];
        let mut page = table(facts(history, columns));
        for (title, mut lines) in sections.into_iter().filter(|(_, lines)| !lines.is_empty()) {
            if !self.full && lines.len() > LINES + 1 {
                let gap = styled(DIM, format!("… {} more lines; see them with --full", lines.len() - LINES));
                lines.splice(LINES / 2..lines.len() - LINES / 2, [gap]);
            }
            page.extend([Line::default(), styled(BOLD, title)].into_iter().chain(lines));
        }
        page
    }
}

fn facts(History { run, input, output, patches, .. }: &History, columns: usize) -> Vec<Vec<Line>> {
    let count = |count: u32| (count > 0).then(|| plain(count));
    let failure = run.failure.as_ref();
    let mut facts = vec![
        ("Run", Some(styled(BOLD, &run.id))),
        ("Workflow", Some(plain(&run.workflow))),
        ("Status", Some(text::status(run.status))),
        ("Stopping as", run.stopping.map(text::status)),
        ("Paused", run.pause_reason.as_ref().map(|reason| styled(NOTABLE, reason))),
        ("Stranded", run.stranded.map(|why| styled(BAD, why))),
        ("Started by", describe::trigger(&run.trigger).map(plain)),
        ("Queue", run.queue.as_ref().map(plain)),
        ("Key", run.key.as_ref().map(plain)),
        ("Tenant", run.tenant.as_ref().map(plain)),
        ("Priority", (run.priority != 0).then(|| plain(run.priority))),
        ("App version", run.app_version.as_ref().filter(|version| !version.is_empty()).map(plain)),
        ("Executor", run.executor_id.as_ref().map(plain)),
        ("Created", Some(plain(local(run.created_at)))),
        ("Wakes", run.wakes_at.map(local).map(plain)),
        ("Deadline", run.deadline.map(local).map(plain)),
        ("Ended", run.finished_at.map(local).map(plain)),
        ("Took", describe::took(run).map(plain)),
        ("Recoveries", count(run.recoveries)),
        ("Continued as new", count(run.generation)),
        ("Patches", (!patches.is_empty()).then(|| plain(patches.join(", ")))),
        ("Input", Some(plain(clip(input, columns)))),
        ("Output", output.as_ref().map(|output| plain(clip(output, columns)))),
        ("Failed at", failure.and_then(|failure| failure.step.as_ref()).map(plain)),
        ("Error", failure.map(|failure| styled(BAD, clip(format!("{:#}", failure.error), columns.saturating_mul(10))))),
    ];
    facts.extend(run.labels.iter().map(|(name, value)| ("Label", Some(plain(format!("{name}={value}"))))));
    for undo in failure.iter().flat_map(|failure| &failure.failed_compensations) {
        facts.push(("Not undone", Some(styled(BAD, clip(format!("{}: {:#}", undo.branch, undo.error), columns)))));
    }
    for step in failure.iter().flat_map(|failure| &failure.abandoned) {
        let fate = if step.succeeded { "succeeded, but the workflow never took its result" } else { "was interrupted" };
        let step = describe::step(&step.branch, &step.name, step.occurrence);
        facts.push(("Abandoned", Some(styled(NOTABLE, format!("{step} {fate}")))));
    }
    for waiting in &run.waiting {
        facts.push(("Waits for", Some(plain(clip(describe::waiting(waiting), columns.saturating_mul(10))))));
    }
    facts.into_iter().filter_map(|(label, value)| Some(vec![styled(DIM, label), value?])).collect()
}

fn running(step: &RunningStep, columns: usize) -> Vec<Line> {
    vec![
        plain(describe::step(&step.branch, &step.name, 1)),
        plain(format!("attempt {}", step.attempt)),
        plain(format!("since {}", local(step.started_at))),
        step.progress.as_ref().map(|progress| plain(clip(progress, columns))).unwrap_or_default(),
    ]
}

fn message(message: &StoredMessage, columns: usize) -> Vec<Line> {
    let key = message.key.as_ref().map(|key| format!(" ({key})")).unwrap_or_default();
    vec![
        plain(local(message.sent_at)),
        plain(format!("{}{key}", message.topic)),
        message.payload.as_ref().map(|payload| plain(clip(payload, columns))).unwrap_or_default(),
        message.rejected.as_ref().map(|why| styled(BAD, format!("rejected: {why}"))).unwrap_or_default(),
    ]
}

fn action(action: &Action) -> Vec<Line> {
    let by = action.by.as_ref().map(|name| format!(" by {name}")).unwrap_or_default();
    let bulk = action.bulk.as_ref().map(|id| format!(", in the bulk action {id}")).unwrap_or_default();
    vec![plain(local(action.at)), plain(format!("{}{by}{bulk}", action.kind))]
}

fn incident(incident: &Incident, columns: usize) -> Vec<Line> {
    let what = match &incident.failure {
        Some(failure) => format!("retried after {}: {:#}", failure.status, failure.error),
        None => format!("recovered from {}", incident.executor_id.as_deref().unwrap_or("an executor that died")),
    };
    let suspect = incident.suspect.as_ref().map(|id| format!("; the suspect is {id}"));
    vec![plain(local(incident.at)), plain(clip(what + &suspect.unwrap_or_default(), columns))]
}
