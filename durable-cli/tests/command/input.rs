use serde_json::json;
use support::Site;

use crate::{command, finish, run};

fn utf16(text: &str, bytes: fn(u16) -> [u8; 2]) -> Vec<u8> {
    text.encode_utf16().flat_map(bytes).collect()
}

#[tokio::test]
async fn a_file_reads_the_same_however_it_was_saved() {
    let site = Site::new().await;
    let _engine = site.engine().await;
    let (text, file) = ("{\r\n  \"value\": [\"Zoë 🙂\", 1e21]\r\n}\r\n", tempfile::NamedTempFile::new().unwrap());
    let (marked, argument) = (format!("\u{feff}{text}"), format!("@{}", file.path().display()));
    let saved = [
        text.as_bytes().to_vec(),
        marked.as_bytes().to_vec(),
        utf16(&marked, u16::to_le_bytes),
        utf16(&marked, u16::to_be_bytes),
        utf16(text, u16::to_le_bytes),
        utf16(text, u16::to_be_bytes),
    ];
    for bytes in &saved {
        std::fs::write(&file, bytes).unwrap();
        let ran = finish(&mut command(&site, &["start", "echo", &argument, "--wait"]), b"").await;
        assert_eq!(ran.json(), json!(["Zoë 🙂", 1e21]));
    }
    let piped = finish(&mut command(&site, &["start", "echo", "-", "--wait"]), &saved[2]).await;
    assert_eq!(piped.json(), json!(["Zoë 🙂", 1e21]));
}

#[tokio::test]
async fn bad_json_is_refused_with_its_line_and_column() {
    let site = Site::new().await;
    let cases: [(&[u8], &str); 7] = [
        ("{\r\n  \"é\": 1,,\r\n}".as_bytes(), "at line 2 column 10"),
        (&utf16("\u{feff}{\r  \"é\": 1,,\r}", u16::to_le_bytes), "at line 2 column 10"),
        (b"{\n \"a\": \"Zo\xeb\"}", "not valid UTF-8 at line 2 column 10"),
        (b"\xff\xfe{\0}", "not valid UTF-16 at line 1 column 2"),
        (b"{\"99999999999999999999\": [1.5, 18446744073709551616]}", "integer at line 1 column 32"),
        (b"{} {}", "trailing characters at line 1 column 4"),
        (b"\xef\xbb\xbf\r\n", "it is empty"),
    ];
    for (bytes, saying) in cases {
        finish(&mut command(&site, &["start", "echo", "-"]), bytes).await.fails(2, saying);
    }
    run(&site, "send a topic yes").await.fails(2, "needs double quotes");
    run(&site, "start echo Cargo.toml").await.fails(2, "put @ before it");
    run(&site, "start echo @missing.json").await.fails(1, "\"missing.json\"");
}
