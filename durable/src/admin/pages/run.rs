//! One run's page.

use std::time::SystemTime;

use axum::extract::State;
use maud::{Markup, html};

use super::layout::{self, Section};
use super::parts::{self, badge, link, run_link, when};
use super::{actions, live, standing, text, timeline};
use crate::admin::Shared;
use crate::admin::params::Params;
use crate::admin::problem::Answer;
use crate::{Action, History, RunSummary, StoredMessage, Trigger};

/// The most lines of each list on the page.
const LISTED: usize = 25;

pub(super) async fn page(State(app): Shared, query: Params) -> Answer<Markup> {
    let page = app.engine.history_page(query.required("id")?, timeline::window(&query, LISTED)?).await?;
    let history = &page.history;
    let reruns = app.engine.reruns(&history.run.id).await?;
    let (History { run, input, output, children, unread, .. }, now) = (history, app.now());
    let published = live::publications(&app, &run.id, now).await?;
    let content = html! {
        @if let Some(done) = query.get("done").and_then(actions::confirmation) { p.notice.good role="status" { (done) } }
        div #head data-live {
            header.title {
                h1.id { (run.id) }
                span #status { (badge(run.status)) }
                div.actions {
                    @if !app.read_only { (actions::buttons(run, &reruns)) }
                    a.button href=(link("api/v1/executions/-/export", "id", &run.id)) { "JSON" }
                }
            }
            (facts(run, now))
            (standing::of(run, now))
            @for warning in history.warnings.iter().take(LISTED) { div.notice.warn { b { "Warning: " } (warning.message) } }
            @if !app.read_only { (actions::decisions(run)) }
        }
        div #going data-live { (live::running(&history.running, now)) (published) }
        div #talk data-live { @if !app.read_only && !run.status.is_finished() { (actions::message_forms(history)) } }
        (timeline::section(&app, &page, &query.with("done", "")))
        div #rest data-live {
            div.pair {
                section.card { header { h2 { "Input" } } div.pad { (parts::value(&text::pretty(input))) } }
                section.card {
                    header { h2 { "Output" } }
                    div.pad {
                        @match output {
                            Some(output) => (parts::value(&text::pretty(output))),
                            None => p.dim { @if run.status.is_finished() { "None." } @else { "None yet." } },
                        }
                    }
                }
            }
            @if !children.is_empty() { (child_runs(&run.id, children, page.totals.children, now)) }
            @if !reruns.is_empty() {
                section.card { header { h2 { "Re-runs" } } (parts::run_table(reruns.iter().take(LISTED), now)) }
            }
            @if !history.actions.is_empty() { (operators_actions(&history.actions, now)) }
            @if !unread.is_empty() { (unread_messages(unread, page.totals.unread, now)) }
        }
    };
    Ok(layout::page(&app, Section::Runs, &run.id, content))
}

fn facts(run: &RunSummary, now: SystemTime) -> Markup {
    let fact = |name: &str, value: Option<Markup>| html! { @if let Some(value) = value { div { dt { (name) } dd { (value) } } } };
    let filter =
        |name, value: Option<&String>| value.map(|value| html! { a href=(link("runs", name, value)) { (value) } });
    let count = |count: u32| (count > 0).then(|| html! { (count) });
    let trigger = match &run.trigger {
        Trigger::Call => None,
        Trigger::Parent { id } => Some(html! { "its parent " (run_link(id)) }),
        Trigger::Schedule { name, .. } => Some(html! { "the schedule " a href="schedules" { (name) } }),
        Trigger::Error { id } => Some(html! { "the failure of " (run_link(id)) }),
        Trigger::Rerun { id } => Some(html! { "a re-run of " (run_link(id)) }),
    };
    html! {
        dl.facts {
            (fact("Workflow", filter("workflow", Some(&run.workflow))))
            (fact("Started by", trigger))
            (fact("Created", Some(html! { (when(run.created_at, now)) " " span.dim { (text::utc(run.created_at)) } })))
            (fact(if run.status.is_finished() { "Took" } else { "Going for" }, parts::took(run, now).map(|took| html! { (took) })))
            (fact("Deadline", run.deadline.filter(|_| !run.status.is_finished()).map(|deadline| when(deadline, now))))
            (fact("Queue", filter("queue", run.queue.as_ref())))
            (fact("Key", run.key.as_ref().map(|key| html! { (key) })))
            (fact("Tenant", filter("tenant", run.tenant.as_ref())))
            (fact("Priority", (run.priority != 0).then(|| html! { (run.priority) })))
            (fact("Version", filter("app_version", run.app_version.as_ref())))
            (fact("Executor", run.executor_id.as_ref().map(|id| html! { a href="executors" { (id) } })))
            (fact("Recoveries", count(run.recoveries)))
            (fact("Continued as new", count(run.generation)))
            @for (name, value) in &run.labels {
                (fact(name, Some(html! { a.tag href=(link("runs", "label", &format!("{name}={value}"))) { (value) } })))
            }
        }
    }
}

fn child_runs(id: &str, children: &[RunSummary], total: usize, now: SystemTime) -> Markup {
    html! {
        section.card {
            header { h2 { "Children" } a.tag href=(link("runs", "parent", id)) { "All " b { (text::number(total)) } } }
            (parts::run_table(children.iter(), now))
        }
    }
}

fn operators_actions(actions: &[Action], now: SystemTime) -> Markup {
    html! {
        section #actions .card {
            header { h2 { "Operators' actions" } }
            div.pad {
                @for action in actions.iter().rev().take(LISTED) {
                    p {
                        "It was " b { (action.kind) } " " (when(action.at, now))
                        @if let Some(by) = &action.by { " by " (by) }
                        @if let Some(bulk) = &action.bulk { ", in the " a href="bulk" { "bulk action" } " " code { (bulk) } }
                    }
                }
                @if actions.len() > LISTED { p.dim { "The JSON link has the earlier ones." } }
            }
        }
    }
}

fn unread_messages(unread: &[StoredMessage], total: usize, now: SystemTime) -> Markup {
    html! {
        section.card {
            header { h2 { "Unread messages" } span.tag { (text::number(total)) } }
            @for message in unread {
                div.pad {
                    p {
                        code { (message.topic) }
                        @if let Some(key) = &message.key { " for " code { (key) } }
                        ", sent " (when(message.sent_at, now))
                    }
                    @if let Some(why) = &message.rejected { p.bad { "Passed over: " (text::clip(why, 1000)) } }
                    @match &message.payload {
                        Some(payload) => (parts::value(&text::pretty(payload))),
                        None => p.dim { "Too large to show; the JSON link has it." },
                    }
                }
            }
        }
    }
}
