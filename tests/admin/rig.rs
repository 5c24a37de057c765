//! An engine behind the router, and the workflows that the tests run.

use axum::Router;
use durable::admin::Admin;
use durable::{Builder, Durable, Status, branch, workflow};
use serde_json::Value;
use support::{Site, act, reaches};

use crate::http::{self, Reply, encode};

pub const TOKEN: &str = "open-sesame";
pub const BEARER: (&str, &str) = ("authorization", "Bearer open-sesame");
pub const JSON: (&str, &str) = ("content-type", "application/json");

/// Ids that a URL, a path or HTML could take for something else.
pub const ODD_IDS: [&str; 9] = ["a/b", "a?b=c&d#e", "100%", "%2F", "..", "../x", "-", "é + 空", "<i>\"'</i>"];

#[workflow]
pub async fn order(item: String) -> durable::Result<Vec<String>> {
    let side = |name, effect| branch(name, async move { act(effect).await });
    let (left, right) = tokio::try_join!(side("left", "pick"), side("right", "wrap"))?;
    Ok(vec![left, right, act(&item).await?])
}

#[workflow]
pub async fn listener() -> durable::Result<(Option<Value>, Option<Value>)> {
    Ok((durable::recv("word", None).await, durable::wait_for_event("paid", "7", None).await))
}

pub struct Rig {
    pub site: Site,
    pub engine: Durable,
    pub base: String,
}

impl Rig {
    pub async fn new() -> Self {
        Self::with(|builder| builder, |admin| admin.token(TOKEN)).await
    }

    pub async fn with(engine: impl FnOnce(Builder) -> Builder, admin: impl FnOnce(Admin) -> Admin) -> Self {
        let site = Site::new().await;
        let builder = site.builder().suspend_after(std::time::Duration::from_millis(10));
        let engine = engine(builder).launch().await.unwrap();
        let router = Router::new().nest_service("/ops", admin(Admin::new(&engine)).router().unwrap());
        Self { site, engine, base: format!("{}/ops", http::serve(router).await) }
    }

    /// Makes a run that has failed at its last step, and would now succeed.
    pub async fn failed(&self, id: &str) {
        self.site.probe.set("fail ship");
        order("ship".into()).id(id).on(&self.engine).start().await.unwrap();
        reaches(&self.engine, id, Status::Error).await;
        self.site.probe.clear("fail ship");
    }

    pub async fn send(&self, method: &str, path: &str, headers: &[(&str, &str)], body: &str) -> Reply {
        http::send(method, &format!("{}/{path}", self.base), headers, body).await
    }

    pub async fn get(&self, route: &str) -> Reply {
        self.send("GET", &format!("api/v1/{route}"), &[BEARER], "").await
    }

    pub async fn post(&self, route: &str, body: Value) -> Reply {
        self.send("POST", &format!("api/v1/{route}"), &[BEARER, JSON], &body.to_string()).await
    }

    pub async fn page(&self, path: &str) -> String {
        let reply = self.send("GET", path, &[BEARER], "").await;
        assert_eq!(reply.status, 200, "{path}: {}", reply.text);
        reply.text
    }

    pub async fn submit(&self, path: &str, fields: &[(&str, &str)]) -> Reply {
        let body: Vec<String> = fields.iter().map(|(name, value)| format!("{name}={}", encode(value))).collect();
        self.send("POST", path, &[BEARER], &body.join("&")).await
    }

    /// The ids that a list route gives.
    pub async fn ids(&self, route: &str) -> Vec<String> {
        let page = self.get(route).await.json(200);
        page["runs"].as_array().unwrap().iter().map(|run| run["id"].as_str().unwrap().to_owned()).collect()
    }
}
