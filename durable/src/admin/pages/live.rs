//! What a run shows while it goes: its running steps, and what it publishes.

use std::time::SystemTime;

use maud::{Markup, html};

use super::{parts, text};
use crate::admin::App;
use crate::admin::params::Params;
use crate::admin::problem::Answer;
use crate::model::time::between;
use crate::store::published;
use crate::{EngineError, Payload, Publication, RunningStep};

/// How many names are shown, how many of their streams with items, and how many items of each.
const NAMES: usize = 25;
const STREAMS: usize = 5;
const ITEMS: i32 = 200;

pub(super) fn running(steps: &[RunningStep], now: SystemTime) -> Markup {
    html! {
        @if !steps.is_empty() {
            section #running .card {
                header { h2 { "Running now" } }
                @for step in steps.iter().take(NAMES) {
                    div.pad {
                        p {
                            code { @if !step.branch.is_empty() { (step.branch) "/" } (step.name) }
                            ", attempt " (step.attempt) ", for " (text::duration(between(step.started_at, now)))
                            @if let Some(at) = step.reported_at { span.dim { "; progress reported " (parts::when(at, now)) } }
                        }
                        @if let Some(progress) = &step.progress { (parts::value(&text::pretty(progress))) }
                    }
                }
                @if steps.len() > NAMES { p.pad.dim { "More steps are running." } }
            }
        }
    }
}

pub(super) async fn publications(app: &App, id: &str, now: SystemTime) -> Answer<Markup> {
    let (all, mut shown, mut streams) = (app.engine.publications(id).await?, Vec::new(), 0);
    for publication in all.iter().take(NAMES) {
        streams += usize::from(publication.items > 0);
        let tail = match publication.items > 0 && streams <= STREAMS {
            true => {
                published::tail(&app.engine.core.db, id, &publication.name, ITEMS).await.map_err(EngineError::from)?
            }
            false => Vec::new(),
        };
        shown.push(one(id, publication, &tail, now));
    }
    Ok(html! {
        @if !all.is_empty() {
            section #published .card {
                header { h2 { "Published" } span.tag { (text::number(all.len())) } }
                @for publication in shown { (publication) }
            }
        }
    })
}

fn one(id: &str, publication: &Publication, tail: &[Option<Payload>], now: SystemTime) -> Markup {
    let Publication { name, value, value_size, items, changed_at } = publication;
    let link =
        |route| Params::default().with("id", id).with("name", name).link(&format!("api/v1/executions/-/{route}/-"));
    html! {
        div.pad {
            p {
                code { (name) } ", changed " (parts::when(*changed_at, now))
                @if let Some(size) = value_size { "; " a href=(link("published")) { "a value of " (text::number(*size as usize)) " bytes" } }
                @if *items > 0 { "; " a href=(link("streams")) { "a stream of " (text::number(*items as usize)) " items" } }
            }
            @if let Some(value) = value { (parts::value(&text::pretty(value))) }
            @if !tail.is_empty() { pre { (end_of(tail, *items > ITEMS as u64)) } }
        }
    }
}

/// Strings as one text, since they are mostly a model's tokens; anything else an item a line.
fn end_of(items: &[Option<Payload>], is_cut: bool) -> String {
    let line = |item: &Option<Payload>| item.as_ref().map_or("<too large to show>".into(), Payload::to_string) + "\n";
    let text: Option<String> = items.iter().map(|item| item.as_ref()?.decode::<String>().ok()).collect();
    let text = text.unwrap_or_else(|| items.iter().map(line).collect());
    let start = text.ceil_char_boundary(text.len().saturating_sub(8000));
    format!("{}{}", if is_cut || start > 0 { "… " } else { "" }, &text[start..])
}
