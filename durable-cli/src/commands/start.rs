//! `durable start`, and the waiting that it shares with `rerun`.

use std::time::Duration;

use clap::Args;
use durable::__private::{calls_from_json, parse_label};
use durable::{Call, Durable, Handle, Status};
use serde_json::{Value, json};

use super::describe;
use crate::args::Database;
use crate::error::{Error, Exit, Result};
use crate::filter::Maybe;
use crate::input;
use crate::output::{Output, progress};
use crate::text::{DIM, NOTABLE, plain, styled};
use crate::time::parse_duration;

#[derive(Args)]
pub struct Start {
    /// The workflow's full name: name, Class::name or Class/instance::name
    workflow: String,
    /// A JSON object of arguments by name, @FILE or -
    #[arg(default_value = "{}")]
    input: String,
    /// The run's id; if a run of this workflow has it, no other is started
    #[arg(long)]
    id: Option<String>,
    /// Put the run in this queue
    #[arg(long)]
    queue: Option<String>,
    /// Its key in a queue that limits the runs of each key
    #[arg(long)]
    key: Option<String>,
    /// Give the run this label; repeat it for more
    #[arg(long, value_name = "NAME=VALUE", value_parser = parse_label)]
    label: Vec<(String, String)>,
    /// Start many runs, all or none. The input is then an array such as [{"id": "a", "input": {…}}]
    #[arg(long, conflicts_with_all = ["id", "deduplicate", "wait"])]
    each: bool,
    /// Count the run against this tenant's limit
    #[arg(long)]
    tenant: Option<String>,
    /// Among waiting runs, a higher priority starts first
    #[arg(long, allow_negative_numbers = true)]
    priority: Option<i32>,
    /// Keep the run enqueued for this long
    #[arg(long, value_name = "DURATION", value_parser = parse_duration)]
    delay: Option<Duration>,
    /// Time the run out this long after it begins to execute
    #[arg(long, value_name = "DURATION", value_parser = parse_duration)]
    timeout: Option<Duration>,
    /// Start no run while an unfinished one of this workflow has this key
    #[arg(long, value_name = "KEY")]
    deduplicate: Option<String>,
    /// Wait until the run ends or pauses, and print its output instead of its id
    #[arg(long)]
    wait: bool,
}

impl Start {
    pub async fn run(self, database: &Database, out: &mut Output) -> Result {
        let arguments = input::json("the input", &self.input)?;
        let engine = database.connect().await?;
        let with_options = |call: Call<Value>| {
            (call.maybe(&self.id, Call::id))
                .maybe(&self.queue, Call::queue)
                .maybe(&self.key, Call::key)
                .maybe(&self.label, |call, (name, value)| call.label(name, value))
                .maybe(&self.tenant, Call::tenant)
                .maybe(self.priority, Call::priority)
                .maybe(self.delay, Call::delay)
                .maybe(self.timeout, Call::timeout)
                .maybe(&self.deduplicate, Call::deduplicate)
        };
        if self.each {
            let calls = calls_from_json(&engine, &self.workflow, arguments)?;
            let handles = engine.start_all(calls.into_iter().map(with_options)).await?;
            let ids: Vec<&str> = handles.iter().map(Handle::id).collect();
            return out.either(&json!({"ids": ids}), || ids.iter().map(plain));
        }
        let call = with_options(engine.call(&self.workflow, &arguments));
        started(&engine, call.start().await?.id(), self.wait.then_some(&[Status::Success]), out).await
    }
}

/// Prints the run's id; or waits for it, prints its output, and fails unless its status is among those `wanted`.
pub async fn started(engine: &Durable, id: &str, wanted: Option<&[Status]>, out: &mut Output) -> Result {
    let run = engine.summary(id).await?;
    if let Some(why) = run.stranded {
        out.note(styled(NOTABLE, format!("warning: {why}, so the run waits for one")))?;
    }
    let Some(wanted) = wanted else { return out.either(&run, || [plain(id)]) };
    out.note(styled(DIM, format!("waiting for {id}; it goes on if this is interrupted")))?;
    let waiting = progress("waiting");
    engine.handle::<()>(id).settled().await?;
    let history = engine.history(id).await?;
    drop(waiting);

    let (run, output) = (&history.run, history.output.as_ref());
    out.either(&json!({"run": run, "output": output}), || output.filter(|_| run.status == Status::Success).map(plain))?;
    let remark = describe::remark(run).map(|remark| format!(": {remark}")).unwrap_or_default();
    let ending = format!("workflow {id:?} is {}{remark}", run.status);
    match run.status {
        status if !wanted.contains(&status) => Err(Error::new(Exit::Unsuccessful, ending)),
        Status::Success => Ok(()),
        _ => {
            out.note(plain(ending))?;
            run.waiting.iter().try_for_each(|next| out.note(plain(format!("it waits for {}", describe::waiting(next)))))
        }
    }
}
