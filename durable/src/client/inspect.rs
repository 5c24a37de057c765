//! Finding runs, and calling workflows by name.

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::find;
use crate::codec::{Fingerprint, Payload};
use crate::engine::Durable;
use crate::error::EngineError;
use crate::model::limits::check_id;
use crate::model::{Failure, Filter, RunSummary, Status};
use crate::registry::{self, Decoders, Invocation};
use crate::store::{listing, search};
use crate::workflow::request::{Request, request};
use crate::workflow::{Call, Handle};

/// One page of a list of runs, newest first.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Page {
    /// The runs.
    pub runs: Vec<RunSummary>,
    /// The cursor for [`Filter::after`], if there are more.
    pub next: Option<String>,
}

impl Durable {
    /// A handle on the run `id`, whose value is a `T`. Whether it exists shows when the handle is awaited.
    pub fn handle<T: DeserializeOwned>(&self, id: impl AsRef<str>) -> Handle<T> {
        Handle::untyped(&self.core, id.as_ref().to_owned(), None)
    }

    /// Where the run `id` stands.
    ///
    /// Like every request to the engine, it is recorded when a workflow's body makes it, so replay sees the same answer.
    ///
    /// ```no_run
    /// # async fn example(engine: durable::Durable) -> durable::Result<()> {
    /// if engine.status("order-17").await?.is_finished() {
    ///     println!("it has ended");
    /// }
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// [`NotFound`](crate::ErrorKind::NotFound) if there is no such run; [`Database`](crate::ErrorKind::Database) if
    /// the database cannot be reached.
    /// [`InvalidInput`](crate::ErrorKind::InvalidInput) for a malformed id.
    ///
    /// # Cancel safety
    ///
    /// It only reads, so it can be dropped at any time.
    pub fn status(&self, id: impl AsRef<str>) -> impl Future<Output = Result<Status, EngineError>> + Send {
        let id = id.as_ref().to_owned();
        request(Some(&self.core), Request::read("status", &id), move |_| {
            let id = id.clone();
            async move { Ok(find(&self.core, &id).await?.status) }
        })
    }

    /// The run `id`, without its payloads and operations.
    pub async fn summary(&self, id: impl AsRef<str>) -> Result<RunSummary, EngineError> {
        let id = id.as_ref();
        let summarize = |_| async {
            check_id(id)?;
            listing::summarize(&self.core.db, id).await?.ok_or_else(|| EngineError::no_such_run(id))
        };
        request(Some(&self.core), Request::read("summary", id), summarize).await
    }

    /// The re-runs that were made from the run `id`, newest first, up to 1,000. Each names its source in its `trigger`.
    pub async fn reruns(&self, id: impl AsRef<str>) -> Result<Vec<RunSummary>, EngineError> {
        let id = id.as_ref();
        let list = |_| async { Ok(listing::reruns(&self.core.db, find(&self.core, id).await?.key, id).await?) };
        request(Some(&self.core), Request::read("reruns", id), list).await
    }

    /// A page of the runs that match `filter`, newest first.
    ///
    /// ```no_run
    /// # async fn example(engine: durable::Durable) -> durable::Result<()> {
    /// for run in engine.list(durable::Filter::incomplete()).await?.runs {
    ///     println!("{} is {}", run.id, run.status);
    /// }
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// [`InvalidInput`](crate::ErrorKind::InvalidInput) for a malformed filter or cursor;
    /// [`Database`](crate::ErrorKind::Database) if the database cannot be reached.
    ///
    /// # Cancel safety
    ///
    /// It only reads, so it can be dropped at any time.
    pub async fn list(&self, filter: Filter) -> Result<Page, EngineError> {
        let page = |_| async {
            self.check_filter(&filter)?;
            let after = filter.cursor.as_ref().map(|cursor| filter.criteria.cursor(cursor)).transpose()?;
            let limit = filter.limit.unwrap_or(Filter::DEFAULT_LIMIT) as usize;
            let mut runs = search::list(&self.core.db, &filter.criteria, after, limit as i64 + 1).await?;
            let next = (runs.len() > limit).then(|| runs[limit - 1].0.to_string());
            runs.truncate(limit);
            if filter.without_backtraces {
                runs.iter_mut().filter_map(|(_, run)| run.failure.as_mut()).for_each(Failure::forget_backtraces);
            }
            Ok(Page { runs: runs.into_iter().map(|(_, run)| run).collect(), next })
        };
        request(Some(&self.core), Request::survey("list"), page).await
    }

    pub(super) fn check_filter(&self, filter: &Filter) -> Result<(), EngineError> {
        if filter.criteria.error.is_some() && self.core.db.seal.is_on() {
            return Err(EngineError::invalid("the texts of errors are encrypted, so they cannot be searched"));
        }
        filter.check()
    }

    /// Calls a workflow by its full name, with a JSON object of arguments by name. This process need not have the
    /// workflow: the run stays `ENQUEUED` until an executor that does takes it.
    #[track_caller]
    pub fn call(&self, workflow: impl Into<String>, arguments: &Value) -> Call<Value> {
        let not_an_object = || EngineError::invalid("the input must be a JSON object of arguments by name");
        let input = arguments.is_object().then(|| Payload::from_json(arguments)).ok_or_else(not_an_object);
        Call::new(Invocation { workflow: workflow.into(), input }, Fingerprint::of(arguments), Decoders::untyped())
            .on(self)
    }

    /// Calls a `#[step(tool)]` alone, as a recorded run of the workflow `tool:NAME`.
    #[track_caller]
    pub fn call_tool(&self, name: &str, arguments: &Value) -> Call<Value> {
        let input = registry::prepare_tool(name, arguments).map(|_| Payload::from_json(arguments)).map_err(Into::into);
        Call::new(
            Invocation { workflow: registry::tool_workflow(name), input },
            Fingerprint::of(arguments),
            Decoders::untyped(),
        )
        .on(self)
    }
}
