//! Real executor processes, and the log of what their steps did, which the engine has no part in.

use std::fs::File;
use std::io::{BufRead, BufReader, Write};
use std::path::PathBuf;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::Mutex;
use std::time::{Duration, SystemTime};

use durable::{Durable, Recovery};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use tempfile::TempDir;

use crate::{Site, soon, until};

/// How a worker is set up. The default is the engine's.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Setup {
    /// In place of the fleet's, for going through a proxy.
    pub url: Option<String>,
    /// In place of the worker's name.
    pub executor_id: Option<String>,
    pub app_version: Option<String>,
    pub recovery: Recovery,
    pub concurrency: Option<u32>,
    pub tenant_concurrency: Option<u32>,
    pub shutdown_grace: Option<Duration>,
    pub suspend_after: Option<Duration>,
    /// The steps that wait after their effect, until [`Order::Release`].
    pub holds: Vec<String>,
    /// The point at which the process sends itself SIGKILL.
    pub dies_at: Option<String>,
    /// The configured instances that it registers before it launches.
    pub instances: Vec<String>,
    /// Has the workflow `edited` call another step than it used to.
    pub edited: bool,
    /// Gives the engine an sqlx pool.
    pub sqlx: bool,
}

impl Setup {
    pub fn holding(step: &str) -> Self {
        Self { holds: vec![step.to_owned()], ..Self::default() }
    }

    pub fn dying_at(point: &str) -> Self {
        Self { dies_at: Some(point.to_owned()), ..Self::default() }
    }

    pub fn recovery(self, recovery: Recovery) -> Self {
        Self { recovery, ..self }
    }

    pub fn url(self, url: &str) -> Self {
        Self { url: Some(url.to_owned()), ..self }
    }
}

/// What a worker is started with, in the variable `WORKER`.
#[derive(Debug, Serialize, Deserialize)]
pub struct Launch {
    /// Unique to the process. It signs its effects with it, and its connections.
    pub name: String,
    pub url: String,
    pub schema: String,
    pub log: PathBuf,
    pub setup: Setup,
}

/// A line of a worker's input.
#[derive(Debug, Serialize, Deserialize)]
pub enum Order {
    /// Starts a run, logs `started` once that is acknowledged, and then `result` with what its caller gets.
    Run {
        id: String,
        workflow: String,
        input: Value,
        queue: Option<String>,
    },
    Release(String),
    Register(String),
    /// Recovers the runs of these executors, and logs `recovered` with their ids once they have succeeded.
    Recover(Vec<String>),
}

/// In the queue `keyed`, the last two characters of the id are the key, and the last is the tenant.
pub fn queued(call: durable::Call<Value>, id: &str, queue: Option<&str>) -> durable::Call<Value> {
    match queue {
        Some("keyed") => call.id(id).queue("keyed").key(&id[id.len() - 2..]).tenant(&id[id.len() - 1..]),
        Some(queue) => call.id(id).queue(queue),
        None => call.id(id),
    }
}

/// A line of the effect log.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Effect {
    pub at: SystemTime,
    /// The worker's name.
    pub by: String,
    pub run: String,
    /// A step's label when its body runs, `LABEL seen` when the workflow gets its result, and so on.
    pub what: String,
    pub value: String,
}

/// Workers on one schema, with one effect log.
pub struct Fleet {
    pub site: Site,
    /// Executes nothing.
    pub client: Durable,
    program: PathBuf,
    dir: TempDir,
    log: Mutex<Log>,
}

struct Log {
    file: BufReader<File>,
    partial: String,
    effects: Vec<Effect>,
}

impl Fleet {
    /// `program` is `env!("CARGO_BIN_EXE_worker")`, which only a test can read.
    pub async fn new(program: &str, site: Site) -> Self {
        let dir = tempfile::Builder::new().prefix("durable-fleet-").tempdir().unwrap();
        File::create(dir.path().join("effects")).unwrap();
        let file = BufReader::new(File::open(dir.path().join("effects")).unwrap());
        let log = Mutex::new(Log { file, partial: String::new(), effects: Vec::new() });
        Self { client: site.client().await, site, program: program.into(), dir, log }
    }

    /// Starts a process. Orders wait until its engine has launched.
    pub fn spawn(&self, name: &str, setup: Setup) -> Worker {
        let launch = Launch {
            name: name.to_owned(),
            url: setup.url.clone().unwrap_or_else(|| self.site.url.clone()),
            schema: self.site.schema.clone(),
            log: self.dir.path().join("effects"),
            setup,
        };
        let output = self.dir.path().join(format!("{name}.log"));
        let child = Command::new(&self.program)
            .env("WORKER", serde_json::to_string(&launch).unwrap())
            .env("PGAPPNAME", name)
            .stdin(Stdio::piped())
            .stderr(File::create_new(&output).expect("a name of its own"))
            .spawn()
            .expect("the worker starts");
        Worker { name: name.to_owned(), child, output }
    }

