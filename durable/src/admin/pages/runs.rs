//! The list of runs, with what needs attention first.

use std::time::SystemTime;

use axum::extract::State;
use maud::{Markup, html};

use super::layout::{self, Section};
use super::parts::{hidden, run_table};
use super::text;
use crate::admin::params::Params;
use crate::admin::problem::Answer;
use crate::admin::{App, Shared};
use crate::{Filter, RunSummary, Status, StatusCount, WorkflowInfo};

const PAGE: u32 = 50;

/// The sorts of run that do not go on by themselves, each with the query that lists it.
const TROUBLES: [(&str, &str); 4] = [
    ("Stranded", "stranded=true"),
    ("Crashed", "status=CRASHED,MAX_RECOVERY_ATTEMPTS_EXCEEDED"),
    ("Diverged or paused", "status=PAUSED"),
    ("Failed", "status=ERROR,TIMED_OUT"),
];

/// How many of each trouble are counted, and how many are shown.
const COUNTED: u32 = 100;
const SHOWN: usize = 3;

const AGES: [(&str, &str); 5] = [
    ("", "Any time"),
    ("15m", "Last 15 minutes"),
    ("1h", "Last hour"),
    ("24h", "Last 24 hours"),
    ("7d", "Last 7 days"),
];

pub(super) async fn page(State(app): Shared, asked: Params) -> Answer<Markup> {
    let now = app.now();
    let query = asked.with("done", "").with("id_prefix", asked.get("id_prefix").unwrap_or_default().trim());
    let filter = query.filter(Filter::new().limit(PAGE), now)?;
    let is_front = query.pairs().next().is_none();
    // One after the other: a page that many people keep open must not take the engine's whole pool.
    let page = app.engine.list(filter).await?;
    let (counts, workflows) = (app.engine.counts().await?, app.engine.workflows().await?);
    let attention = if is_front { Some(attention(&app, now).await?) } else { None };
    let failed: Vec<&RunSummary> = page.runs.iter().filter(|run| run.failure.is_some()).collect();
    let first = query.with("after", "");
    let content = html! {
        h1.unseen { "Runs" }
        @if asked.get("done").is_some() { p.notice.good role="status" { "The runs are going again." } }
        nav #counts .counts data-live aria-label="Runs by status" { @for count in &counts { (tile(count, &first)) } }
        @if let Some(attention) = attention { section #attention data-live { (attention) } }
        section.card {
            (filters(&first, &workflows))
            div #list data-live {
                @if page.runs.is_empty() {
                    p.empty { @if is_front { "No workflow has run yet." } @else { "No run matches." } }
                } @else {
                    (run_table(&page.runs, now))
                }
                footer.pager {
                    @if !app.read_only && query.get("status").is_some() && failed.len() > 1 {
                        form method="post" action="retry" data-confirm={ "Retry " (failed.len()) " runs?" } {
                            @for run in &failed { (hidden("id", &run.id)) }
                            button { "Retry these " (failed.len()) }
                        }
                    }
                    @if query.get("after").is_some() { a.button href=(first.link("runs")) { "Newest" } }
                    @if let Some(next) = &page.next { a.button rel="next" href=(query.with("after", next).link("runs")) { "Older" } }
                }
            }
        }
    };
    Ok(layout::page(&app, Section::Runs, "Runs", content))
}

fn tile(count: &StatusCount, query: &Params) -> Markup {
    let (name, tone) = text::status(count.status);
    let chosen = query.all("status").flat_map(|list| list.split(',')).any(|text| text.parse() == Ok(count.status));
    let link = query.with("status", if chosen { "" } else { count.status.as_str() }).link("runs");
    html! {
        a.tile.(tone).zero[count.runs == 0] href=(link) title=(count.status) aria-current=[chosen.then_some("true")] {
            b { (text::number(count.runs)) @if count.more { "+" } } " " span { (name) }
        }
    }
}

async fn attention(app: &App, now: SystemTime) -> Answer<Markup> {
    let mut troubles = Vec::new();
    for (name, query) in TROUBLES {
        let mut page =
            app.engine.list(Params::parse(query.as_bytes()).filter(Filter::new().limit(COUNTED), now)?).await?;
        // Those that the engine paused matter more than those that someone did.
        page.runs.sort_by_key(|run| {
            run.status == Status::Paused && run.pause_reason.as_deref() == Some("paused on request")
        });
        troubles.extend((!page.runs.is_empty()).then_some((name, query, page)));
    }
    let mut shown: Vec<&RunSummary> = Vec::new();
    for run in troubles.iter().flat_map(|(_, _, page)| page.runs.iter().take(SHOWN)) {
        if shown.iter().all(|other| other.id != run.id) {
            shown.push(run);
        }
    }
    Ok(html! {
        @if shown.is_empty() {
            p.notice.good { "Nothing needs attention." }
        } @else {
            div.card.alert {
                header {
                    h2 { "Needs attention" }
                    @for (name, query, page) in &troubles {
                        a.tag href={ "runs?" (query) } { (name) " " b { (page.runs.len()) @if page.next.is_some() { "+" } } }
                    }
                }
                (run_table(shown, now))
            }
        }
    })
}

fn filters(query: &Params, workflows: &[WorkflowInfo]) -> Markup {
    const FIELDS: [&str; 5] = ["id_prefix", "workflow", "queue", "tenant", "created_after"];
    let age = query.get("created_after").unwrap_or_default();
    let others = || query.pairs().filter(|(name, _)| !FIELDS.contains(name));
    html! {
        form.filters method="get" action="runs" role="search" {
            input #search type="search" name="id_prefix" value=[query.get("id_prefix")] aria-label="Start of a run's id"
                placeholder="Id starts with…  ( / )";
            input name="workflow" list="workflows" value=[query.get("workflow")] aria-label="Workflow" placeholder="Workflow";
            datalist #workflows { @for workflow in workflows.iter().take(500) { option value=(workflow.name) {} } }
            input name="queue" value=[query.get("queue")] aria-label="Queue" placeholder="Queue";
            input name="tenant" value=[query.get("tenant")] aria-label="Tenant" placeholder="Tenant";
            select name="created_after" aria-label="Created" {
                @for (value, name) in AGES { option value=(value) selected[value == age] { (name) } }
                @if AGES.iter().all(|(value, _)| *value != age) { option selected { (age) } }
            }
            button { "Filter" }
            @for (name, value) in others() {
                (hidden(name, value))
                a.tag href=(query.with(name, "").link("runs")) title="Remove this filter" { (name) ": " (value) " ×" }
            }
            @if query.pairs().next().is_some() { a href="runs" { "Clear" } }
        }
    }
}
