//! Retrying, cancelling or resuming every run that a filter matches, as a job that outlasts its caller.

mod work;

use std::future::IntoFuture;
use std::time::Duration;

use futures_util::future::BoxFuture;

use crate::codec::Fingerprint;
use crate::engine::Durable;
use crate::error::{EngineError, ErrorKind};
use crate::model::limits::check_name;
use crate::model::{BulkAction, BulkPlan, BulkProgress, Criteria, Filter, Status};
use crate::store::bulk::{self, NewJob};
use crate::store::search;
use crate::workflow::request::{Asker, Request, request};

/// A bulk action being described. Await it to its end, [`start`](Self::start) it, or ask for a [`dry_run`](Self::dry_run).
#[must_use = "a bulk action does nothing until it is started or awaited"]
#[derive(Clone, Debug)]
pub struct Bulk {
    engine: Durable,
    action: BulkAction,
    filter: Filter,
    id: Option<String>,
    rate: Option<(u32, Duration)>,
    version: Option<String>,
}

impl Durable {
    /// Does `action` to every run that `filter` matches now and that it applies to, whatever the filter's page.
    ///
    /// It is stored, and carried out by this process. If that ends first, an executor takes over within some seconds.
    /// Either way it changes no run twice, and stands in the history of each that it changes.
    ///
    /// ```no_run
    /// # async fn example(engine: durable::Durable) -> durable::Result<()> {
    /// use durable::{BulkAction, Filter};
    ///
    /// let retry = engine.bulk(BulkAction::Retry, Filter::new().failed_step("charge"));
    /// println!("{} runs match", retry.dry_run().await?.matched);
    /// let progress = retry.rate(50, std::time::Duration::from_secs(1)).await?;
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// [`InvalidInput`](crate::ErrorKind::InvalidInput) for a malformed filter, id or rate;
    /// [`Conflict`](crate::ErrorKind::Conflict) if another action or filter has the id; [`Database`](crate::ErrorKind::Database)
    /// if the database cannot be reached. A run that is refused is counted, and is no error.
    ///
    /// # Cancel safety
    ///
    /// Once it is stored, dropping it stops nothing; [`stop_bulk`](Self::stop_bulk) does.
    pub fn bulk(&self, action: BulkAction, filter: Filter) -> Bulk {
        Bulk { engine: self.clone(), action, filter, id: None, rate: None, version: None }
    }

    /// How far the bulk action `id` has got.
    pub async fn bulk_progress(&self, id: impl AsRef<str>) -> Result<BulkProgress, EngineError> {
        let id = id.as_ref();
        request(Some(&self.core), Request::read("bulk_progress", id), |_| self.find_bulk(id)).await
    }

    /// Up to 100 bulk actions: those that are going, and then the latest.
    pub async fn bulks(&self) -> Result<Vec<BulkProgress>, EngineError> {
        request(Some(&self.core), Request::survey("bulks"), |_| async { Ok(bulk::list(&self.core.db, None).await?) })
            .await
    }

    /// Ends the bulk action `id`, within about half a second. What it has done stands.
    pub async fn stop_bulk(&self, id: impl AsRef<str>) -> Result<BulkProgress, EngineError> {
        let id = id.as_ref();
        let stop = |_| async {
            self.find_bulk(id).await?;
            bulk::stop(&self.core.db, id).await?;
            self.find_bulk(id).await
        };
        request(Some(&self.core), Request::change("stop_bulk", Fingerprint::of(id)), stop).await
    }

    pub(crate) fn take_over_bulk_actions(&self) {
        if !self.core.settings.client_only {
            self.core.spawn(work::take_over(self.core.clone()));
        }
    }

    async fn find_bulk(&self, id: &str) -> Result<BulkProgress, EngineError> {
        check_name("id of a bulk action", id)?;
        let missing = || EngineError::new(ErrorKind::NotFound, format!("there is no bulk action with id {id:?}"));
        bulk::list(&self.core.db, Some(id)).await?.pop().ok_or_else(missing)
    }
}

impl Bulk {
    /// Its id. If one has it already, no other is started, and that one is taken up if nobody is at it. Default: a new UUID.
    pub fn id(self, id: impl Into<String>) -> Self {
        Self { id: Some(id.into()), ..self }
    }

    /// Changes at most so many `runs` in each `per`, evenly spaced. Default: as fast as it can.
    pub fn rate(self, runs: u32, per: Duration) -> Self {
        Self { rate: Some((runs, per)), ..self }
    }

