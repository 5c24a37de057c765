//! One run, `"r"`, and a ledger of what its steps did and under which keys.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use durable::{Durable, Error, Status, Waiting, context, step};
use serde::{Deserialize, Serialize};
use support::{Site, probe};

pub const ABC: [&str; 3] = ["a", "b", "c"];
pub const HOUR: Duration = Duration::from_secs(3600);

/// Starts `call` as the run `"r"`.
macro_rules! begin {
    ($case:expr, $call:expr) => {
        $call.id("r").on(&$case.engine).start().await.unwrap()
    };
}

/// A case whose run has ended as `ERROR` while `failing` were down. They work again.
macro_rules! failed {
    ($call:expr, $failing:expr) => {{
        let case = $crate::kit::Case::failing(&$failing).await;
        begin!(case, $call);
        case.is(durable::Status::Error).await;
        case.heal();
        case
    }};
}

/// Does `label` to the outside world, unless the test holds it or has it fail.
pub async fn effect(label: &str) -> durable::Result<String> {
    let probe = probe();
    probe.hit(format!("key {label}={}", context().idempotency_key()));
    probe.pass(label).await;
    if probe.is_set(&format!("fail {label}")) {
        return Err(Error::msg("the service is unavailable"));
    }
    probe.hit(format!("did {label}"));
    Ok(label.to_owned())
}

macro_rules! steps {
    ($($name:ident)*) => {$(
        #[step]
        pub async fn $name(who: &str) -> durable::Result<String> {
            effect(&format!("{} {who}", stringify!($name))).await
        }
    )*};
}
steps!(reserve pay cheque ship mail refund);

#[step]
pub async fn transfer(who: &str, _reference: String) -> durable::Result<String> {
    effect(&format!("pay {who}")).await
}

#[derive(Clone, Debug, Serialize, Deserialize, thiserror::Error)]
pub enum Trouble {
    #[error("declined")]
    Declined,
    #[error("not shipped")]
    NotShipped,
    #[error("unpaid: {0:?}")]
    Unpaid(Vec<String>),
}

pub async fn quickly<F: IntoFuture>(future: F) -> Option<F::Output> {
    tokio::time::timeout(support::PATIENCE, future).await.ok()
}

pub struct Case {
    pub site: Site,
    pub engine: Durable,
}

impl Case {
    pub async fn failing(labels: &[&str]) -> Self {
        let site = Site::new().await;
        let case = Self { engine: site.engine().await, site };
        labels.iter().for_each(|label| case.fail(label));
        case
    }

    pub fn fail(&self, label: &str) {
        self.site.probe.set(format!("fail {label}"));
    }

    /// Whatever has been tried works from now on.
    pub fn heal(&self) {
        self.site.probe.effects().iter().for_each(|label| self.site.probe.clear(&format!("fail {label}")));
        self.site.probe.hit("|");
    }

    pub async fn sees(&self, label: &str, times: usize) {
        let seen = quickly(self.site.probe.sees(label, times)).await;
        assert!(seen.is_some(), "no {label}\n{}", self.story("r").await);
    }

    pub async fn settled(&self, id: &str) -> Status {
        quickly(self.engine.handle::<()>(id).settled()).await;
        self.engine.status(id).await.unwrap()
    }

    pub async fn is(&self, status: Status) {
        assert!(self.settled("r").await == status, "wanted {status}\n{}", self.story("r").await);
    }

    pub async fn suspends(&self) {
        let reached = quickly(async {
            loop {
                let status = self.engine.status("r").await.unwrap();
                if status.is_finished() || matches!(status, Status::Paused | Status::Suspended) {
                    return status;
                }
                tokio::time::sleep(Duration::from_millis(20)).await;
            }
        });
        assert!(reached.await == Some(Status::Suspended), "wanted a wait\n{}", self.story("r").await);
    }

    pub async fn retry(&self) -> Status {
        self.site.probe.hit(format!("plan {}", self.engine.retry("r").plan().await.unwrap()));
        self.engine.retry("r").await.unwrap();
        self.settled("r").await
    }

