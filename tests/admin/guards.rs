use axum::Router;
use durable::admin::{Admin, generate_token};
use durable::{ErrorKind, Status};
use support::{Site, reaches, soon};

use crate::http::{self, encode};
use crate::rig::{BEARER, JSON, Rig, TOKEN};

const PAGES: [&str; 9] = [
    "bulk",
    "bulk?action=retry",
    "limits",
    "runs",
    "run?id=secret",
    "rerun?id=secret",
    "queues",
    "schedules",
    "executors",
];
const FORMS: [&str; 7] = ["adjust", "start-bulk", "stop-bulk", "act", "retry", "start-rerun", "change-schedule"];

/// Every method and path of the OpenAPI description.
async fn described(rig: &Rig) -> Vec<(String, String)> {
    let description = rig.get("openapi.json").await.json(200);
    let mut routes = Vec::new();
    for (path, methods) in description["paths"].as_object().unwrap() {
        let path = format!("api/v1{}", path.replace("{id}", "secret").replace("{name}", "order"));
        routes.extend(methods.as_object().unwrap().keys().map(|method| (method.to_uppercase(), path.clone())));
    }
    routes
}

async fn changes(rig: &Rig) -> Vec<(String, String)> {
    let api = described(rig).await.into_iter().filter(|(method, path)| method != "GET" && !path.ends_with("/plan"));
    api.chain(FORMS.map(|form| ("POST".into(), form.into()))).collect()
}

#[tokio::test]
async fn there_is_no_router_without_a_guard_or_with_an_unusable_token() {
    let engine = Site::new().await.client().await;
    let admin = || Admin::new(&engine);
    for unguarded in [admin(), admin().read_only(), admin().token(""), admin().token(" \n"), admin().token("a\nb")] {
        assert_eq!(unguarded.router().unwrap_err().kind(), ErrorKind::Configuration);
    }
    assert!(!format!("{:?}", admin().token(TOKEN)).contains(TOKEN));
    assert_ne!(generate_token(), generate_token());
}

#[tokio::test]
async fn the_description_has_exactly_the_routes_that_are_served() {
    let rig = Rig::new().await;
    let routes = described(&rig).await;
    for (method, path) in &routes {
        let reply = rig.send(method, path, &[BEARER], "").await;
        assert!(reply.status != 405 && !reply.text.contains("no such route"), "{method} {path}: {reply:?}");
    }
    // One of the routes in the source is the catch-all.
    assert_eq!(routes.len(), include_str!("../../durable/src/admin/api/mod.rs").matches(".route(").count() - 1);
}

