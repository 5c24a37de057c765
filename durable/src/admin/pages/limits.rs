//! The limits on steps, and what operators have paused or changed.

use std::time::{Duration, SystemTime};

use axum::extract::State;
use axum::response::Redirect;
use maud::{Markup, html};

use super::layout::{self, Section};
use super::parts::{hidden, when};
use super::text;
use crate::admin::operator::Acting;
use crate::admin::params::{Form, Params};
use crate::admin::problem::{Answer, Problem};
use crate::admin::{App, Shared};
use crate::model::adjustment::parse_rate;
use crate::{Adjust, Adjustment, Target};

/// The words for each limit that is set: across the fleet, for each executor and for each key, and the rate.
pub(super) fn words([all, executor, key]: [Option<u64>; 3], rate: Option<(u64, Duration)>) -> Vec<String> {
    let words = [
        all.map(|most| format!("{most} at once")),
        executor.map(|most| format!("{most} per executor")),
        key.map(|most| format!("{most} per key")),
        rate.map(|(starts, period)| format!("{starts} starts per {}", humantime::format_duration(period))),
    ];
    words.into_iter().flatten().collect()
}

fn tags(words: &[String], paused: bool) -> Markup {
    html! { @if paused { span.badge.warn { "Paused" } " " } @for word in words { span.tag { (word) } " " } }
}

fn button(target: &Target, action: &str, label: &str) -> Markup {
    html! {
        form method="post" action="adjust" {
            (hidden("kind", target.kind())) (hidden("name", target.name()))
            button id={ (action) "-" (target.kind()) "-" (target.name()) } name="action" value=(action) { (label) }
        }
    }
}

pub(super) fn buttons(target: &Target, paused: bool) -> Markup {
    html! {
        div.actions {
            @if paused { (button(target, "resume", "Resume")) } @else { (button(target, "pause", "Pause")) }
            a.button href=(Params::default().with("kind", target.kind()).with("name", target.name()).link("limits")) { "Change…" }
        }
    }
}

pub(super) async fn page(State(app): Shared, query: Params) -> Answer<Markup> {
    let (limits, adjustments) = (app.engine.limits().await?, app.engine.adjustments().await?);
    let content = html! {
        header.title { h1 { "Limits" } }
        @if !app.read_only { (form(&query)) }
        section #adjustments .card data-live { header { h2 { "Set by operators" } } (adjusted(&app, &adjustments, app.now())) }
        section #limits .card data-live {
            header { h2 { "Limits on steps" } }
            @if limits.is_empty() { p.empty { "None is declared." } } @else {
                table.stack {
                    thead { tr { th { "Name" } th.num { "Running" } th.num { "Waiting" } th { "Limits" } th { span.unseen { "Actions" } } } }
                    tbody {
                        @for limit in &limits {
                            tr {
                                td.id { (limit.name) }
                                td.num data-label="Running" { (text::number(limit.running)) }
                                td.num data-label="Waiting" { (text::number(limit.waiting)) }
                                td.whole { (tags(&words([limit.concurrency, None, None], limit.rate_starts.zip(limit.rate_period)), limit.paused)) }
                                td { @if !app.read_only { (buttons(&Target::Limit(limit.name.clone()), limit.paused)) } }
                            }
                        }
                    }
                }
            }
        }
    };
    Ok(layout::page(&app, Section::Limits, "Limits", content))
}

fn adjusted(app: &App, adjustments: &[Adjustment], now: SystemTime) -> Markup {
    html! {
        @if adjustments.is_empty() { p.empty { "Nothing is paused or changed." } } @else {
            table.stack {
                thead { tr { th { "What" } th { "Set to" } th { "When" } th { span.unseen { "Actions" } } } }
                tbody {
                    @for set in adjustments {
                        @let words = words([set.concurrency, set.executor_concurrency, set.per_key], set.rate_starts.zip(set.rate_period));
                        tr {
                            td { (set.target.kind()) " " code { (set.target.name()) } }
                            td.whole { (tags(&words, set.paused)) }
                            td.whole { (when(set.at, now)) @if let Some(by) = &set.by { ", by " (by) } }
                            td {
                                @if !app.read_only {
                                    div.actions { @if set.paused { (button(&set.target, "resume", "Resume")) } (button(&set.target, "clear", "Clear")) }
                                }
                            }
                        }
                    }
                }
            }
        }
    }
}

fn form(query: &Params) -> Markup {
    html! {
        details #change .card open[query.get("name").is_some()] {
            summary { h2 { "Pause or change" } " " span.dim { "until it is cleared; what is left blank stays as it is" } }
            form.fields.inline method="post" action="adjust" {
                label {
                    "Kind"
                    select name="kind" {
                        @for kind in ["queue", "workflow", "tenant", "limit"] { option selected[query.get("kind") == Some(kind)] { (kind) } }
                    }
                }
                label.wide { "Name" input name="name" required value=[query.get("name")]; }
                @for (name, label) in [("concurrency", "At once"), ("executor_concurrency", "Per executor"), ("per_key", "Per key")] {
                    label { (label) input type="number" min="1" max="1000000" name=(name); }
                }
                label { "Rate" input name="rate" size="10" placeholder="25/s"; }
                button #set .primary name="action" value="set" { "Set" }
                button name="action" value="pause" { "Pause" }
            }
        }
    }
}

pub(super) async fn adjust(Acting(engine): Acting, Form(form): Form) -> Answer<Redirect> {
    let mut adjust = engine.adjust(Target::new(form.required("kind")?, form.required("name")?)?);
    adjust = match form.required("action")? {
        "set" => adjust,
        "pause" => adjust.pause(),
        "resume" => adjust.resume(),
        "clear" => adjust.clear(),
        action => return Err(Problem::invalid(format!("there is no action {action:?}"))),
    };
    adjust = form.parsed("concurrency")?.into_iter().fold(adjust, Adjust::concurrency);
    adjust = form.parsed("executor_concurrency")?.into_iter().fold(adjust, Adjust::executor_concurrency);
    adjust = form.parsed("per_key")?.into_iter().fold(adjust, Adjust::per_key);
    let rate = form.get("rate").map(parse_rate).transpose()?;
    rate.into_iter().fold(adjust, |adjust, (starts, per)| adjust.rate(starts, per)).await?;
    Ok(Redirect::to("limits"))
}
