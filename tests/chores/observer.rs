use std::time::Duration;

use durable::{Error, Failure, Observer, RunEvent, Status, StepEvent, step, workflow};
use support::{Probe, Site, act, probe, reaches, soon};

use crate::DAY;

struct Log(Probe);

impl Observer for Log {
    fn before_run(&self, run: &RunEvent<'_>) {
        self.0.hit(format!("begin {} {}", run.workflow, run.id));
    }

    fn after_run(&self, run: &RunEvent<'_>, status: Status, failure: Option<&Failure>) {
        self.0.hit(format!("end {} {status} {:?}", run.id, failure.map(|failure| failure.error.to_string())));
    }

    fn before_step(&self, step: &StepEvent<'_>) {
        self.0.hit(format!("before {} {}", step.name, step.attempt));
    }

    fn after_step(&self, step: &StepEvent<'_>, _: Duration, error: Option<&Error>) {
        self.0.hit(format!("after {} {} {:?}", step.name, step.attempt, error.map(Error::to_string)));
    }
}

#[step(max_attempts = 2, backoff = "1ms")]
pub async fn flaky() -> durable::Result<()> {
    if probe().hit("flaky") == 1 { Err(Error::msg("not yet")) } else { Ok(()) }
}

#[workflow]
pub async fn journey() -> durable::Result<String> {
    flaky().await?;
    durable::recv::<()>("go", DAY).await;
    act("last").await
}

#[tokio::test]
async fn hooks_fire_for_each_real_execution_and_never_for_replay() {
    let (site, log) = (Site::new().await, Probe::default());
    let doomed = support::Doomed::launch(site.builder().observer(Log(log.clone()))).await;
    site.probe.hold("last");
    journey().id("trip").on(&doomed).start().await.unwrap();
    reaches(&doomed, "trip", Status::Suspended).await;
    let first_stay = [
        "begin journey trip",
        "before flaky 1",
        "after flaky 1 Some(\"not yet\")",
        "before flaky 2",
        "after flaky 2 None",
    ];
    assert_eq!(log.take(), first_stay);

    doomed.send("trip", "go", &()).await.unwrap();
    site.probe.sees("last", 1).await;
    doomed.crash().await;
    assert_eq!(log.take(), ["before act 1"]);

    site.probe.set("fail last");
    site.probe.release("last");
    site.builder().observer(Log(log.clone())).launch().await.unwrap();
    let end = "end trip ERROR Some(\"last broke\")";
    log.sees(end, 1).await;
    assert_eq!(log.take(), ["before act 1", "after act 1 Some(\"last broke\")", end]);
}

struct Clumsy;

impl Observer for Clumsy {
    fn before_step(&self, _: &StepEvent<'_>) {
        panic!("a clumsy observer");
    }
}

#[tokio::test]
async fn a_panic_in_a_hook_harms_neither_the_run_nor_other_observers() {
    let (site, log) = (Site::new().await, Probe::default());
    let engine = site.builder().observer(Clumsy).observer(Log(log.clone())).launch().await.unwrap();
    let trip = journey().on(&engine).start().await.unwrap();
    engine.send(trip.id(), "go", &()).await.unwrap();
    assert_eq!(soon(trip.result()).await.unwrap(), "last");
    assert_eq!(log.count("before act 1"), 1);
}
