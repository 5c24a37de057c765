//! The frame around every page, and the files that it loads.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::{Arc, LazyLock};

use axum::Router;
use axum::http::header::{CACHE_CONTROL, CONTENT_TYPE};
use axum::routing::get;
use maud::{DOCTYPE, Markup, PreEscaped, html};

use crate::admin::App;
use crate::codec::text::reorders_text;

const ASSETS: [(&str, &str, &str); 3] = [
    ("style.css", "text/css; charset=utf-8", include_str!("../assets/style.css")),
    ("live.js", "text/javascript; charset=utf-8", include_str!("../assets/live.js")),
    ("icon.svg", "image/svg+xml", include_str!("../assets/icon.svg")),
];

pub(super) fn assets() -> Router<Arc<App>> {
    ASSETS.into_iter().fold(Router::new(), |router, (name, media, text)| {
        let headers = [(CONTENT_TYPE, media), (CACHE_CONTROL, "private, max-age=86400")];
        router.route(&format!("/assets/{name}"), get((headers, text)))
    })
}

/// The link changes with the content, so a browser never pairs a new page with an old file.
fn asset(name: &str) -> String {
    static DIGEST: LazyLock<u64> = LazyLock::new(|| {
        let mut hasher = DefaultHasher::new();
        ASSETS.hash(&mut hasher);
        hasher.finish()
    });
    format!("assets/{name}?v={:x}", *DIGEST)
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Section {
    Runs,
    Bulk,
    Queues,
    Limits,
    Schedules,
    Executors,
}

const SECTIONS: [(Section, &str, &str); 6] = [
    (Section::Runs, "runs", "Runs"),
    (Section::Bulk, "bulk", "Bulk"),
    (Section::Queues, "queues", "Queues"),
    (Section::Limits, "limits", "Limits"),
    (Section::Schedules, "schedules", "Schedules"),
    (Section::Executors, "executors", "Executors"),
];

pub(super) fn document(title: &str, body: Markup) -> Markup {
    in_plain_order(html! {
        (DOCTYPE)
        html lang="en" {
            head {
                meta charset="utf-8";
                meta name="viewport" content="width=device-width, initial-scale=1";
                meta name="color-scheme" content="light dark";
                title { (title) " · durable" }
                link rel="icon" href=(asset("icon.svg"));
                link rel="stylesheet" href=(asset("style.css"));
                script defer src=(asset("live.js")) {}
            }
            body { (body) }
        }
    })
}

/// Shows the characters that would reorder a line as escapes. What forms send back stays as it is.
fn in_plain_order(PreEscaped(page): Markup) -> Markup {
    if !page.contains(reorders_text) {
        return PreEscaped(page);
    }
    let (mut shown, mut tag) = (String::with_capacity(page.len()), 0);
    // Text has no `<`, `>` or `"` of its own here, since they are escaped.
    for (at, character) in page.char_indices() {
        tag = if character == '<' { at } else { tag };
        let opened = &page[tag..at];
        if reorders_text(character) && !opened.starts_with("<input") && !opened.starts_with("<option") {
            shown.push_str(&format!("\\u{:04x}", u32::from(character)));
        } else {
            shown.push(character);
        }
    }
    PreEscaped(shown)
}

pub(super) fn brand() -> Markup {
    html! { img src=(asset("icon.svg")) alt="" width="20" height="20"; "durable" }
}

/// The script keeps the elements of `content` that have an `id` and `data-live` up to date.
pub(super) fn page(app: &App, current: Section, title: &str, content: Markup) -> Markup {
    let body = html! {
        a.skip href="#content" { "Skip to the content" }
        header.top {
            a.brand href="runs" { (brand()) }
            nav aria-label="Sections" {
                @for (section, link, name) in SECTIONS {
                    a href=(link) aria-current=[(section == current).then_some("page")] { (name) }
                }
            }
            div.tools {
                span.tag.schema title="Schema" { (app.engine.core.db.schema.name()) }
                @if app.read_only { span.tag { "read-only" } }
                button #live .quiet type="button" aria-pressed="true" title="Refresh by itself" hidden { "Live" }
                @if app.token.is_some() {
                    form method="post" action="logout" { button.quiet { "Log out" } }
                }
            }
        }
        main #content { (content) }
    };
    document(title, body)
}
