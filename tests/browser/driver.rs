//! Headless Chromium, steered through `chromedriver`.

use std::os::unix::process::CommandExt;
use std::process::{Child, Command, Stdio};

use serde_json::{Value, json};
use support::until;
use tempfile::TempDir;

use crate::http;

/// Ends the driver and the browser, which share its process group, when the test's end of its input closes.
const GUARD: &str = "chromedriver --port=0 </dev/null & read -r _; kill -KILL 0";

pub struct Browser {
    session: String,
    guard: Child,
    _folder: TempDir,
}

impl Browser {
    pub async fn start() -> Self {
        let found = Command::new("chromedriver").arg("--version").output();
        found.expect("this test needs chromedriver; on Debian, install chromium and chromium-driver");
        let folder = tempfile::tempdir().unwrap();
        let log = folder.path().join("log");
        let mut command = Command::new("/bin/sh");
        command.args(["-c", GUARD]).stdin(Stdio::piped()).stdout(std::fs::File::create(&log).unwrap());
        let guard = command.env("TMPDIR", folder.path()).process_group(0).spawn().unwrap();
        let port = || {
            let text = std::fs::read_to_string(&log).ok()?;
            Some(text.split_once("successfully on port ")?.1.split_once('.')?.0.to_owned())
        };
        until("chromedriver listens", async || port().is_some()).await;

        let mut arguments = vec![
            "--headless=new",
            "--disable-gpu",
            "--disable-dev-shm-usage",
            "--disable-background-networking",
            "--no-proxy-server",
            "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1, EXCLUDE localhost",
            "--window-size=1280,900",
        ];
        // Chromium's sandbox refuses to run as root.
        arguments.extend(nix::unistd::geteuid().is_root().then_some("--no-sandbox"));
        let wanted = json!({ "goog:chromeOptions": { "args": arguments }, "goog:loggingPrefs": { "browser": "ALL" } });
        let session = format!("http://127.0.0.1:{}/session", port().unwrap());
        let mut browser = Self { session, guard, _folder: folder };
        let opened = browser.ask("", json!({ "capabilities": { "alwaysMatch": wanted } })).await.unwrap();
        browser.session += &format!("/{}", opened["sessionId"].as_str().unwrap());
        browser
    }

    async fn ask(&self, path: &str, body: Value) -> Result<Value, String> {
        let reply = http::send("POST", &format!("{}{path}", self.session), &[], &body.to_string()).await;
        if reply.status == 200 { Ok(reply.json(200)["value"].take()) } else { Err(reply.text) }
    }

    pub async fn open(&self, url: &str) {
        self.ask("/url", json!({ "url": url })).await.unwrap();
    }

    pub async fn eval(&self, expression: &str) -> Value {
        self.ask("/execute/sync", json!({ "script": format!("return {expression}"), "args": [] })).await.unwrap()
    }

    /// Waits until the element exists and has `text`.
    pub async fn sees(&self, selector: &str, text: &str) {
        let script = "return document.querySelector(arguments[0])?.textContent.includes(arguments[1])";
        let check = json!({ "script": script, "args": [selector, text] });
        let seen = async || self.ask("/execute/sync", check.clone()).await == Ok(json!(true));
        until(&format!("{selector} has {text:?}"), seen).await;
    }

    /// Goes again if the element is not there yet, or a live refresh has just replaced it.
    async fn on(&self, selector: &str, action: &str, body: Value) {
        let attempt = async || {
            let found = self.ask("/element", json!({ "using": "css selector", "value": selector })).await?;
            let element = found.as_object().unwrap().values().next().unwrap().as_str().unwrap();
            self.ask(&format!("/element/{element}/{action}"), body.clone()).await
        };
        until(&format!("{selector} takes a {action}"), async || attempt().await.is_ok()).await;
    }

    pub async fn click(&self, selector: &str) {
        self.on(selector, "click", json!({})).await;
    }

    /// A newline is the Enter key.
    pub async fn press(&self, selector: &str, keys: &str) {
        self.on(selector, "value", json!({ "text": keys })).await;
    }

    pub async fn fill(&self, selector: &str, text: &str) {
        self.on(selector, "clear", json!({})).await;
        self.press(selector, text).await;
    }

    pub async fn confirm(&self) {
        until("a question is asked", async || self.ask("/alert/accept", json!({})).await.is_ok()).await;
    }

    pub async fn be_a_phone(&self) {
        let screen = json!({ "width": 375, "height": 700, "deviceScaleFactor": 1, "mobile": false });
        self.ask("/goog/cdp/execute", json!({ "cmd": "Emulation.setDeviceMetricsOverride", "params": screen }))
            .await
            .unwrap();
    }

    /// Script errors and breaches of the content security policy.
    pub async fn complaints(&self) -> Vec<Value> {
        let log = self.ask("/se/log", json!({ "type": "browser" })).await.unwrap();
        let is_complaint = |entry: &&Value| entry["level"] == "SEVERE" && entry["source"] != "network";
        log.as_array().unwrap().iter().filter(is_complaint).cloned().collect()
    }
}

impl Drop for Browser {
    fn drop(&mut self) {
        // Waiting closes its input.
        let _ = self.guard.wait();
    }
}
