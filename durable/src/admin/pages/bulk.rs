//! Bulk actions: what one would do, and how far each has got.

use std::time::SystemTime;

use axum::extract::State;
use axum::response::Redirect;
use maud::{Markup, html};

use super::layout::{self, Section};
use super::parts::{badge, hidden, run_link, when};
use super::text;
use crate::admin::operator::Acting;
use crate::admin::params::{FILTERS, Form, Params};
use crate::admin::problem::Answer;
use crate::admin::{App, Shared};
use crate::model::adjustment::parse_rate;
use crate::{BulkAction, BulkProgress, Filter};

fn verb(action: BulkAction) -> &'static str {
    match action {
        BulkAction::Retry => "Retry",
        BulkAction::Cancel => "Cancel",
        BulkAction::Resume => "Resume",
    }
}

/// For a list that `query` has filtered.
pub(super) fn links(query: &Params) -> Markup {
    html! {
        span.links {
            span.dim { "All that match:" }
            @for action in [BulkAction::Retry, BulkAction::Resume, BulkAction::Cancel] {
                a.button href=(query.criteria().with("action", action.as_str()).link("bulk")) { (verb(action)) "…" }
            }
        }
    }
}

pub(super) async fn page(State(app): Shared, query: Params) -> Answer<Markup> {
    let content = match query.get("action") {
        Some(action) => preview(&app, action.parse()?, &query).await?,
        None => list(&app).await?,
    };
    Ok(layout::page(&app, Section::Bulk, "Bulk actions", content))
}

async fn preview(app: &App, action: BulkAction, query: &Params) -> Answer<Markup> {
    query.only(&[FILTERS, &["action"]].concat())?;
    let (asked, now) = (query.criteria(), app.now());
    // However long the page stays open, the action takes no run that came later.
    let bound = if action == BulkAction::Retry { "ended_before" } else { "created_before" };
    let criteria = asked.with(bound, &text::exact(asked.time(bound, now)?.unwrap_or(now).min(now)));
    let plan = app.engine.bulk(action, criteria.filter(Filter::new(), now)?).dry_run().await?;
    let title =
        format!("{} {} run{}", verb(action), text::number(plan.matched), if plan.matched == 1 { "" } else { "s" });
    Ok(html! {
        header.title { h1 { (title) } }
        section.card {
            header { @for (name, value) in asked.pairs() { span.tag { (name) ": " (value) } } a href=(asked.link("runs")) { "List them" } }
            div.pad {
                @for (status, runs) in &plan.counts { p { (badge(*status)) " " (text::number(runs)) } }
                @if plan.matched == 0 { p.empty { "This applies to no run that matches." } }
                @for id in &plan.first { (run_link(id)) " " }
                @if plan.matched > plan.first.len() as u64 { "…" }
            }
            @if plan.matched > 0 && !app.read_only {
                form.fields.inline method="post" action="start-bulk" {
                    (hidden("id", &uuid::Uuid::new_v4().to_string()))
                    @for (name, value) in criteria.pairs() { (hidden(name, value)) }
                    label { "At most" input name="rate" placeholder="such as 25/s"; }
                    @if action == BulkAction::Retry {
                        label { "Under version" input name="to_version" placeholder="their own"; }
                    }
                    button #go .primary name="action" value=(action) { (title) }
                }
            }
        }
    })
}

async fn list(app: &App) -> Answer<Markup> {
    let (all, now) = (app.engine.bulks().await?, app.now());
    Ok(html! {
        header.title { h1 { "Bulk actions" } }
        div #bulks data-live {
            @if all.is_empty() { p.card.empty { "There has been none. To start one, filter the runs." } }
            @for bulk in &all { (progress(app, bulk, now)) }
        }
    })
}

fn progress(app: &App, bulk: &BulkProgress, now: SystemTime) -> Markup {
    html! {
        section.card {
            header {
                h2 { (verb(bulk.action)) " " (text::number(bulk.matched)) }
                @match bulk.finished_at {
                    None => span.badge.busy { "Going" },
                    Some(_) if bulk.stopped => span.badge.warn { "Stopped" },
                    Some(_) => span.badge.good { "Finished" },
                }
                span.dim { (when(bulk.created_at, now)) @if let Some(by) = &bulk.by { ", by " (by) } " " code { (bulk.id) } }
                @if bulk.finished_at.is_none() && !app.read_only {
                    form.actions method="post" action="stop-bulk" { (hidden("id", &bulk.id)) button.danger id={ "stop-" (bulk.id) } { "Stop" } }
                }
            }
            div.pad {
                p {
                    @if bulk.finished_at.is_none() { progress max=(bulk.matched) value=(bulk.done + bulk.passed_over + bulk.refused) {} " " }
                    (text::number(bulk.done)) " done, " (text::number(bulk.passed_over)) " passed over, " (text::number(bulk.refused)) " refused"
                }
                @for (id, why) in &bulk.refusals { p { (run_link(id)) " " span.dim { (text::clip(why, 300)) } } }
            }
        }
    }
}

pub(super) async fn start(State(app): Shared, Acting(engine): Acting, Form(form): Form) -> Answer<Redirect> {
    form.only(&[FILTERS, &["action", "id", "rate", "to_version"]].concat())?;
    let filter = form.criteria().filter(Filter::new(), app.now())?;
    let bulk = engine.bulk(form.required("action")?.parse()?, filter).id(form.required("id")?);
    let bulk = form.get("to_version").into_iter().fold(bulk, crate::Bulk::app_version);
    let rate = form.get("rate").map(parse_rate).transpose()?;
    rate.into_iter().fold(bulk, |bulk, (runs, per)| bulk.rate(runs, per)).start().await?;
    Ok(Redirect::to("bulk"))
}

pub(super) async fn stop(Acting(engine): Acting, Form(form): Form) -> Answer<Redirect> {
    engine.stop_bulk(form.required("id")?).await?;
    Ok(Redirect::to("bulk"))
}
