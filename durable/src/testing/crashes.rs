//! Crashing a workflow after each of its checkpoints in turn.

use std::fmt::{self, Debug};

use super::TestEngine;
use crate::engine::harness::Fuse;
use crate::model::RunError;
use crate::replay::State;
use crate::workflow::Call;

/// What a crash check that passed has seen.
#[derive(Debug)]
#[non_exhaustive]
pub struct CrashReport<T> {
    /// The outcome without a crash, which every other was equal to.
    pub outcome: T,
    /// How many checkpoints there were to crash after.
    pub crashes: usize,
}

/// Why a crash check failed. It names the checkpoint, and gives both outcomes or the divergence.
#[derive(Clone, thiserror::Error)]
#[error("{0}")]
pub struct CrashError(String);

/// The same as `Display`, since this is what `unwrap` and a failing test print.
impl Debug for CrashError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

/// One go at the scenario.
struct Round<T> {
    /// Or how a run diverged.
    outcome: Result<T, String>,
    /// The checkpoint after which it crashed.
    crashed: Option<String>,
}

/// A call's result, which is equal to another if the value is, or else the status and the error's text.
struct Ending<T, E>(Result<T, RunError<E>>);

impl TestEngine {
    /// Runs the workflow once undisturbed, and then once for each of its checkpoints and its children's, with a crash
    /// and a recovery right after that checkpoint. Fails if a replay diverges or if an outcome differs.
    ///
    /// Before each round **every run of this engine is deleted**, and `call` is asked for a new call; one without an id
    /// gets the same id each time. Steps run in every round, so [pin](Self::pin) those whose output varies. If the
    /// outcome holds a time or a random value, or the run needs messages, use
    /// [`check_crashes_with`](Self::check_crashes_with).
    pub async fn check_crashes<T: PartialEq + Debug, E>(
        &self,
        mut call: impl FnMut() -> Call<T, E>,
    ) -> Result<CrashReport<Result<T, RunError<E>>>, CrashError> {
        let scenario = async || Ending(with_an_id(call()).on(self).await);
        match self.check_crashes_with(scenario).await? {
            CrashReport { outcome: Ending(Err(RunError::Engine(error))), .. } => {
                Err(CrashError(format!("the call gave no outcome to compare: {error}")))
            }
            CrashReport { outcome, crashes } => Ok(CrashReport { outcome: outcome.0, crashes }),
        }
    }

    /// Like [`check_crashes`](Self::check_crashes), for a `scenario` that starts runs, talks to them, and returns
    /// whatever must be the same each time. The checkpoints of all its runs count.
    pub async fn check_crashes_with<T: PartialEq + Debug>(
        &self,
        mut scenario: impl AsyncFnMut() -> T,
    ) -> Result<CrashReport<T>, CrashError> {
        if !self.engine.core.settings.recovery.enabled {
            return Err(CrashError("this engine's recovery is switched off, so no crashed run would go on".into()));
        }
        let outcome = self.round(Fuse::Off, &mut scenario).await?.outcome.map_err(diverged_by_itself)?;
        let mut crashes = 0;
        loop {
            let round = self.round(Fuse::Burning(crashes + 1), &mut scenario).await?;
            let Some(checkpoint) = round.crashed else {
                return require_repeatable(&outcome, round.outcome).map(|()| CrashReport { outcome, crashes });
            };
            crashes += 1;
            let when = format!("after a crash at checkpoint {crashes} ({checkpoint})");
            match round.outcome {
                Ok(other) if other == outcome => {}
                Ok(other) => {
                    require_repeatable(&outcome, self.round(Fuse::Off, &mut scenario).await?.outcome)?;
                    return Err(CrashError(format!(
                        "{when} the outcome is {other:?}, but without one it is {outcome:?}"
                    )));
                }
                Err(what) => return Err(CrashError(format!("{when} the replay diverged: the run {what}; {ADVICE}"))),
            }
        }
    }

    async fn round<T>(&self, fuse: Fuse, scenario: &mut impl AsyncFnMut() -> T) -> Result<Round<T>, CrashError> {
        self.engine
            .core
            .clear()
            .await
            .map_err(|error| CrashError(format!("cannot delete the earlier runs: {error}")))?;
        self.harness.divergence.send_replace(None);
        *self.harness.fuse.lock() = fuse;
        // A run that diverges is paused, and whoever awaits it would wait for ever.
        let mut divergence = self.harness.divergence.subscribe();
        let outcome = tokio::select! {
            biased;
            Ok(what) = divergence.wait_for(Option::is_some) => Err(what.clone().unwrap_or_default()),
            outcome = scenario() => Ok(outcome),
        };
        let Fuse::Blown(workflow, entry) = std::mem::take(&mut *self.harness.fuse.lock()) else {
            return Ok(Round { outcome, crashed: None });
        };
        let part = match entry.outcome.state {
            State::Ok | State::Err => "the result",
            State::Begun => "the start",
            State::FailedAttempt => "a failed attempt",
        };
        Ok(Round { outcome, crashed: Some(format!("{part} of {:?} in {workflow:?}", entry.name)) })
    }
}

fn with_an_id<T, E>(call: Call<T, E>) -> Call<T, E> {
    call.with(|request| request.id = request.id.take().or_else(|| Some("crash-check".into())))
}

const ADVICE: &str = "move whatever its body reads from outside into a step";

fn diverged_by_itself(what: String) -> CrashError {
    CrashError(format!("even without a crash a replay diverged: the run {what}; {ADVICE}"))
}

fn require_repeatable<T: PartialEq + Debug>(first: &T, second: Result<T, String>) -> Result<(), CrashError> {
    let second = second.map_err(diverged_by_itself)?;
    if second == *first {
        return Ok(());
    }
    Err(CrashError(format!(
        "even without a crash the outcome is {first:?} once and {second:?} another time; pin the steps that vary, or \
         compare only what should not with check_crashes_with"
    )))
}

impl<T, E> Ending<T, E> {
    fn comparable(&self) -> Result<&T, String> {
        self.0.as_ref().map_err(|error| match error.failure() {
            Some(failure) => format!("{}: {:#}", failure.status, failure.error),
            None => error.to_string(),
        })
    }
}

impl<T: PartialEq, E> PartialEq for Ending<T, E> {
    fn eq(&self, other: &Self) -> bool {
        self.comparable() == other.comparable()
    }
}

impl<T: Debug, E> Debug for Ending<T, E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.comparable().fmt(f)
    }
}
