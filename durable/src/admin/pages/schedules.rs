//! The page of schedules.

use std::time::{Duration, SystemTime};

use axum::extract::State;
use axum::response::Redirect;
use maud::{Markup, html};

use super::actions;
use super::layout::{self, Section};
use super::parts::{hidden, link, run_link, when};
use crate::ScheduleInfo;
use crate::admin::Shared;
use crate::admin::operator::Acting;
use crate::admin::params::{Form, Params, time};
use crate::admin::problem::{Answer, Problem};
use crate::model::time::between;

/// A tick later than this is more than a busy executor's delay.
const OVERDUE: Duration = Duration::from_secs(60);

pub(super) async fn page(State(app): Shared, query: Params) -> Answer<Markup> {
    let (schedules, now) = (app.engine.schedules().await?, app.now());
    let content = html! {
        header.title { h1 { "Schedules" } }
        @if let Some(runs) = query.parsed::<u32>("started")? { p.notice.good role="status" { "Runs started by the backfill: " (runs) } }
        section #schedules .card data-live {
            @if schedules.is_empty() { p.empty { "There is no schedule." } } @else {
                table.stack {
                    thead { tr {
                        th { "Schedule" } th { "State" } th { "Workflow" } th.num { "Last run" } th.num { "Next" } th { "When" }
                        @if !app.read_only { th { span.unseen { "Actions" } } }
                    } }
                    tbody { @for schedule in &schedules { tr { (cells(schedule, now)) @if !app.read_only { td { (buttons(schedule)) } } } } }
                }
            }
        }
        @if !app.read_only && !schedules.is_empty() { (backfill(&schedules)) }
    };
    Ok(layout::page(&app, Section::Schedules, "Schedules", content))
}

fn cells(schedule: &ScheduleInfo, now: SystemTime) -> Markup {
    html! {
        td.id { (schedule.name) }
        td data-label="State" {
            @if schedule.paused {
                span.badge.warn { "Paused" }
            } @else if schedule.dormant {
                span.badge.idle title="No live executor has the attribute that it comes from" { "Dormant" }
            } @else if let Some(id) = &schedule.held_by {
                span.badge.warn title="Its ticks are skipped or wait until this run has ended" { "Held by" } " " (run_link(id))
            } @else if schedule.next_at.is_some_and(|next| between(next, now) > OVERDUE) {
                span.badge.bad title="It waits for an executor, or for its previous run" { "Overdue" }
            } @else {
                span.badge.good { "Active" }
            }
        }
        td data-label="Workflow" { a href=(link("runs", "workflow", &schedule.workflow)) { (schedule.workflow) } }
        td.num data-label="Last run" {
            @if let Some((at, id)) = schedule.last_at.zip(schedule.last_run.as_ref()) { a href=(link("run", "id", id)) { (when(at, now)) } }
        }
        td.num data-label="Next" { @if let Some(next) = schedule.next_at { (when(next, now)) } }
        td.whole data-label="When" { code { (schedule.cron) } " " span.dim { (schedule.timezone) } }
    }
}

fn buttons(schedule: &ScheduleInfo) -> Markup {
    let button = |action: &str, label: &str, confirm: Option<String>| {
        html! {
            form method="post" action="change-schedule" data-confirm=[&confirm] {
                (hidden("name", &schedule.name))
                button.danger[confirm.is_some()] id={ (action) "-" (schedule.name) } name="action" value=(action) { (label) }
            }
        }
    };
    html! {
        div.actions {
            (button("trigger", "Run now", None))
            @if schedule.paused { (button("resume", "Resume", None)) } @else { (button("pause", "Pause", None)) }
            @if !schedule.from_attribute || schedule.dormant {
                (button("delete", "Delete", Some(format!("Delete the schedule {:?}?", schedule.name))))
            }
        }
    }
}

fn backfill(schedules: &[ScheduleInfo]) -> Markup {
    html! {
        details #backfill .card {
            summary { h2 { "Backfill" } " " span.dim { "a run for each past tick that has none" } }
            form.fields.inline method="post" action="change-schedule" {
                label { "Schedule" select name="name" { @for schedule in schedules { option value=(schedule.name) { (schedule.name) } } } }
                label.wide { "From" input name="from" required placeholder="2030-01-02T00:00:00Z or 3d"; }
                label.wide { "Until" input name="until" placeholder="now"; }
                button name="action" value="backfill" { "Start the runs" }
            }
        }
    }
}

pub(super) async fn change(State(app): Shared, Acting(engine): Acting, Form(form): Form) -> Answer<Redirect> {
    let name = form.required("name")?;
    match form.required("action")? {
        "pause" => app.engine.pause_schedule(name).await?,
        "resume" => app.engine.resume_schedule(name).await?,
        "delete" => app.engine.delete_schedule(name).await?,
        "trigger" => return Ok(actions::back_to(&engine.trigger_schedule(name).await?, "trigger")),
        "backfill" => {
            let (now, from) = (app.now(), form.required("from")?);
            let ids = engine
                .backfill_schedule(name, time("from", from, now)?, form.time("until", now)?.unwrap_or(now))
                .await?;
            return Ok(Redirect::to(&link("schedules", "started", &ids.len().to_string())));
        }
        action => return Err(Problem::invalid(format!("there is no action {action:?}"))),
    }
    Ok(Redirect::to("schedules"))
}
