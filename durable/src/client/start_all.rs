//! Starting many runs at once.

use crate::engine::{Durable, check_new_run, check_same_workflow};
use crate::error::EngineError;
use crate::model::time::after;
use crate::store::Backoff;
use crate::store::starts::{self, NewRun};
use crate::workflow::{Call, Handle, Link};

const TRIES: u32 = 10;

impl Durable {
    /// Enqueues a run for each call, in their order and in one transaction, and returns their handles. As with
    /// [`start`](Call::start), a call whose id or deduplication key is taken attaches to that run.
    ///
    /// In a workflow's body the calls are children, and are started one by one.
    ///
    /// ```no_run
    /// # #[durable::workflow] async fn remind(user: u64) -> durable::Result<()> { Ok(()) }
    /// # async fn example(engine: durable::Durable) -> durable::Result<()> {
    /// let handles = engine.start_all((1..=10_000).map(|user| remind(user).id(format!("remind-{user}")))).await?;
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// Those of [`start`](Call::start), for the first call that has one; none is started then.
    /// [`Database`](crate::ErrorKind::Database) if the database cannot be reached, after which
    /// [`EngineError::may_have_taken_effect`] says whether all may have been.
    ///
    /// # Cancel safety
    ///
    /// If it is dropped, all have been started or none. Give them ids to repeat it safely.
    pub fn start_all<T, E>(
        &self,
        calls: impl IntoIterator<Item = Call<T, E>>,
    ) -> impl Future<Output = Result<Vec<Handle<T, E>>, EngineError>> + Send {
        self.start_each(calls.into_iter().collect())
    }

    async fn start_each<T, E>(&self, calls: Vec<Call<T, E>>) -> Result<Vec<Handle<T, E>>, EngineError> {
        if calls.iter().any(Call::is_a_child) {
            let mut handles = Vec::with_capacity(calls.len());
            for call in calls {
                handles.push(call.start().await?);
            }
            return Ok(handles);
        }
        let calls =
            calls.into_iter().zip(1..).map(|(call, nth)| call.into_run_on(self).map_err(|error| of_call(nth, &error)));
        let (runs, decoders): (Vec<_>, Vec<_>) = calls.collect::<Result<_, _>>()?;
        let found = self.enqueue_all(&runs).await?.into_iter().zip(decoders);
        Ok(found
            .map(|(run, decoders)| Handle::new(Some(self.core.clone()), run.id, Link::Key(run.key), decoders))
            .collect())
    }

    async fn enqueue_all(&self, runs: &[NewRun]) -> Result<Vec<starts::Enqueued>, EngineError> {
        let core = &self.core;
        runs.iter()
            .zip(1..)
            .try_for_each(|(run, nth)| check_new_run(&core.settings, run).map_err(|error| of_call(nth, &error)))?;
        if core.has_stopped() {
            return Err(EngineError::shut_down());
        }
        let mut backoff = Backoff::default();
        let (transaction, found) = loop {
            let transaction = core.db.begin().await?;
            match starts::enqueue_all(&transaction, &core.settings.identity, runs).await {
                Ok(found) => break (transaction, found),
                // Another caller is starting some of the same ids.
                Err(error) if (error.is_conflict() || error.is_lock_timeout()) && backoff.tries() < TRIES => {}
                Err(error) => return Err(EngineError::from(error).uncertain_if(false)),
            }
            drop(transaction);
            backoff.pause().await;
        };
        runs.iter().zip(&found).try_for_each(|(run, found)| check_same_workflow(run, &found.workflow))?;
        transaction.commit().await?;
        let soonest = runs.iter().filter_map(|run| run.options.delay).min();
        soonest.inspect(|&delay| core.announce_timer(after(core.settings.clock.now(), delay)));
        core.announce_work();
        Ok(found)
    }
}

fn of_call(nth: usize, error: &EngineError) -> EngineError {
    EngineError::new(error.kind(), format!("call number {nth}: {error}"))
}
