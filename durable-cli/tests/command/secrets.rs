//! What is encrypted shows only with its key.

use serde_json::json;
use support::{Site, soon};

use crate::{command, echo, finish, run};

const KEYS: &str = "new:AQEBAQEBAQEBAQEBAQEBAQEBAQEBAQEBAQEBAQEBAQE=";

#[tokio::test]
async fn values_show_only_with_the_key_from_the_environment_or_a_file() {
    let site = Site::new().await;
    let engine = site.builder().encryption(KEYS.parse().unwrap()).launch().await.unwrap();
    soon(echo(json!("card 4242")).id("r").on(&engine)).await.unwrap();

    let blind = run(&site, "show r").await.ok();
    assert!(!blind.contains("card 4242") && blind.contains("encrypted with the key"), "{blind}");
    assert!(finish(command(&site, &["show", "r"]).env("DURABLE_KEYS", KEYS), b"").await.ok().contains("card 4242"));

    let file = tempfile::NamedTempFile::new().unwrap();
    let line = format!("show r --keys-file {}", file.path().display());
    let as_notepad_saves_it = format!("\u{feff}{KEYS}\r\n\r\n");
    let in_utf_16: Vec<u8> = as_notepad_saves_it.encode_utf16().flat_map(u16::to_le_bytes).collect();
    for saved in [as_notepad_saves_it.as_bytes(), &in_utf_16] {
        std::fs::write(&file, saved).unwrap();
        assert!(run(&site, &line).await.ok().contains("card 4242"));
    }
    std::fs::write(&file, &KEYS[..KEYS.len() - 4]).unwrap();
    assert!(!run(&site, &line).await.fails(2, "encryption key 1 must be").err.contains("AQEB"));
}

#[tokio::test]
async fn a_list_can_leave_backtraces_out() {
    let site = Site::new().await;
    site.probe.set("fail bill");
    soon(crate::order("tea".into()).on(&site.engine().await)).await.unwrap_err();
    for (line, has_one) in [("list --json", true), ("list --json --no-backtraces", false)] {
        assert_eq!(run(&site, line).await.json()["runs"][0]["failure"]["error"]["backtrace"].is_string(), has_one);
    }
}
