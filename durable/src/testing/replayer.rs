//! Checking recorded runs against today's code.

use std::fmt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use crate::client::History;
use crate::codec::text::decode_text;
use crate::engine::harness::audit;
use crate::engine::{Builder, Durable, Settings};
use crate::error::{EngineError, ErrorKind, panic};
use crate::model::{Filter, Status};
use crate::registry::{self, NOT_REGISTERED};
use crate::store::runs::RunFacts;

/// Replays histories against the workflows in this binary. It runs no step and writes nothing.
///
/// A history fits if the code calls all that it recorded, under the same names and in the same places, can still
/// decode the input and the results, and does not panic. The code may go on to call more.
///
/// ```no_run
/// # async fn before_a_deploy() -> durable::Result<()> {
/// use durable::testing::Replayer;
/// use durable::{Durable, Filter};
///
/// let production = Durable::builder().client_only().migrate(false).launch().await?;
/// Replayer::new().check_stored(&production, Filter::incomplete()).await?.assert_all_fit();
/// # Ok(()) }
/// ```
#[derive(Clone, Default)]
pub struct Replayer {
    settings: Arc<Settings>,
}

/// A run that today's code could not take up.
#[derive(Clone, Debug, thiserror::Error)]
#[error("workflow {id:?} {reason}")]
#[non_exhaustive]
pub struct Mismatch {
    /// The run's id.
    pub id: String,
    /// What is wrong, as the rest of a sentence about the run.
    pub reason: String,
}

/// What a check of several histories found. Printing it gives a line for each mismatch.
#[derive(Clone, Debug, Default)]
#[must_use = "the check has not failed anything yet; call `assert_all_fit`"]
#[non_exhaustive]
pub struct ReplayReport {
    /// How many histories were checked.
    pub checked: usize,
    /// Those that do not fit.
    pub mismatches: Vec<Mismatch>,
}

impl Replayer {
    /// For workflows whose bodies use no [`state`](crate::state).
    pub fn new() -> Self {
        Self::default()
    }

    /// Gives workflows the state of `builder`, which is not launched.
    pub fn with(builder: Builder) -> Self {
        Self { settings: Arc::new(builder.settings) }
    }

    /// Checks one history, its compensations included.
    pub async fn check(&self, history: &History) -> Result<(), Mismatch> {
        let run = &history.run;
        let mismatch = |reason| Mismatch { id: run.id.clone(), reason };
        // It may have ended because no code has ever had its name or taken its input.
        if run.status.is_finished() && run.status != Status::Success && history.operations.is_empty() {
            return Ok(());
        }
        let unknown = || format!("is a run of {:?}, which this binary does not have; {NOT_REGISTERED}", run.workflow);
        let resolved = registry::resolve(&run.workflow).ok_or_else(|| mismatch(unknown()))?;
        let facts = RunFacts {
            id: run.id.clone(),
            workflow: run.workflow.clone(),
            queue: run.queue.clone().unwrap_or_default(),
            tenant: run.tenant.clone().unwrap_or_default(),
            trigger: run.trigger.clone(),
            generation: run.generation as i32,
            ..RunFacts::default()
        };
        let aborted = run.stopping == Some(Status::Error)
            || run.failure.as_ref().is_some_and(|failure| failure.status == Status::Error && !failure.returned);
        panic::install_hook();
        let audit =
            audit(self.settings.clone(), &resolved, facts, history.input.clone(), super::journal::of(history), aborted);
        Box::pin(audit).await.map_err(mismatch)
    }

    /// Checks every run that `filter` matches, whatever its page size. A `client_only` engine will do.
    pub async fn check_stored(&self, engine: &Durable, filter: Filter) -> Result<ReplayReport, EngineError> {
        let (mut report, mut filter) = (ReplayReport::default(), filter.limit(Filter::MAX_LIMIT));
        loop {
            let page = engine.list(filter.clone()).await?;
            for run in page.runs {
                match engine.history(&run.id).await {
                    Ok(history) => report.add(self.check(&history).await),
                    // Pruned since it was listed.
                    Err(error) if error.kind() == ErrorKind::NotFound => {}
                    Err(error) => return Err(error),
                }
            }
            let Some(next) = page.next else { return Ok(report) };
            filter = filter.after(next);
        }
    }

    /// Checks what `durable export` wrote: a file, or the `.json` and `.jsonl` files of a folder. Finding no history is
    /// an error, so that a wrong path cannot pass.
    pub async fn check_exported(&self, path: impl AsRef<Path>) -> Result<ReplayReport, EngineError> {
        let (path, mut report) = (path.as_ref(), ReplayReport::default());
        for file in files(path).map_err(|error| unreadable(path, error))? {
            let bytes = std::fs::read(&file).map_err(|error| unreadable(&file, error))?;
            let text = decode_text(&bytes).map_err(|why| unreadable(&file, why))?;
            for history in serde_json::Deserializer::from_str(&text).into_iter() {
                report.add(self.check(&history.map_err(|error| unreadable(&file, error))?).await);
            }
        }
        if report.checked == 0 { Err(unreadable(path, "there are none")) } else { Ok(report) }
    }
}

fn files(path: &Path) -> std::io::Result<Vec<PathBuf>> {
    if !path.is_dir() {
        return Ok(vec![path.to_owned()]);
    }
    let mut files = path.read_dir()?.map(|entry| Ok(entry?.path())).collect::<std::io::Result<Vec<_>>>()?;
    files.retain(|file| {
        file.extension().is_some_and(|end| ["json", "jsonl"].iter().any(|ours| end.eq_ignore_ascii_case(ours)))
    });
    files.sort();
    Ok(files)
}

fn unreadable(path: &Path, why: impl fmt::Display) -> EngineError {
    EngineError::invalid(format!("cannot read histories from {path:?}: {why}"))
}

impl ReplayReport {
    /// Fails the test unless every history fits.
    ///
    /// # Panics
    ///
    /// With this report, if there is a mismatch.
    #[track_caller]
    pub fn assert_all_fit(&self) {
        assert!(self.mismatches.is_empty(), "{self}");
    }

    fn add(&mut self, checked: Result<(), Mismatch>) {
        self.checked += 1;
        self.mismatches.extend(checked.err());
    }
}

impl fmt::Display for ReplayReport {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} of {} histories fit the code", self.checked.saturating_sub(self.mismatches.len()), self.checked)?;
        self.mismatches.iter().try_for_each(|mismatch| write!(f, "\n{mismatch}"))
    }
}

impl fmt::Debug for Replayer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Replayer").finish_non_exhaustive()
    }
}
