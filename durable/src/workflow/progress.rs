//! A step's reports of how far it has got.

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::Context;
use crate::codec;
use crate::engine::run::{Attempt, Run, Scope};
use crate::model::{Notice, WarningKind};

/// The most bytes in one report.
const MOST: usize = 64 << 10;

impl Context {
    /// Reports how far the step has got. The history shows the value, the step's next attempt or recovery reads it with
    /// [`last_progress`](Self::last_progress), and it starts the step's `stall_timeout` anew.
    ///
    /// It takes effect in memory when it is called, so a thread can drop the future. What is stored is at most a second
    /// behind, so after a crash the step may repeat that much. It is not rolled back with a step's transaction. A value
    /// over 64 KiB is ignored, with a warning. Outside a step it does nothing, and in a step that another step has called
    /// it only keeps off the `stall_timeout`.
    ///
    /// ```no_run
    /// # async fn import_row(row: u64) -> durable::Result<()> { Ok(()) }
    /// #[durable::step(max_attempts = 5, stall_timeout = "30s")]
    /// async fn import(rows: u64) -> durable::Result<()> {
    ///     let context = durable::context();
    ///     for row in context.last_progress().unwrap_or(0)..rows {
    ///         import_row(row).await?;
    ///         context.progress(&(row + 1)).await;
    ///     }
    ///     Ok(())
    /// }
    /// ```
    pub fn progress<T: Serialize + ?Sized>(&self, value: &T) -> impl Future<Output = ()> + Send + use<T> {
        if let Some(Scope { run, attempt: Some(attempt), nested, .. }) = &self.scope {
            *attempt.reported_at.lock() = Some(run.now());
            match nested.is_none().then(|| codec::encode_ref(value)) {
                None => {}
                Some(Ok(value)) if value.size() <= MOST => run.report_progress(attempt, value),
                Some(Ok(value)) => {
                    ignore(run, attempt, &format!("is {} bytes, over the limit of {MOST}", value.size()))
                }
                Some(Err(why)) => ignore(run, attempt, &format!("cannot be stored ({why})")),
            }
        }
        // A loop that awaits nothing else must let the report be written.
        tokio::task::coop::consume_budget()
    }

    /// What this call of the step last gave to [`progress`](Self::progress), in this attempt or an earlier one, also
    /// before a crash or a retry.
    ///
    /// A step that reads it is taken to go on from there, so what it had [appended](crate::append) by then stands.
    /// It is `None` outside a step, in a step that another step has called, and, with a warning, if the value is no `T`.
    pub fn last_progress<T: DeserializeOwned>(&self) -> Option<T> {
        let Scope { run, attempt: Some(attempt), nested: None, .. } = self.scope.as_ref()? else { return None };
        let value = run.last_progress(attempt)?.decode();
        let value = value.inspect_err(|why| ignore(run, attempt, &format!("does not decode ({why})"))).ok()?;
        run.keep_earlier_items(attempt);
        Some(value)
    }
}

fn ignore(run: &Run, attempt: &Attempt, why: &str) {
    let name = attempt.step.as_ref().map_or("", |step| step.name);
    run.warn(Notice::new(
        WarningKind::ProgressIgnored,
        name,
        format!("the progress of {name:?} {why}, and is ignored"),
    ));
}
