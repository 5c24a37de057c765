//! The list of runs, with what needs attention first.

use std::time::SystemTime;

use axum::extract::State;
use maud::{Markup, html};

use super::layout::{self, Section};
use super::parts::{hidden, run_table};
use super::{activity, bulk, failures, limits, text};
use crate::admin::params::Params;
use crate::admin::problem::Answer;
use crate::admin::{App, Shared};
use crate::{Filter, RunSummary, Status, StatusCount, Target, WorkflowInfo};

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
    let is_front = query.with("span", "").is_empty();
    // One after the other: a page that many people keep open must not take the engine's whole pool.
    let page = app.engine.list(filter).await?;
    let (counts, workflows) = (app.engine.counts().await?, app.engine.workflows().await?);
    let front = match is_front {
        true => Some((
            attention(&app, now).await?,
            failures::groups(&app, now).await?,
            activity::charts(&app, &query).await?,
        )),
        false => None,
    };
    let workflow = workflows.iter().find(|workflow| query.get("workflow") == Some(&workflow.name));
    let failed: Vec<&RunSummary> = page.runs.iter().filter(|run| run.failure.is_some()).collect();
    let first = query.with("after", "").with("span", "");
    let content = html! {
        h1.unseen { "Runs" }
        @if asked.get("done").is_some() { p.notice.good role="status" { "The runs are going again." } }
        nav #counts .counts data-live aria-label="Runs by status" { @for count in &counts { (tile(count, &first)) } }
        @if let Some((attention, failures, charts)) = front {
            section #failures data-live { (failures) }
            section #attention data-live { (attention) }
            section #activity .card data-live { (charts) }
        }
        @if let Some(workflow) = workflow {
            header.title {
                h2.id { (workflow.name) }
                @if workflow.paused { span.badge.warn { "Paused" } }
                @if !app.read_only { (limits::buttons(&Target::Workflow(workflow.name.clone()), workflow.paused)) }
            }
        }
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
                    @if !app.read_only && !query.criteria().is_empty() && !page.runs.is_empty() { (bulk::links(&query)) }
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
    const FIELDS: [&str; 9] = [
        "id_prefix",
        "workflow",
        "queue",
        "tenant",
        "failed_step",
        "error",
        "app_version",
        "created_after",
        "ended_after",
    ];
    let ages = |name: &str, label: &str| {
        let age = query.get(name).unwrap_or_default();
        html! {
            select name=(name) aria-label=(label) {
                @for (value, words) in AGES { option value=(value) selected[value == age] { (label) ": " (words) } }
                @if AGES.iter().all(|(value, _)| *value != age) { option selected { (age) } }
            }
        }
    };
    let others = || query.pairs().filter(|(name, _)| !FIELDS.contains(name));
    html! {
        form.filters method="get" action="runs" role="search" {
            input #search type="search" name="id_prefix" value=[query.get("id_prefix")] aria-label="Start of a run's id"
                placeholder="Id starts with…  ( / )";
            input name="workflow" list="workflows" value=[query.get("workflow")] aria-label="Workflow" placeholder="Workflow";
            datalist #workflows { @for workflow in workflows.iter().take(500) { option value=(workflow.name) {} } }
            input name="queue" value=[query.get("queue")] aria-label="Queue" placeholder="Queue";
            input name="tenant" value=[query.get("tenant")] aria-label="Tenant" placeholder="Tenant";
            input #label name="label" pattern=".+=.*" title="NAME=VALUE" aria-label="Label" placeholder="label=value";
            @for (name, label) in [("failed_step", "Failed step"), ("error", "Error text"), ("app_version", "Version")] {
                input name=(name) value=[query.get(name)] aria-label=(label) placeholder=(label);
            }
            (ages("created_after", "Created")) (ages("ended_after", "Ended"))
            button { "Filter" }
            @for (name, value) in others() {
                (hidden(name, value))
                a.tag href=(query.pairs().filter(|pair| *pair != (name, value)).collect::<Params>().link("runs")) title="Remove this filter" { (name) ": " (value) " ×" }
            }
            @if query.pairs().next().is_some() { a href="runs" { "Clear" } }
        }
    }
}
