//! Runs both programs, each with a private Postgres.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::os::unix::fs::PermissionsExt;
use std::process::{Command, Stdio};

use tempfile::TempDir;

fn in_a_new_folder(program: &str) -> (Command, TempDir) {
    let folder = tempfile::Builder::new().permissions(PermissionsExt::from_mode(0o755)).tempdir().unwrap();
    let mut command = Command::new(program);
    command.current_dir(&folder).env_remove("DATABASE_URL").env("ADDRESS", "127.0.0.1:0").stdout(Stdio::piped());
    (command, folder)
}

#[test]
fn seaorm_starts_sends_and_commits_a_step_and_a_unique_violation_runs_its_body_once() {
    let (mut command, _folder) = in_a_new_folder(env!("CARGO_BIN_EXE_seaorm"));
    let output = command.output().unwrap();
    let expected = "booking seat 7\nbooking seat 7\nbooked: [true, false]\nrows: 1\n";
    assert_eq!(String::from_utf8_lossy(&output.stdout), expected, "{output:?}");
}

#[test]
fn actix_starts_answers_for_its_health_runs_a_workflow_and_stops() {
    let (mut command, _folder) = in_a_new_folder(env!("CARGO_BIN_EXE_actix"));
    let mut service = command.spawn().unwrap();
    let line = BufReader::new(service.stdout.take().unwrap()).lines().next().unwrap().unwrap();
    let ask = |request: &str| {
        let (mut stream, mut answer) = (TcpStream::connect(line.trim_start_matches("listening on "))?, String::new());
        write!(stream, "{request} HTTP/1.1\r\nhost: localhost\r\nconnection: close\r\n\r\n")?;
        stream.read_to_string(&mut answer).map(|_| answer)
    };
    let answers = [(ask("GET /health"), "ok"), (ask("PUT /hello/world"), "hello, world")];
    Command::new("sh").args(["-c", &format!("kill {}", service.id())]).status().unwrap();
    assert!(service.wait().unwrap().success());
    for (answer, body) in answers {
        let answer = answer.unwrap();
        assert!(answer.starts_with("HTTP/1.1 200") && answer.ends_with(body), "{answer}");
    }
}
