use std::sync::Arc;

use durable::{Configured, ErrorKind, Failure, Result, Status, step};
use serde::{Deserialize, Serialize};
use support::{act, probe, soon};

use crate::{names, recovered, run, site};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct Mailer {
    region: String,
}

impl Configured for Mailer {
    fn config_name(&self) -> &str {
        &self.region
    }
}

#[durable::workflows]
impl Mailer {
    fn new(region: &str) -> Self {
        Self { region: region.into() }
    }

    #[workflow]
    async fn campaign(&self, list: String) -> Result<String> {
        let sent = self.deliver(&list).await;
        act("end").await?;
        Ok(sent)
    }

    #[workflow]
    async fn countdown(&self, from: u8) -> Result<u8> {
        Ok(if from == 0 { 0 } else { 1 + self.countdown(from - 1).await? })
    }

    #[workflow(on_error = Self::alert)]
    async fn first(mailers: Vec<Self>) -> Result<Self> {
        Ok(Self::new(&mailers.first().ok_or_else(|| durable::Error::msg("none"))?.region))
    }

    #[workflow]
    async fn alert(failure: Failure) -> Result<()> {
        probe().hit(failure.workflow);
        Ok(())
    }

    #[cfg(any())]
    #[workflow]
    async fn compiled_out(absent: Absent) -> Result<()> {}

    #[step]
    async fn deliver(&self, to: &str) -> String {
        probe().hit("deliver");
        format!("{to} from {}", self.region)
    }
}

struct Courier;

#[durable::workflows(name = "Post")]
impl Courier {
    #[durable::workflow]
    async fn first() -> Result<()> {
        Ok(())
    }
}

#[tokio::test]
async fn a_run_recovers_on_the_instance_that_it_was_called_on() {
    for region in ["eu", "us"] {
        let mailer = durable::register(Mailer::new(region)).unwrap();
        let (sent, history) = recovered(|| mailer.campaign("news".into())).await;
        assert_eq!(sent, format!("news from {region}"));
        assert_eq!(history.run.workflow, format!("Mailer/{region}::campaign"));
        assert_eq!(names(&history), ["deliver", "act"]);
    }
}

#[tokio::test]
async fn a_method_that_calls_itself_starts_a_child_on_the_same_instance() {
    let (value, history) = run(durable::register(Mailer::new("loop")).unwrap().countdown(2)).await;
    assert_eq!((value, &*history.children[0].workflow), (2, "Mailer/loop::countdown"));
}

#[tokio::test]
async fn a_function_without_self_belongs_to_its_class() {
    let (first, history) = run(Mailer::first(vec![Mailer::new("a")])).await;
    assert_eq!((first, &*history.run.workflow), (Mailer::new("a"), "Mailer::first"));
    assert_eq!(run(Courier::first()).await.1.run.workflow, "Post::first");
}

#[tokio::test]
async fn self_works_in_options() {
    let site = site().await;
    let engine = site.engine().await;
    soon(Mailer::first(Vec::new()).on(&engine)).await.unwrap_err();
    site.probe.sees("Mailer::first", 1).await;
}

#[tokio::test]
async fn a_name_belongs_to_one_instance() {
    let engine = site().await.engine().await;
    let mailer = durable::register(Mailer::new("one")).unwrap();
    assert!(Arc::ptr_eq(&durable::register(mailer.clone()).unwrap(), &mailer));

    let error = durable::register(Mailer::new("one")).unwrap_err();
    assert!(error.kind() == ErrorKind::Conflict && error.to_string().contains("Mailer/one"), "{error}");
    for region in ["one", "never registered"] {
        let error = Mailer::new(region).countdown(0).on(&engine).await.unwrap_err();
        assert!(error.to_string().contains("durable::register"), "{error}");
    }
}

#[tokio::test]
async fn a_stored_run_waits_for_an_instance_that_is_registered_after_launch() {
    let site = site().await;
    let early = durable::register(Mailer::new("early")).unwrap();
    early.campaign("news".into()).id("run").on(&site.client().await).start().await.unwrap();
    let rename = "update runs set workflow = 'Mailer/late::campaign'";
    assert_eq!(site.sql().await.execute(rename, &[]).await.unwrap(), 1);

    let engine = site.engine().await;
    soon(early.countdown(0).on(&engine)).await.unwrap();
    assert_eq!(engine.status("run").await.unwrap(), Status::Enqueued);

    durable::register(Mailer::new("late")).unwrap();
    assert_eq!(soon(engine.handle::<String>("run").result()).await.unwrap(), "news from late");
    assert!(crate::spans::logged("Mailer/late").iter().any(|line| line.contains("registered after launch")));
}
