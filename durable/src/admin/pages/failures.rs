//! Failed runs, in groups by their cause.

use std::time::{Duration, SystemTime};

use maud::{Markup, html};

use super::parts::when;
use super::text;
use crate::FailureGroup;
use crate::admin::App;
use crate::admin::params::Params;
use crate::admin::problem::Answer;

const SHOWN: usize = 10;

pub(super) async fn groups(app: &App, now: SystemTime) -> Answer<Markup> {
    let groups = app.engine.failures(None).await?;
    Ok(html! {
        @if !groups.is_empty() {
            div.card.alert {
                header { h2 { "Failures" } }
                (table(app, &groups[..groups.len().min(SHOWN)], now))
                @if groups.len() > SHOWN {
                    details #more-failures { summary.pad { "Smaller groups" } (table(app, &groups[SHOWN..], now)) }
                }
            }
        }
    })
}

fn table(app: &App, groups: &[FailureGroup], now: SystemTime) -> Markup {
    html! {
        table.stack {
            thead { tr { th.num { "Runs" } th { "Workflow" } th { "Step" } th { "Error" } th.num { "Last" } th { span.unseen { "Actions" } } } }
            tbody {
                @for group in groups {
                    @let runs = Params::default().with("failure_group", &group.id);
                    @let counted = runs.with("ended_before", &text::exact(group.last_at + Duration::from_micros(1)));
                    tr {
                        td.num { a href=(runs.link("runs")) { b { (text::number(group.runs)) } } }
                        td data-label="Workflow" { (group.workflow) }
                        td data-label="Step" { @if let Some(step) = &group.step { code { (step) } } }
                        td.whole title=(text::clip(&group.example, 500)) { (text::clip(&group.kind, 200)) }
                        td.num data-label="Last" { (when(group.last_at, now)) }
                        td.num {
                            @if !app.read_only {
                                a.button id={ "retry-" (group.id) } href=(counted.with("action", "retry").link("bulk")) { "Retry…" }
                            }
                        }
                    }
                }
            }
        }
    }
}
