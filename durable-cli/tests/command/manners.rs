use durable::workflow;
use serde_json::json;
use support::{Site, soon};

use crate::{command, finish, run};

const HOSTILE: &str = "\u{1b}[2J\u{9b}31m\r\u{7}\u{202e}\u{2066}";

/// What names may hold of it.
const HOSTILE_NAME: &str = "n\u{202e}\u{2066}";

#[workflow]
async fn hostile(text: String) -> durable::Result<()> {
    durable::branch(HOSTILE_NAME, async { support::act(&text).await }).await?;
    Err(durable::Error::msg(format!("{text}\nforged line")))
}

#[tokio::test]
async fn users_text_never_reaches_the_terminal_as_commands() {
    let site = Site::new().await;
    let engine = site.engine().await;
    soon(hostile(HOSTILE.into()).id(HOSTILE_NAME).tenant(HOSTILE_NAME).on(&engine)).await.unwrap_err();
    engine.send(HOSTILE_NAME, HOSTILE_NAME, HOSTILE).await.unwrap();
    let commands: [&[&str]; 9] = [
        &["list"],
        &["show", HOSTILE_NAME],
        &["show", HOSTILE_NAME, "--full"],
        &["show", HOSTILE_NAME, "--json"],
        &["export", "--all"],
        &["rerun", HOSTILE_NAME, "--plan"],
        &["rerun", HOSTILE_NAME, "--dirty", HOSTILE],
        &["rerun", HOSTILE_NAME, "--wait"],
        &["list", "--status", HOSTILE],
    ];
    for arguments in commands {
        let ran = finish(&mut command(&site, arguments), b"").await;
        let shown = format!("{}{}", ran.out, ran.err);
        assert!(shown.contains("\\u202e"), "{arguments:?}: {ran:#?}");
        assert!(
            !shown.contains(['\u{1b}', '\u{9b}', '\r', '\u{7}', '\u{202e}', '\u{2066}']),
            "{arguments:?}: {ran:#?}"
        );
        assert!(!shown.contains("\nforged"), "{arguments:?}: {ran:#?}");
    }
    let shown = finish(&mut command(&site, &["show", HOSTILE_NAME, "--json"]), b"").await.json();
    assert_eq!(shown["input"]["value"], json!({"text": HOSTILE}));
}

#[tokio::test]
async fn a_closed_pipe_is_no_error_and_hides_none() {
    let site = Site::new().await;
    site.client().await.call("nowhere", &json!({})).id("a").start().await.unwrap();
    let commands = [("list", 0), ("export --all", 0), ("migrate --print", 0), ("completions zsh", 0), ("--help", 0)];
    for (line, code) in commands.into_iter().chain([("cancel a b", 3), ("nonsense", 2)]) {
        let (_, closed) = std::io::pipe().map(|(reader, writer)| (drop(reader), writer)).unwrap();
        let mut command = command(&site, &line.split(' ').collect::<Vec<_>>());
        let ran = finish(command.stdout(closed.try_clone().unwrap()).stderr(closed), b"").await;
        assert_eq!(ran.code, code, "{line}");
    }
}

#[tokio::test]
async fn a_password_appears_neither_in_errors_nor_in_the_help() {
    let folder = tempfile::tempdir().unwrap();
    let url = format!("postgres://app:hunter2@/app?host={}", folder.path().display());
    let pairs = format!("host={} password=hunter2 what", folder.path().display());
    let (unreachable, malformed, real) = (Site::at(&url), Site::at(&pairs), Site::new().await);
    real.client().await;
    let cases: [(&Site, &[&str], i32); 7] = [
        (&unreachable, &["list"], 1),
        (&malformed, &["list", "--json"], 1),
        (&unreachable, &["--help"], 0),
        (&unreachable, &["serve", "--help"], 0),
        (&real, &["list", &url], 2),
        (&real, &[&pairs], 2),
        (&real, &["show", &url], 3),
    ];
    for (site, arguments, code) in cases {
        let ran = finish(&mut command(site, arguments), b"").await;
        assert!(ran.code == code && !format!("{ran:?}").contains("hunter2"), "{arguments:?}: {ran:#?}");
    }
}

#[tokio::test]
async fn scripts_get_errors_as_json_and_shells_get_completions() {
    let site = Site::new().await;
    let ran = finish(command(&site, &["list", "--json"]).env_remove("DATABASE_URL"), b"").await;
    let error: serde_json::Value = serde_json::from_str(&ran.fails(2, "set DATABASE_URL").err).unwrap();
    assert_eq!(error["exit_code"], 2);
    let script = run(&site, "completions bash").await.ok();
    assert!(script.contains("--stop-before") && script.contains("TIMED_OUT"));
}