    /// The call that the run asks about.
    pub async fn question(&self) -> Option<String> {
        self.settled("r").await;
        let summary = self.engine.summary("r").await.unwrap();
        let [Waiting::Decision { step, .. }] = &summary.waiting[..] else { return None };
        self.site.probe.hit(format!("asked: {:?}", summary.pause_reason));
        Some(step.clone())
    }

    pub async fn warns_of(&self, what: &str) {
        let warnings = self.engine.history("r").await.unwrap().warnings;
        assert!(warnings.iter().any(|warning| warning.message.contains(what)), "{}", self.story("r").await);
    }

    pub fn logged(&self, prefix: &str) -> Vec<String> {
        self.site.probe.effects().iter().filter_map(|line| line.strip_prefix(prefix)).map(str::to_owned).collect()
    }

    pub async fn story(&self, id: &str) -> String {
        let (summary, history) = (self.engine.summary(id).await.unwrap(), self.engine.history(id).await.unwrap());
        let mut trace = self.site.probe.effects();
        trace.retain(|line| !line.starts_with("key ") && !line.starts_with("plan "));
        format!(
            "status: {}\npause: {:?}\nfailure: {:?}\nwarnings: {:?}\ntrace: {}\nplans: {}",
            summary.status,
            summary.pause_reason,
            summary.failure.map(|failure| failure.to_string()),
            history.warnings.iter().map(|warning| &warning.message).collect::<Vec<_>>(),
            trace.join(", "),
            self.logged("plan ").join("\n"),
        )
    }

    /// What is wrong with the effects that begin like one of `wanted`, and with any key.
    pub fn faults(&self, wanted: &[&str]) -> Vec<String> {
        let (did, mut faults) = (self.logged("did "), Vec::new());
        let verb = |label: &str| label.split(' ').next().unwrap().to_owned();
        let times = |label: &str| wanted.iter().filter(|one| **one == label).count();
        let watched = did.iter().map(String::as_str).filter(|label| wanted.iter().any(|one| verb(one) == verb(label)));
        for label in watched.chain(wanted.iter().copied()).collect::<BTreeSet<_>>() {
            let found = did.iter().filter(|one| *one == label).count();
            if found != times(label) {
                faults.push(format!("{label}: {found} times, not {}", times(label)));
            }
        }
        let (mut keys, mut labels) = (BTreeMap::<_, BTreeSet<_>>::new(), BTreeMap::<_, BTreeSet<_>>::new());
        let lines = self.logged("key ");
        for (label, key) in lines.iter().map(|line| line.split_once('=').unwrap()) {
            keys.entry(label).or_default().insert(key);
            labels.entry(key).or_default().insert(label);
        }
        for (label, keys) in keys.iter().filter(|(label, keys)| times(label) > 0 && keys.len() != times(label)) {
            faults.push(format!("{label}: {} keys", keys.len()));
        }
        faults.extend(labels.values().filter(|all| all.len() > 1).map(|all| format!("one key for {all:?}")));
        faults
    }

    /// The run succeeds, having done just `wanted`.
    pub async fn succeeds(&self, wanted: &[&str]) {
        let (status, faults) = (self.settled("r").await, self.faults(wanted));
        assert!(status == Status::Success && faults.is_empty(), "{faults:?}\n{}", self.story("r").await);
    }

    /// The outside world has seen just `wanted`, whatever became of the run.
    pub async fn did(&self, wanted: &[&str]) {
        self.settled("r").await;
        let faults = self.faults(wanted);
        assert!(faults.is_empty(), "{faults:?}\n{}", self.story("r").await);
    }
}

pub const PAID: [&str; 3] = ["pay a", "pay b", "pay c"];

/// The first error, or else all the values.
pub fn all<T>(results: Vec<durable::Result<T>>) -> durable::Result<Vec<T>> {
    results.into_iter().collect()
}

pub async fn serve(who: &str) -> durable::Result<String> {
    reserve(who).await?;
    pay(who).await
}

#[durable::workflow]
pub async fn payroll() -> durable::Result<Vec<String>> {
    let mut results = Vec::new();
    for who in ABC {
        results.push(serve(who).await);
    }
    all(results)
}
