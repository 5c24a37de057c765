//! A run's timeline: one page of its operations, and a track for each branch on that page.

mod chart;
mod entry;
mod fold;
mod rows;

use maud::{Markup, html};

use self::chart::Axis;
use super::parts::hidden;
use super::text;
use crate::admin::App;
use crate::admin::params::Params;
use crate::admin::problem::Answer;
use crate::client::page::{HistoryPage, Window};
use crate::{Operation, Status, StepRef};

const PAGE: usize = 200;

/// The text that picks exactly this call in a re-run.
pub(super) fn step_ref(operation: &Operation) -> String {
    StepRef::named(&operation.name).in_branch(&operation.branch).occurrence(operation.occurrence).to_string()
}

/// The part of the history that `query` asks for, with so many `others` of its other lists.
pub(super) fn window(query: &Params, others: usize) -> Answer<Window<'_>> {
    let page = query.parsed::<usize>("page")?.map(|page| page.saturating_sub(1));
    Ok(Window::Timeline {
        page,
        size: PAGE,
        find: query.get("find"),
        only_notable: query.get("only").is_some(),
        others,
    })
}

pub(super) fn section(app: &App, read: &HistoryPage, query: &Params) -> Markup {
    let (run, totals, find, notable) = (&read.history.run, read.totals, query.get("find"), query.get("only").is_some());
    let (page, last) = (read.skipped.0 / PAGE + 1, totals.found.saturating_sub(1) / PAGE + 1);
    let shown = rows::of(read, find.is_none(), page == last);
    let axis = Axis::new(&shown, run.finished_at.unwrap_or(app.now()));
    let (tracks, is_blank) = (axis.tracks(&shown), totals.operations + totals.superseded + totals.incidents == 0);
    let turn = |label: &str, to: usize| {
        html! { @if to != page && (1..=last).contains(&to) { a.button href=(query.with("page", &to.to_string()).link("run")) { (label) } } }
    };
    html! {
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
                @if !shown.is_empty() {
                    div.tracks {
                        div.line.dim {
                            span { (text::number(totals.operations)) " operations" }
                            span.scale { span { "0" } @if axis.is_shortened { span { "long waits are shortened" } } span { (text::duration(axis.length())) } }
                        }
                        @if tracks.len() > 1 || last > 1 {
                            @for (name, strip) in tracks { div.line { span.name { (name) } (strip) } }
                        }
                    }
                }
                @if find.is_some() {
                    @for row in &shown { (entry::of(app, run, row, &axis)) }
                } @else {
                    (fold::all(&shown, &axis, |row| entry::of(app, run, row, &axis)))
                }
                @if shown.is_empty() { p.empty { @if is_blank { "Nothing is recorded." } @else { "No operation matches." } } }
                @if run.status == Status::Pending { p.pad.dim { "A step that is running appears when its attempt ends." } }
                @if last > 1 {
                    footer.pager {
                        span.dim { "Page " (page) " of " (text::number(last)) }
                        (turn("First", 1)) (turn("Earlier", page - 1)) (turn("Later", page + 1)) (turn("Last", last))
                    }
                }
            }
        }
    }
}