#[tokio::test]
async fn every_route_that_has_data_refuses_a_caller_without_the_token() {
    let rig = Rig::new().await;
    rig.failed("secret").await;
    let mut routes = described(&rig).await;
    routes.retain(|(_, path)| path != "api/v1/health");
    routes.extend(PAGES.map(|page| ("GET".into(), page.into())));
    routes.extend(FORMS.into_iter().chain(["rerun"]).map(|form| ("POST".into(), form.into())));
    let cookie = format!("durable_login_{}=99999999999.AAAA", rig.base.rsplit(':').next().unwrap().replace("/ops", ""));
    let wrong = ["Bearer", "Bearer open-sesam", "Bearer open-sesame2", "Basic open-sesame"];
    for header in wrong.map(|value| ("authorization", value)).into_iter().chain([("cookie", &*cookie), JSON]) {
        for (method, path) in &routes {
            let reply = rig.send(method, path, &[header], "").await;
            assert_eq!((reply.status, reply.header("www-authenticate")), (401, "Bearer"), "{method} {path} {header:?}");
            assert!(!reply.text.contains("ship") && !reply.text.contains(&rig.site.schema), "{}", reply.text);
        }
    }
    assert_eq!(rig.send("GET", &format!("runs?token={TOKEN}"), &[], "").await.status, 401);
    assert_eq!(rig.send("GET", "api/v1/health", &[], "").await.text, r#"{"status":"ok"}"#);
    assert_eq!(rig.engine.status("secret").await.unwrap(), Status::Error);
}

#[tokio::test]
async fn a_login_gives_a_strict_cookie_that_is_not_the_token() {
    let rig = Rig::new().await;
    let refused = rig.send("POST", "login", &[], "token=guess").await;
    assert_eq!((refused.status, refused.headers.get("set-cookie")), (401, None));

    let login = rig.send("POST", "login", &[], &format!("token={TOKEN}&next={}", encode("run?id=7"))).await;
    assert_eq!((login.status, login.header("location")), (303, "run?id=7"));
    let cookie = login.header("set-cookie");
    assert!(cookie.ends_with("; HttpOnly; SameSite=Strict") && !cookie.contains(TOKEN), "{cookie}");
    let cookies = format!("theme=dark; {}", cookie.split(';').next().unwrap());
    assert_eq!(rig.send("GET", "runs", &[("cookie", &cookies)], "").await.status, 200);

    let behind_tls = [("origin", "https://ops.example"), ("sec-fetch-site", "same-origin")];
    let login = rig.send("POST", "login", &behind_tls, &format!("token={TOKEN}")).await;
    assert!(login.header("set-cookie").ends_with("; Secure"));
    assert!(rig.send("POST", "logout", &[], "").await.header("set-cookie").contains("Max-Age=0"));
}

#[tokio::test]
async fn a_login_leads_nowhere_but_to_the_dashboard() {
    let rig = Rig::new().await;
    for next in ["//other.example", "https://other.example/runs", "../x", "runs?a\r\nb: c", "javascript:x"] {
        let login = rig.send("POST", "login", &[], &format!("token={TOKEN}&next={}", encode(next))).await;
        assert_eq!(login.header("location"), "runs");
    }
}

#[tokio::test]
async fn no_request_from_another_site_changes_anything_under_either_guard() {
    for rig in [Rig::new().await, Rig::with(|builder| builder, Admin::guarded_by_own_middleware).await] {
        rig.failed("secret").await;
        let foreign = [
            ("sec-fetch-site", "cross-site"),
            ("sec-fetch-site", "same-site"),
            ("origin", "https://other.example"),
            ("origin", "http://127.0.0.1:1"),
            ("origin", "null"),
        ];
        let sessions = ["login", "logout"].map(|path| ("POST".into(), path.into()));
        for (method, path) in changes(&rig).await.into_iter().chain(sessions) {
            for header in foreign {
                assert_eq!(rig.send(&method, &path, &[BEARER, header], "").await.status, 403, "{path} {header:?}");
            }
        }
        assert_eq!(rig.send("GET", "act?id=secret&action=retry", &[BEARER], "").await.status, 405);
        assert_eq!(rig.engine.status("secret").await.unwrap(), Status::Error);

        let own = ("origin", rig.base.trim_end_matches("/ops"));
        assert_eq!(rig.send("POST", "act", &[BEARER, own], "id=secret&action=retry").await.status, 303);
        reaches(&rig.engine, "secret", Status::Success).await;
    }
}

#[tokio::test]
async fn read_only_refuses_every_change_and_shows_no_button_for_one() {
    let rig = Rig::with(|builder| builder, |admin| admin.token(TOKEN).read_only()).await;
    rig.failed("secret").await;
    for (method, path) in changes(&rig).await {
        let reply = rig.send(&method, &path, &[BEARER], "").await;
        assert!(reply.status == 403 && reply.text.contains("read-only"), "{path}: {reply:?}");
    }
    for page in PAGES {
        let page = rig.page(page).await;
        assert!(FORMS.iter().all(|form| !page.contains(&format!("action=\"{form}\""))), "{page}");
    }
    rig.post("executions/secret/rerun/plan", serde_json::json!({})).await.json(200);
}

#[tokio::test]
async fn every_answer_carries_the_content_security_policy() {
    let rig = Rig::new().await;
    for (path, headers) in [("runs", &[BEARER][..]), ("runs", &[]), ("run", &[BEARER]), ("api/v1/nothing", &[BEARER])] {
        let reply = rig.send("GET", path, headers, "").await;
        let policy = reply.header("content-security-policy");
        assert!(policy.starts_with("default-src 'none'") && !policy.contains("unsafe"), "{policy}");
        assert_eq!((reply.header("x-content-type-options"), reply.header("cache-control")), ("nosniff", "no-store"));
    }
}

#[tokio::test]
async fn the_router_works_under_any_prefix_and_leaves_the_application_s_routes_alone() {
    let rig = Rig::new().await;
    rig.failed("r").await;
    let admin = || Admin::new(&rig.engine).token(TOKEN).router().unwrap();
    let app = Router::new().fallback(async || "the application").merge(admin());
    let origin = http::serve(app.nest_service("/a/b", admin()).nest("/teams/{id}/ops", admin())).await;
    let get = async |path: &str| http::send("GET", &format!("{origin}{path}"), &[BEARER], "").await;
    let homes = [("/", "runs"), ("/a/b", "./b/runs"), ("/a/b/", "runs"), ("/teams/7/ops", "./ops/runs")];
    for (home, location) in homes {
        assert_eq!(get(home).await.header("location"), location);
        let prefix = home.trim_end_matches('/');
        assert_eq!(get(&format!("{prefix}/run/?id=r")).await.header("location"), "../run?id=r");
        assert_eq!(get(&format!("{prefix}/api/v1/executions/r")).await.json(200)["run"]["id"], "r");
        assert!(!get(&format!("{prefix}/run?id=r")).await.text.contains("href=\"/"));
    }
    assert_eq!(http::send("GET", &format!("{origin}/shop"), &[], "").await.text, "the application");
}

#[tokio::test]
async fn serving_ends_with_the_engine_and_health_says_so() {
    let rig = Rig::new().await;
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("http://{}/api/v1/health", listener.local_addr().unwrap());
    let served = tokio::spawn(Admin::new(&rig.engine).token(TOKEN).serve(listener));
    assert_eq!(http::send("GET", &url, &[], "").await.status, 200);
    rig.engine.shutdown().await;
    soon(served).await.unwrap().unwrap();
    assert_eq!(rig.get("health").await.json(503)["status"], "unavailable");
}
