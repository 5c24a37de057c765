//! The workflows to start, and what each must return.

use durable::Durable;
use fastrand::Rng;
use serde_json::{Value, json};
use support::worker::{Fleet, Order};

use crate::faults::WORKERS;

pub const ACCOUNTS: i32 = 50;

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
}

pub fn plan(random: &mut Rng, workflows: usize) -> Vec<Job> {
    (0..workflows).map(|number| Job::draw(random, format!("w{number}"))).collect()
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
        let (workflow, input, steps) = match random.u8(0..8) {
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
            _ => {
                let (from, to, cents) = (random.i32(0..ACCOUNTS), random.i32(0..ACCOUNTS), random.i32(1..1000));
                transfer = Some((from, to, cents));
                ("transfer", json!({"from": from, "to": to, "cents": cents, "millis": millis}), of("", "ta"))
            }
        };
        Self { id, worker: random.usize(0..WORKERS), workflow, input, queue, steps, transfer }
    }

    pub fn order(&self) -> Order {
        let (id, workflow, input) = (self.id.clone(), self.workflow.to_owned(), self.input.clone());
        Order::Run { id, workflow, input, queue: self.queue.map(str::to_owned) }
    }

    pub async fn start(&self, client: &Durable) {
        let call = client.call(self.workflow, &self.input).id(&self.id);
        self.queue.into_iter().fold(call, |call, queue| call.queue(queue)).start().await.unwrap();
    }
}
