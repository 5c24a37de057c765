//! Trading the token for a cookie.

use std::time::SystemTime;

use axum::extract::State;
use axum::http::header::SET_COOKIE;
use axum::http::{HeaderMap, StatusCode};
use axum::response::{IntoResponse, Redirect, Response};
use maud::{Markup, html};

use super::{PAGES, layout};
use crate::admin::params::Form;
use crate::admin::{Shared, token};

pub(super) fn page(next: &str, refused: bool) -> Markup {
    let body = html! {
        main.login {
            h1.brand { (layout::brand()) }
            form #login .card.fields method="post" action="login" {
                input type="hidden" name="next" value=(own_page(next));
                label { "Token" input type="password" name="token" autocomplete="current-password" required autofocus; }
                @if refused { p.notice.bad role="alert" { "That is not this server's token." } }
                button.primary { "Log in" }
                p.dim { "It is the value of " code { "DURABLE_TOKEN" } ", the one that the server printed at its start, "
                        "or the one that the application set." }
            }
        }
    };
    layout::document("Log in", body)
}

/// `link` if it leads to a page of the dashboard, so that a login cannot be made to end up elsewhere.
fn own_page(link: &str) -> &str {
    let page = link.split_once('?').map_or(link, |(page, _)| page);
    if PAGES.contains(&page) && link.bytes().all(|byte| byte.is_ascii_graphic()) { link } else { "runs" }
}

pub(super) async fn form(State(app): Shared) -> Response {
    if app.token.is_some() { page("runs", false).into_response() } else { Redirect::to("runs").into_response() }
}

pub(super) async fn log_in(State(app): Shared, headers: HeaderMap, Form(form): Form) -> Response {
    let next = own_page(form.get("next").unwrap_or_default());
    match &app.token {
        None => Redirect::to(next).into_response(),
        Some(token) if token.is(form.get("token").unwrap_or_default()) => {
            ([(SET_COOKIE, token.login(&headers, SystemTime::now()))], Redirect::to(next)).into_response()
        }
        Some(_) => (StatusCode::UNAUTHORIZED, page(next, true)).into_response(),
    }
}

pub(super) async fn log_out(headers: HeaderMap) -> impl IntoResponse {
    ([(SET_COOKIE, token::logout(&headers))], Redirect::to("login"))
}
