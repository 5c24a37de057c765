use std::io;
use std::sync::{Mutex, Once};

use durable::{Result, step, workflow};
use support::act;
use tracing::{info, instrument};

use crate::{recovered, run};

static LOG: Mutex<Vec<String>> = Mutex::new(Vec::new());

/// Must come before the first [`support::Site`], which would install a subscriber of its own.
pub fn listen() {
    struct Lines;
    impl io::Write for Lines {
        fn write(&mut self, line: &[u8]) -> io::Result<usize> {
            LOG.lock().unwrap().push(String::from_utf8_lossy(line).into_owned());
            Ok(line.len())
        }

        fn flush(&mut self) -> io::Result<()> {
            Ok(())
        }
    }
    static INSTALL: Once = Once::new();
    INSTALL.call_once(|| tracing_subscriber::fmt().with_ansi(false).with_writer(|| Lines).init());
}

pub fn logged(text: &str) -> Vec<String> {
    LOG.lock().unwrap().iter().filter(|line| line.contains(text)).cloned().collect()
}

#[step]
#[instrument(skip(_secret), ret)]
async fn below(n: u8, _secret: &str) -> u8 {
    n + 100
}

#[instrument]
#[step]
async fn above(n: u8) {
    info!("in the upper step");
}

#[workflow]
#[instrument(fields(twice = n * 2))]
async fn traced(n: u8) -> Result<()> {
    below(n, "secret").await;
    above(n).await;
    info!("in the traced body");
    act("end").await.map(drop)
}

#[tokio::test]
async fn instrument_wraps_each_execution_of_a_body_and_no_replayed_step() {
    recovered(|| traced(3)).await;
    let count = |text, span| {
        let lines = logged(text);
        assert!(lines.iter().all(|line| line.contains(span)), "{lines:?}");
        lines.len()
    };
    assert_eq!(count("in the traced body", "traced{n=3 twice=6}"), 2);
    assert_eq!(count("return=103", "below{n=3}"), 1);
    assert_eq!(count("in the upper step", "above{n=3}"), 1);
}

#[derive(Debug)]
struct Archive;

impl durable::Configured for Archive {
    fn config_name(&self) -> &str {
        "main"
    }
}

#[durable::workflows]
impl Archive {
    #[workflow]
    #[instrument]
    async fn sweep(&self) -> Result<()> {
        Self.shred().await;
        Ok(())
    }

    #[allow(deprecated)]
    #[step(max_attempts = 2)]
    #[instrument]
    async fn shred(&mut self) {
        info!("in the method");
    }
}

#[tokio::test]
async fn the_spans_of_methods_have_the_names_that_were_written() {
    run(durable::register(Archive).unwrap().sweep()).await;
    let line = logged("in the method").concat();
    assert!(line.contains("sweep{self=Archive}") && line.contains("shred{self=Archive}"), "{line}");
}
