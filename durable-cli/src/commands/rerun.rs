//! `durable rerun`

use clap::Args;
use durable::Status;

use super::plan;
use super::start::started;
use crate::args::Database;
use crate::error::Result;
use crate::filter::Maybe;
use crate::input;
use crate::output::Output;
use crate::text::{DIM, styled};

#[derive(Args)]
#[command(after_help = plan::STEP_HELP)]
pub struct Rerun {
    /// The id of the old run, which is left as it is
    #[arg(value_name = "ID")]
    source: String,
    /// The new run's id
    #[arg(long)]
    id: Option<String>,
    /// Run this step again, and all that is downstream of it
    #[arg(long, value_name = "STEP")]
    dirty: Vec<String>,
    /// Take the JSON, @FILE or - as this step's output; what is downstream runs again
    #[arg(long, value_name = "STEP=JSON", value_parser = plan::parse_pin)]
    pin: Vec<(String, String)>,
    /// Disable this step, which returns ()
    #[arg(long, value_name = "STEP")]
    skip: Vec<String>,
    /// New arguments: a JSON object, @FILE or -
    #[arg(long, value_name = "JSON")]
    input: Option<String>,
    /// Pause once this step has run
    #[arg(long, value_name = "STEP", conflicts_with = "stop_before")]
    stop_after: Option<String>,
    /// Pause before this step, and show the input that it would get
    #[arg(long, value_name = "STEP")]
    stop_before: Option<String>,
    /// Only print what would be reused, what would run again, and why
    #[arg(long, conflicts_with = "wait")]
    plan: bool,
    /// Wait until the new run ends or pauses, and print its output instead of its id
    #[arg(long)]
    wait: bool,
}

impl Rerun {
    pub async fn run(self, database: &Database, out: &mut Output) -> Result {
        let arguments = self.input.map(|argument| input::json("the input", &argument)).transpose()?;
        let pins = plan::read_pins(&self.pin)?;
        let stops = self.stop_after.is_some() || self.stop_before.is_some();
        let engine = database.connect().await?;
        let rerun = (engine.rerun(&self.source))
            .maybe(self.id, durable::Rerun::id)
            .maybe(self.dirty, durable::Rerun::dirty)
            .maybe(pins, |rerun, (step, value)| rerun.pin(step, &value))
            .maybe(self.skip, durable::Rerun::skip)
            .maybe(&arguments, durable::Rerun::input_json)
            .maybe(self.stop_after, durable::Rerun::stop_after)
            .maybe(self.stop_before, durable::Rerun::stop_before);
        if !self.plan {
            let wanted: &[Status] = if stops { &[Status::Success, Status::Paused] } else { &[Status::Success] };
            return started(&engine, rerun.start().await?.id(), self.wait.then_some(wanted), out).await;
        }
        let plan = rerun.plan().await?;
        out.either(&plan, || plan::lines(&plan))?;
        out.note(styled(
            DIM,
            "a step shown as reused still runs if the code gives it another version or recorded input",
        ))
    }
}
