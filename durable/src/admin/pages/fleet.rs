//! The pages of queues and of executors.

use axum::extract::State;
use maud::{Markup, html};

use super::layout::{self, Section};
use super::parts::{link, run_link, when};
use super::{limits, text};
use crate::admin::Shared;
use crate::admin::params::Params;
use crate::admin::problem::Answer;
use crate::{QueueInfo, Target};

pub(super) async fn queues(State(app): Shared) -> Answer<Markup> {
    let (queues, now) = (app.engine.queues().await?, app.now());
    let depth = |queue: &QueueInfo, label: &str, runs: u64, status: &str| {
        let list = Params::default().with("queue", &queue.name).with("status", status).link("runs");
        html! { td.num data-label=(label) { @if runs == 0 { span.dim { "0" } } @else { a href=(list) { (text::number(runs)) } } } }
    };
    let content = html! {
        header.title { h1 { "Queues" } }
        section #queues .card data-live {
            @if queues.is_empty() { p.empty { "No queue is declared, and no unfinished run is in one." } } @else {
                table.stack {
                    thead { tr {
                        th { "Queue" } th.num { "Ready" } th.num { "Running" } th.num { "Delayed" }
                        th.num title="Suspended or paused" { "Waiting" } th.num { "Oldest ready" } th { "Limits" }
                        @if !app.read_only { th { span.unseen { "Actions" } } }
                    } }
                    tbody {
                        @for queue in &queues {
                            tr {
                                td { a.id href=(link("runs", "queue", &queue.name)) { (queue.name) } }
                                (depth(queue, "Ready", queue.ready, "ENQUEUED"))
                                (depth(queue, "Running", queue.running, "PENDING"))
                                (depth(queue, "Delayed", queue.delayed, "ENQUEUED"))
                                (depth(queue, "Waiting", queue.waiting, "SUSPENDED,PAUSED"))
                                td.num data-label="Oldest ready" { @if let Some(at) = queue.oldest_ready_at { (when(at, now)) } }
                                td data-label="Limits" { (limits(queue)) }
                                @if !app.read_only { td { (limits::buttons(&Target::Queue(queue.name.clone()), queue.paused)) } }
                            }
                        }
                    }
                }
            }
        }
    };
    Ok(layout::page(&app, Section::Queues, "Queues", content))
}

fn limits(queue: &QueueInfo) -> Markup {
    let rate = queue.rate_starts.zip(queue.rate_period);
    let mut words = limits::words([queue.concurrency, queue.executor_concurrency, queue.per_key], rate);
    words.extend(
        [queue.strict.then_some("strict"), queue.fair.then_some("fair")].into_iter().flatten().map(str::to_owned),
    );
    html! {
        @for word in &words { span.tag { (word) } " " }
        @if words.is_empty() { span.dim { "None" } " " }
        @if queue.paused { span.badge.warn { "Paused" } " " } @else if queue.adjusted { a.badge.wait href="limits" { "Changed" } " " }
        @if queue.behind_keys > 0 { span.dim { (text::number(queue.behind_keys)) " behind their keys" } " " }
        @if queue.ready > 0 && queue.concurrency.is_some_and(|slots| queue.running >= slots) { span.badge.warn { "Full" } }
        @if !queue.held_by.is_empty() {
            " " span.badge.warn title="These runs keep their strict slots without executing" { "Held by" }
            @for id in &queue.held_by { " " (run_link(id)) }
        }
    }
}

pub(super) async fn executors(State(app): Shared) -> Answer<Markup> {
    let (executors, now) = (app.engine.executors().await?, app.now());
    let content = html! {
        header.title { h1 { "Executors" } }
        section #executors .card data-live {
            @if executors.is_empty() { p.empty.warn { "No executor is running, so no run can make progress." } } @else {
                table.stack {
                    thead { tr {
                        th { "Executor" } th { "State" } th { "Version" } th.num { "Running" } th.num { "Heartbeat" }
                        th.num { "Launched" } th { "Workflows" }
                    } }
                    tbody {
                        @for (index, executor) in executors.iter().enumerate() {
                            tr {
                                td.id { (executor.id) }
                                td data-label="State" { @if executor.alive { span.badge.good { "Alive" } } @else { span.badge.bad { "Silent" } } }
                                td data-label="Version" {
                                    @match &executor.app_version {
                                        Some(version) => a href=(link("runs", "app_version", version)) { (version) },
                                        None => span.dim { "None" },
                                    }
                                }
                                td.num data-label="Running" { (text::number(executor.running)) }
                                td.num data-label="Heartbeat" { (when(executor.heartbeat_at, now)) }
                                td.num data-label="Launched" { (when(executor.started_at, now)) }
                                td.names data-label="Workflows" {
                                    details id={ "workflows-" (index) } {
                                        summary { (executor.workflows.len()) }
                                        @for name in &executor.workflows { a.tag href=(link("runs", "workflow", name)) { (name) } " " }
                                    }
                                }
                            }
                        }
                    }
                }
            }
        }
    };
    Ok(layout::page(&app, Section::Executors, "Executors", content))
}
