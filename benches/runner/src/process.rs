//! A subject's process.

use crate::database::PATIENCE;
use anyhow::{Context, Result, ensure};
use bench_workload::protocol::{Command, Counts, Event, Measured, Settings, Work};
use clap::ValueEnum;
use serde::{Deserialize, Serialize, de::DeserializeOwned};
use std::{fmt, process::Stdio, time::Duration};
use tokio::{
    io::{AsyncBufReadExt, AsyncWriteExt, BufReader, Lines},
    process::{Child, ChildStdin, ChildStdout},
};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, ValueEnum, Serialize, Deserialize)]
pub enum Subject {
    Durable,
    Dbos,
    Durare,
    Bare,
}

impl Subject {
    pub fn is_peer(self) -> bool {
        matches!(self, Self::Dbos | Self::Durare)
    }
}

impl fmt::Display for Subject {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Durable => "durable",
            Self::Dbos => "dbos",
            Self::Durare => "durare",
            Self::Bare => "bare",
        })
    }
}

/// Killed when dropped.
pub struct Process {
    subject: Subject,
    child: Child,
    input: ChildStdin,
    output: Lines<BufReader<ChildStdout>>,
}

impl Process {
    /// Returns once the subject's engine has launched.
    pub async fn launch(subject: Subject, settings: &Settings) -> Result<Self> {
        let program = std::env::current_exe()?.with_file_name(format!("bench-{subject}"));
        let mut child = tokio::process::Command::new(&program)
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .kill_on_drop(true)
            .spawn()
            .with_context(|| format!("cannot start {}; benches/run builds it", program.display()))?;
        let input = child.stdin.take().context("no input pipe")?;
        let output = BufReader::new(child.stdout.take().context("no output pipe")?).lines();
        let mut process = Self { subject, child, input, output };
        process.exchange::<()>(settings).await.with_context(|| format!("{subject} did not launch"))?;
        Ok(process)
    }

    async fn exchange<T: DeserializeOwned>(&mut self, message: &impl Serialize) -> Result<T> {
        self.input.write_all(format!("{}\n", serde_json::to_string(message)?).as_bytes()).await?;
        let line = tokio::time::timeout(PATIENCE, self.output.next_line()).await.context("no answer")??;
        Ok(serde_json::from_str(&line.context("the process ended")?)?)
    }

    pub async fn ask<T: DeserializeOwned>(&mut self, command: Command) -> Result<T> {
        self.exchange(&command).await.with_context(|| format!("{} failed at {command:?}", self.subject))
    }

    pub async fn tell(&mut self, command: Command) -> Result<()> {
        self.ask(command).await
    }

    pub async fn run(&mut self, work: Work, callers: u32, time: Duration) -> Result<Measured> {
        self.ask(Command::Run { work, callers, time }).await
    }

    /// Opens connections and prepares statements, so that a short measurement does not pay for that.
    pub async fn warm_up(&mut self, callers: u32) -> Result<()> {
        self.run(Work::Chain { steps: 2 }, callers.min(128), Duration::from_millis(150)).await.map(drop)
    }

    pub async fn reached(&mut self, event: Event, count: u64) -> Result<Counts> {
        self.ask(Command::Await { event, count }).await
    }

    pub async fn counts(&mut self) -> Result<Counts> {
        self.reached(Event::Begun, 0).await
    }

    /// Resident memory in MiB.
    pub fn resident(&self) -> Result<f64> {
        self.memory("VmRSS:")
    }

    /// The most resident memory so far, in MiB.
    pub fn peak(&self) -> Result<f64> {
        self.memory("VmHWM:")
    }

    fn memory(&self, field: &str) -> Result<f64> {
        let status = std::fs::read_to_string(format!("/proc/{}/status", self.id()?)).context("needs Linux's /proc")?;
        let kib = status.lines().find_map(|line| line.strip_prefix(field)?.split_whitespace().next());
        Ok(kib.context("the process has ended")?.parse::<f64>()? / 1024.0)
    }

    fn id(&self) -> Result<u32> {
        self.child.id().context("the process has ended")
    }

    /// SIGSTOP.
    pub async fn freeze(&self) -> Result<()> {
        let script = format!("kill -STOP {}", self.id()?);
        let status = tokio::process::Command::new("sh").args(["-c", &script]).status().await?;
        ensure!(status.success(), "cannot stop {}", self.subject);
        Ok(())
    }

    /// SIGKILL.
    pub async fn kill(mut self) -> Result<()> {
        Ok(self.child.kill().await?)
    }
}
