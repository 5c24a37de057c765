//! A run's timeline: lanes for the whole run, and one page of its operations.

mod chart;
mod entry;
mod rows;

use maud::{Markup, html};

use self::chart::Axis;
use self::rows::{Item, Row};
use super::parts::hidden;
use super::text;
use crate::admin::App;
use crate::admin::params::Params;
use crate::admin::problem::Answer;
use crate::{History, Operation, OperationStatus, Status, StepRef};

const PAGE: usize = 200;

/// The text that picks exactly this call in a re-run.
pub(super) fn step_ref(operation: &Operation) -> String {
    StepRef::named(&operation.name).in_branch(&operation.branch).occurrence(operation.occurrence).to_string()
}

pub(super) fn section(app: &App, history: &History, query: &Params) -> Answer<Markup> {
    let (run, all) = (&history.run, rows::of(history));
    let axis = Axis::new(&all, run.finished_at.unwrap_or(app.now()));
    let (find, notable) = (query.get("find"), query.get("only").is_some());
    let is_found = |row: &Row<'_>| {
        find.is_none_or(|text| {
            row.item.operation().is_some_and(|op| op.name.contains(text) || op.branch.contains(text))
        })
    };
    let rows: Vec<&Row<'_>> = all.iter().filter(|row| is_found(row) && (!notable || row.item.is_notable())).collect();
    let last = rows.len().saturating_sub(1) / PAGE + 1;
    let page = query.parsed("page")?.unwrap_or_else(|| focus(&rows, run.status) / PAGE + 1).clamp(1, last);
    let shown = &rows[(page - 1) * PAGE..rows.len().min(page * PAGE)];
    let lanes = axis.lanes(&all);
    let turn = |label: &str, to: usize| {
        html! { @if to != page && (1..=last).contains(&to) { a.button href=(query.with("page", &to.to_string()).link("run")) { (label) } } }
    };
    Ok(html! {
        section.card {
            header {
                h2 { "Timeline" }
                form.filters.actions method="get" action="run" role="search" {
                    (hidden("id", &run.id))
                    input #search type="search" name="find" value=[find] aria-label="Find operations" placeholder="Step or branch  ( / )";
                    label.choice { input type="checkbox" name="only" value="notable" checked[notable]; "Failed or waiting" }
                    button { "Find" }
                }
            }
            div #timeline data-live {
                @if !all.is_empty() {
                    div.lanes {
                        div.line.dim {
                            span { (text::number(history.operations.len())) " operations" }
                            span.scale { span { "0" } @if axis.is_shortened { span { "long waits are shortened" } } span { (text::duration(axis.length())) } }
                        }
                        @if lanes.len() > 1 || all.len() > PAGE {
                            @for (name, strip) in lanes { div.line { span.name { (name) } (strip) } }
                        }
                    }
                }
                @for row in shown { (entry::of(app, run, row, &axis)) }
                @if shown.is_empty() { p.empty { @if all.is_empty() { "Nothing is recorded." } @else { "No operation matches." } } }
                @if run.status == Status::Pending { p.pad.dim { "A step that is running appears when its attempt ends." } }
                @if last > 1 {
                    footer.pager {
                        span.dim { "Page " (page) " of " (text::number(last)) }
                        (turn("First", 1)) (turn("Earlier", page - 1)) (turn("Later", page + 1)) (turn("Last", last))
                    }
                }
            }
        }
    })
}

/// The row that an operator most likely came for.
fn focus(rows: &[&Row<'_>], status: Status) -> usize {
    let failed = |row: &&Row<'_>| matches!(row.item, Item::Current(_, op) if op.status == OperationStatus::Failed);
    match status {
        Status::Success => 0,
        Status::Error => rows.iter().rposition(failed).unwrap_or(rows.len()),
        _ => rows.len(),
    }
}
