//! What is outside the engine: the effect log, the gates at which steps are held, and sudden death.

use std::fs::File;
use std::io::Write;
use std::sync::{Arc, OnceLock};
use std::time::SystemTime;

use durable::{Durable, Failure, Observer, RunEvent, Status};
use nix::sys::signal::{Signal, raise};
use support::worker::{Effect, Launch};
use tokio::sync::watch;

pub struct World {
    pub launch: Launch,
    pub engine: OnceLock<Durable>,
    log: File,
    holds: watch::Sender<Vec<String>>,
}

pub fn world() -> Arc<World> {
    Arc::clone(&durable::state::<Arc<World>>())
}

impl World {
    pub fn new(launch: Launch) -> std::io::Result<Self> {
        let log = File::options().append(true).open(&launch.log)?;
        Ok(Self { holds: watch::Sender::new(launch.setup.holds.clone()), engine: OnceLock::new(), log, launch })
    }

    /// One unbuffered append, so that the lines of all processes are in order and outlive SIGKILL.
    pub fn log(&self, run: &str, what: &str, value: &str) {
        let by = self.launch.name.clone();
        let effect = Effect { at: SystemTime::now(), by, run: run.into(), what: what.into(), value: value.into() };
        let line = serde_json::to_string(&effect).expect("plain data") + "\n";
        (&self.log).write_all(line.as_bytes()).expect("the log takes it");
    }

    /// Logs an effect of the calling run, between the points `before WHAT` and `after WHAT`.
    pub fn effect(&self, what: &str, value: &str) {
        self.point("before ", what);
        self.log(durable::context().workflow_id(), what, value);
        self.point("after ", what);
    }

    fn point(&self, side: &str, what: &str) {
        if self.launch.setup.dies_at.as_ref().and_then(|point| point.strip_prefix(side)) == Some(what) {
            raise(Signal::SIGKILL).expect("a signal");
        }
    }

    /// Waits for as long as the test holds `step`, and logs `STEP dropped` if the engine drops it meanwhile.
    pub async fn gate(&self, step: &str) {
        let mut held = Held { world: self, run: durable::context().workflow_id().to_owned(), step: Some(step) };
        let _ = self.holds.subscribe().wait_for(|holds| holds.iter().all(|held| held != step)).await;
        held.step = None;
    }

    pub fn release(&self, step: &str) {
        self.holds.send_modify(|holds| holds.retain(|held| held != step));
    }
}

struct Held<'a> {
    world: &'a World,
    run: String,
    step: Option<&'a str>,
}

impl Drop for Held<'_> {
    fn drop(&mut self) {
        self.step.inspect(|step| self.world.log(&self.run, &format!("{step} dropped"), ""));
    }
}

/// Adds the point `ended RUN`, which comes after the run's last commit and before anyone is told of it.
pub struct Endings(pub Arc<World>);

impl Observer for Endings {
    fn after_run(&self, run: &RunEvent<'_>, _: Status, _: Option<&Failure>) {
        self.0.point("ended ", run.id);
    }
}