    /// Has retried runs continue under this engine's app version instead of their original one.
    pub fn current_version(self) -> Self {
        let version = self.engine.core.settings.identity.app_version.clone();
        self.app_version(version)
    }

    /// Has retried runs continue under this app version instead of their original one; `""` is unversioned.
    pub fn app_version(self, version: impl Into<String>) -> Self {
        Self { version: Some(version.into()), ..self }
    }

    /// The runs that it would be tried on. It changes nothing.
    pub async fn dry_run(&self) -> Result<BulkPlan, EngineError> {
        request(Some(&self.engine.core), Request::survey("bulk_dry_run"), |_| self.plan()).await
    }

    /// Stores it and returns, while it goes on.
    pub async fn start(self) -> Result<BulkProgress, EngineError> {
        request(Some(&self.engine.core), self.request(), |asker| self.begin(asker)).await
    }

    fn request(&self) -> Request {
        Request::change("bulk", Fingerprint::of(&(self.action, &self.filter.criteria, &self.id)))
    }

    /// The filter's, for only the statuses that the action applies to. It checks the whole request.
    fn criteria(&self) -> Result<Criteria, EngineError> {
        self.engine.check_filter(&self.filter)?;
        if self.rate.is_some_and(|(runs, per)| runs == 0 || per.is_zero()) {
            return Err(EngineError::invalid("the rate has a zero in it; give at least 1 run and a period"));
        }
        match self.version.as_deref() {
            Some(_) if self.action != BulkAction::Retry => {
                return Err(EngineError::invalid("only a bulk retry can move runs to another app version"));
            }
            Some(version) if !version.is_empty() => check_name("app version", version)?,
            _ => {}
        }
        let (action, asked) = (self.action, &self.filter.criteria.statuses);
        let is_wanted = |status: &Status| action.applies_to(*status) && (asked.is_empty() || asked.contains(status));
        let statuses: Vec<Status> = Status::ALL.iter().copied().filter(is_wanted).collect();
        if statuses.is_empty() {
            let asked = asked.iter().map(|status| status.as_str()).collect::<Vec<_>>().join(" or ");
            return Err(EngineError::invalid(format!("a bulk {action} does not apply to a run that is {asked}")));
        }
        Ok(Criteria { statuses, ..self.filter.criteria.clone() })
    }

    async fn plan(&self) -> Result<BulkPlan, EngineError> {
        let criteria = self.criteria()?;
        let db = &self.engine.core.db;
        let (counts, first) = (search::count(db, &criteria).await?, search::list(db, &criteria, None, 20).await?);
        Ok(BulkPlan {
            matched: counts.values().sum(),
            counts,
            first: first.into_iter().map(|(_, run)| run.id).collect(),
        })
    }

    async fn begin(&self, asker: Asker) -> Result<BulkProgress, EngineError> {
        let Self { engine: engine @ Durable { core, actor }, action, .. } = self;
        let id = self.id.clone().or(asker.once).unwrap_or_else(|| uuid::Uuid::now_v7().to_string());
        check_name("id of a bulk action", &id)?;
        let criteria = &self.criteria()?;
        let pause = self.rate.map_or(Duration::ZERO, |(runs, per)| per / runs);
        let (version, by) = (self.version.as_deref(), actor.name.as_deref());
        let job = NewJob { id: &id, action: *action, criteria, pause, version, by };
        if !bulk::create(&core.db, &job).await? {
            return Err(EngineError::conflict(format!(
                "the id {id:?} belongs to another bulk action; choose a new one"
            )));
        }
        work::take(core, Some(&id)).await?;
        engine.find_bulk(&id).await
    }

    async fn finish(&self, asker: Asker) -> Result<BulkProgress, EngineError> {
        let (core, mut progress, mut pause) = (&self.engine.core, self.begin(asker).await?, Duration::from_millis(5));
        while progress.finished_at.is_none() {
            core.unless_stopped(tokio::time::sleep(pause)).await?;
            if core.has_stopped() {
                return Err(EngineError::shut_down().uncertain_if(true));
            }
            pause = (pause * 2).min(Duration::from_millis(500));
            work::take(core, Some(&progress.id)).await?;
            progress = self.engine.find_bulk(&progress.id).await?;
        }
        Ok(progress)
    }
}

impl IntoFuture for Bulk {
    type Output = Result<BulkProgress, EngineError>;
    type IntoFuture = BoxFuture<'static, Self::Output>;

    fn into_future(self) -> Self::IntoFuture {
        Box::pin(async move { request(Some(&self.engine.core), self.request(), |asker| self.finish(asker)).await })
    }
}
