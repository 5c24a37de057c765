//! The workflows to start, and what each must return.

use std::time::Duration;

use durable::{Call, Durable};
use fastrand::Rng;
use serde_json::{Value, json};
use support::worker::{Fleet, Order};

use crate::faults::WORKERS;

pub const ACCOUNTS: i32 = 50;

#[derive(Clone)]
pub struct Job {
    pub id: String,
    /// The process that is asked to start it.
    pub worker: usize,
    workflow: &'static str,
    input: Value,
    queue: Option<&'static str>,
    /// The steps whose outputs make up its result, as (run, label).
    pub steps: Vec<(String, char)>,
    /// From, to and cents.
    pub transfer: Option<(i32, i32, i32)>,
    /// It is cancelled so long after its start, and later retried.
    pub cancelled_after: Option<Duration>,
}

/// Among the `workflows`, one for every eight `faults` blocks its thread or kills its process.
pub fn plan(random: &mut Rng, workflows: usize, faults: usize) -> Vec<Job> {
    let mut jobs: Vec<Job> = (0..workflows).map(|number| Job::draw(random, format!("w{number}"))).collect();
    for number in 0..faults.div_ceil(8) {
        let place = random.usize(..workflows);
        let Job { id, worker, .. } = jobs[place].clone();
        let (workflow, input, steps) = match number % 3 {
            0 => ("poison", json!({"after": 100}), Vec::new()),
            _ => ("blocker", json!({"millis": 2200}), vec![(id.clone(), 'h'), (id.clone(), 'a')]),
        };
        jobs[place] = Job { id, worker, workflow, input, queue: None, steps, transfer: None, cancelled_after: None };
    }
    jobs
}

pub async fn open_bank(fleet: &Fleet) {
    let tables = format!(
        "create table accounts (id integer primary key, balance integer not null);
         create table ledger (run text not null, output text not null);
         insert into accounts select id, 0 from generate_series(0, {ACCOUNTS} - 1) id"
    );
    fleet.site.sql().await.batch_execute(&tables).await.unwrap();
}

impl Job {
    fn draw(random: &mut Rng, id: String) -> Self {
        let millis = random.u64(0..250);
        let of = |suffix: &str, labels: &str| -> Vec<_> {
            labels.chars().map(|label| (format!("{id}{suffix}"), label)).collect()
        };
        let (mut queue, mut transfer) = (None, None);
        let (workflow, input, steps) = match random.u8(0..10) {
            0 => ("chain", json!({"labels": "abcde", "millis": millis}), of("", "abcde")),
            1 => ("forks", json!({"millis": millis}), of("", "abcde")),
            2 => {
                let steps = [of("", "a"), of(".left", "xy"), of(".right", "xy"), of("", "b")];
                ("parent", json!({"millis": millis}), steps.concat())
            }
            // Some naps are spent in memory, and some suspended.
            3 => ("sleeper", json!({"millis": millis, "nap": random.u64(0..700)}), of("", "ab")),
            4 => ("talker", json!({"millis": millis}), of("", "abc")),
            5 => {
                queue = Some("wide");
                ("chain", json!({"labels": "abc", "millis": millis}), of("", "abc"))
            }
            6 => ("haggler", json!({"millis": millis}), [of(".desk", "x"), of("", "a")].concat()),
            7 => {
                queue = Some("keyed");
                ("rationed", json!({"millis": millis}), of("", "ab"))
            }
            _ => {
                let (from, to, cents) = (random.i32(0..ACCOUNTS), random.i32(0..ACCOUNTS), random.i32(1..1000));
                transfer = Some((from, to, cents));
                let input =
                    json!({"from": from, "to": to, "cents": cents, "millis": millis, "on_sqlx": cents % 2 == 0});
                ("transfer", input, of("", "ta"))
            }
        };
        let cancelled_after = (random.u8(0..12) == 0).then(|| Duration::from_millis(random.u64(0..500)));
        Self { id, worker: random.usize(0..WORKERS), workflow, input, queue, steps, transfer, cancelled_after }
    }

    pub fn is_poison(&self) -> bool {
        self.workflow == "poison"
    }

    /// The call that starts it.
    pub fn call(&self, client: &Durable) -> Call<Value> {
        support::worker::queued(client.call(self.workflow, &self.input), &self.id, self.queue)
    }

    /// Cancels it and retries it, if it is that sort. An outage may swallow either.
    pub async fn meddle(self, client: Durable) {
        let Some(wait) = self.cancelled_after else { return };
        tokio::time::sleep(wait).await;
        if client.cancel(&self.id).await.is_ok() {
            // Sooner, its former owner could still be about to start a step.
            tokio::time::sleep(Duration::from_millis(1500)).await;
            let _ = client.retry(&self.id).await;
        }
    }

    pub fn order(&self) -> Order {
        let (id, workflow, input) = (self.id.clone(), self.workflow.to_owned(), self.input.clone());
        Order::Run { id, workflow, input, queue: self.queue.map(str::to_owned) }
    }
}
