//! Misuse of the macros is a compile error at the offending token, with the fix.
//!
//! Each case is compiled against the libraries that the tests are linked with, so nothing is built twice. After
//! changing a message, run with `BLESS=1` and read the difference in `cases/*.stderr`.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use serde_json::Value;

const ROOT: &str = env!("CARGO_MANIFEST_DIR");

/// The crates that cases may name.
const CRATES: [&str; 6] = ["durable", "fastrand", "futures_util", "jiff", "tokio", "uuid"];

/// With others than this test's own, cargo would build it again.
const FEATURES: [(&str, bool); 5] = [
    ("browser", cfg!(feature = "browser")),
    ("install", cfg!(feature = "install")),
    ("openssl", cfg!(feature = "openssl")),
    ("pgbouncer", cfg!(feature = "pgbouncer")),
    ("upgrade", cfg!(feature = "upgrade")),
];

/// Asks cargo where it has put those.
fn libraries() -> BTreeMap<String, PathBuf> {
    let mut cargo = support::build_command(env!("CARGO"));
    cargo.args(["test", "--workspace", "--test", "compile", "--no-run", "--message-format=json"]).current_dir(ROOT);
    cargo.args(FEATURES.iter().filter(|(_, is_on)| *is_on).flat_map(|(name, _)| ["--features", name]));
    let built = cargo.output().unwrap();
    assert!(built.status.success(), "{}", String::from_utf8_lossy(&built.stderr));
    let mut artifacts: Vec<Value> =
        serde_json::Deserializer::from_slice(&built.stdout).into_iter().map(Result::unwrap).collect();
    artifacts.retain(|artifact| CRATES.iter().any(|name| artifact["target"]["name"] == *name));
    // Where the macros have a copy of their own, that has fewer features.
    artifacts.sort_by_key(|artifact| artifact["features"].as_array().map(Vec::len));
    let library = |artifact: &Value| {
        let mut files = artifact["filenames"].as_array()?.iter().filter_map(Value::as_str);
        Some((artifact["target"]["name"].as_str()?.to_owned(), files.find(|file| file.ends_with(".rlib"))?.into()))
    };
    artifacts.iter().filter_map(library).collect()
}

fn errors(case: &Path, libraries: &BTreeMap<String, PathBuf>) -> String {
    let (out, mut rustc) = (tempfile::tempdir().unwrap(), Command::new("rustc"));
    rustc.args(["--edition=2024", "--emit=metadata", "--verbose", "--diagnostic-width=140", "-Adead_code"]);
    rustc.arg("--out-dir").arg(out.path()).arg("-L").arg(libraries["tokio"].parent().unwrap());
    for (name, path) in libraries {
        rustc.arg("--extern").arg(format!("{name}={}", path.display()));
    }
    let compiled = rustc.arg(case).current_dir(ROOT).output().unwrap();
    assert!(!compiled.status.success(), "{case:?} compiles");
    String::from_utf8(compiled.stderr).unwrap()
}

/// Leaves out what depends on the machine or on where things are in the library, rustc's summary, order and repeats.
fn steady(text: &str) -> String {
    let summaries = ["error: aborting due to", "Some errors have detailed", "For more information about"];
    let (mut lines, mut is_in_std) = (Vec::new(), false);
    for line in text.replace(&format!("{ROOT}/"), "").replace("$DIR/", "").lines() {
        let line = line.trim_start_matches(|c: char| c == ' ' || c.is_ascii_digit());
        is_in_std &= line.starts_with('|');
        match line.strip_prefix("--> ").filter(|place| !place.starts_with("tests/")) {
            Some(place) => {
                let file = place.split(':').next().unwrap();
                let in_std = file.split_once("/library/").map(|(_, rest)| format!("$RUST/{rest}"));
                is_in_std = in_std.is_some();
                lines.push(format!("--> {}", in_std.as_deref().unwrap_or(file)));
            }
            None if is_in_std || summaries.iter().any(|summary| line.starts_with(summary)) => {}
            None => lines.push(line.to_owned()),
        }
    }
    let text = lines.join("\n");
    let mut messages: Vec<&str> = text.trim_end().split("\n\n").collect();
    messages.sort_unstable();
    messages.dedup();
    messages.join("\n\n") + "\n"
}

#[test]
fn misuse_is_refused_at_the_offending_token() {
    let (libraries, folder) = (libraries(), Path::new("tests/compile/cases"));
    let files = fs::read_dir(folder).unwrap().map(|file| file.unwrap().path());
    let cases: Vec<PathBuf> = files.filter(|path| path.extension().is_some_and(|ending| ending == "rs")).collect();
    assert!(!cases.is_empty());
    for case in cases {
        let (found, stored) = (steady(&errors(&case, &libraries)), case.with_extension("stderr"));
        let expected = steady(&fs::read_to_string(&stored).unwrap_or_default());
        if found != expected && std::env::var_os("BLESS").is_some() {
            fs::write(stored, found).unwrap();
        } else {
            let differs = found.lines().zip(expected.lines()).find(|(found, expected)| found != expected);
            assert!(found == expected, "{case:?} differs first at {differs:#?}\n\n{found}");
        }
    }
}