    /// [`spawn`](Self::spawn), and waits until its engine has launched.
    pub async fn worker(&self, name: &str, setup: Setup) -> Worker {
        let worker = self.spawn(name, setup);
        self.sees(name, "launched", 1).await;
        worker
    }

    /// Looks at the effects so far, in the order of their logging.
    pub fn read<T>(&self, look: impl FnOnce(&[Effect]) -> T) -> T {
        let Log { file, partial, effects } = &mut *self.log.lock().unwrap();
        while file.read_line(partial).unwrap() > 0 && partial.ends_with('\n') {
            // SIGKILL can cut a write short, and the next one then continues its line.
            let start = partial.rfind("{\"at\":").unwrap();
            effects.push(serde_json::from_str(&partial[start..]).unwrap());
            partial.clear();
        }
        look(effects)
    }

    pub fn effects(&self, run: &str, what: &str) -> Vec<Effect> {
        self.read(|all| all.iter().filter(|effect| effect.run == run && effect.what == what).cloned().collect())
    }

    /// The workers that did `what` for `run`, once for each time.
    pub fn doers(&self, run: &str, what: &str) -> Vec<String> {
        self.effects(run, what).into_iter().map(|effect| effect.by).collect()
    }

    /// How often `what` has happened, for any run.
    pub fn total(&self, what: &str) -> usize {
        self.read(|all| all.iter().filter(|effect| effect.what == what).count())
    }

    /// Waits until `what` has happened `times` times for `run`, and returns the last of them.
    pub async fn sees(&self, run: &str, what: &str, times: usize) -> Effect {
        until(&format!("{run} has done {what:?} {times} times"), async || self.effects(run, what).len() >= times).await;
        self.effects(run, what).swap_remove(times - 1)
    }

    /// Waits for the run to exist and to succeed, and returns the outputs of its steps.
    pub async fn result(&self, id: &str) -> Vec<String> {
        until(&format!("{id} exists"), async || self.client.status(id).await.is_ok()).await;
        soon(self.client.handle::<Vec<String>>(id).result()).await.unwrap_or_else(|error| panic!("{error}"))
    }

    pub async fn recoveries(&self, id: &str) -> u32 {
        self.client.summary(id).await.unwrap().recoveries
    }
}

/// An executor process. Dropping it kills it.
pub struct Worker {
    pub name: String,
    child: Child,
    output: PathBuf,
}

impl Worker {
    /// An order to a process that has died is lost, like any request to it.
    pub fn order(&self, order: &Order) {
        let line = serde_json::to_string(order).unwrap() + "\n";
        let _ = self.child.stdin.as_ref().map(|mut input| input.write_all(line.as_bytes()));
    }

    pub fn run(&self, id: &str, workflow: &str, input: Value) {
        self.order(&Order::Run { id: id.to_owned(), workflow: workflow.to_owned(), input, queue: None });
    }

    pub fn release(&self, step: &str) {
        self.order(&Order::Release(step.to_owned()));
    }

    pub fn pid(&self) -> u32 {
        self.child.id()
    }

    fn signal(&self, signal: Signal) {
        kill(Pid::from_raw(self.pid() as i32), signal).unwrap();
    }

    /// Sends SIGKILL, and waits until the process is gone.
    pub fn kill(&mut self) {
        self.child.kill().unwrap();
        self.child.wait().unwrap();
    }

    /// Sends SIGSTOP.
    pub fn freeze(&self) {
        self.signal(Signal::SIGSTOP);
    }

    pub fn thaw(&self) {
        self.signal(Signal::SIGCONT);
    }

    /// Sends SIGTERM, on which the worker shuts its engine down.
    pub fn terminate(&self) {
        self.signal(Signal::SIGTERM);
    }

    pub fn exit_status(&mut self) -> Option<ExitStatus> {
        self.child.try_wait().unwrap()
    }

    pub async fn exited(&mut self) -> ExitStatus {
        until(&format!("{} has exited", self.name), async || self.exit_status().is_some()).await;
        self.child.wait().unwrap()
    }

    /// The most memory that it has had, where the system tells.
    pub fn peak_memory(&self) -> Option<String> {
        let status = std::fs::read_to_string(format!("/proc/{}/status", self.pid())).ok()?;
        Some(status.lines().find_map(|line| line.strip_prefix("VmHWM:"))?.trim().to_owned())
    }

    /// What the engine has logged.
    pub fn output(&self) -> String {
        std::fs::read_to_string(&self.output).unwrap_or_default()
    }
}

impl Drop for Worker {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
        if std::thread::panicking() {
            let output = self.output();
            let lines: Vec<&str> = output.lines().collect();
            eprintln!("--- {}\n{}", self.name, lines[lines.len().saturating_sub(20)..].join("\n"));
        }
    }
}
