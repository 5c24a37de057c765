//! The dashboard.
//!
//! Every page sits directly under the prefix, takes ids in its query, and links relatively. So no page needs to know
//! the prefix, and no id can be mistaken for a path.

mod actions;
mod activity;
mod bulk;
mod failures;
mod fleet;
mod layout;
mod limits;
mod live;
mod login;
mod parts;
mod rerun;
mod run;
mod runs;
mod schedules;
mod standing;
mod text;
mod timeline;

use std::sync::Arc;

use axum::Router;
use axum::extract::{DefaultBodyLimit, OriginalUri, RawQuery, Request, State};
use axum::http::{Method, StatusCode};
use axum::middleware::{Next, from_fn_with_state};
use axum::response::{IntoResponse, Redirect, Response};
use axum::routing::{get, post};
use maud::html;

pub(super) use self::activity::RecentActivity;
use self::layout::Section;
use super::params::body_limit;
use super::problem::Problem;
use super::{App, Shared, guard};

/// The pages that can be linked to.
const PAGES: [&str; 8] = ["runs", "run", "rerun", "bulk", "queues", "limits", "schedules", "executors"];

pub(super) fn routes(app: &Arc<App>) -> Router<Arc<App>> {
    let changes = Router::new()
        .route("/act", post(actions::on_run))
        .route("/retry", post(actions::retry_several))
        .route("/start-rerun", post(rerun::start))
        .route("/change-schedule", post(schedules::change))
        .route("/adjust", post(limits::adjust))
        .route("/start-bulk", post(bulk::start))
        .route("/stop-bulk", post(bulk::stop))
        .route_layer(from_fn_with_state(app.clone(), guard::writable));
    let pages = Router::new()
        .route("/runs", get(runs::page))
        .route("/run", get(run::page))
        .route("/rerun", get(rerun::form).post(rerun::plan))
        .route("/queues", get(fleet::queues))
        .route("/limits", get(limits::page))
        .route("/bulk", get(bulk::page))
        .route("/executors", get(fleet::executors))
        .route("/schedules", get(schedules::page))
        .merge(changes)
        .route_layer(body_limit(app))
        .route_layer(from_fn_with_state(app.clone(), guard::admitted))
        .route("/login", get(login::form).post(login::log_in).layer(DefaultBodyLimit::max(16 << 10)))
        .route("/logout", post(login::log_out))
        .route_layer(from_fn_with_state(app.clone(), problems_as_pages))
        .route("/", get(home))
        .merge(layout::assets());
    PAGES.into_iter().fold(pages, |router, page| {
        let unslashed = move |RawQuery(query)| async move { Redirect::to(&with_query(&format!("../{page}"), query)) };
        router.route(&format!("/{page}/"), get(unslashed))
    })
}

/// From `/ops` a relative link would leave the prefix, so it names the last segment again.
async fn home(OriginalUri(uri): OriginalUri) -> Redirect {
    match uri.path().rsplit('/').next().unwrap_or_default() {
        "" => Redirect::to("runs"),
        last => Redirect::to(&format!("./{last}/runs")),
    }
}

fn with_query(page: &str, query: Option<String>) -> String {
    query.map_or_else(|| page.to_owned(), |query| format!("{page}?{query}"))
}

async fn problems_as_pages(State(app): Shared, request: Request, next: Next) -> Response {
    let (uri, is_get) = (request.uri().clone(), request.method() == Method::GET);
    let mut response = next.run(request).await;
    let Some(Problem { status, message }) = response.extensions_mut().remove() else { return response };
    if status == StatusCode::UNAUTHORIZED {
        let wanted = with_query(uri.path().trim_start_matches('/'), uri.query().map(str::to_owned));
        return (status, login::page(if is_get { &wanted } else { "runs" }, false)).into_response();
    }
    let title = status.canonical_reason().unwrap_or("Error");
    let body = html! {
        h1 { (title) }
        p.notice.bad role="alert" { (message) }
        p { a href="runs" data-back { "Go back" } }
    };
    (status, layout::page(&app, Section::Runs, title, body)).into_response()
}
