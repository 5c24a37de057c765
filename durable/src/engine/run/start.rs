//! Creating a run, and executing it at once where no limit stands in the way.

use std::sync::Arc;

use tokio::sync::oneshot;

use super::execute::{self, Admitted};
use crate::engine::capacity::Reservation;
use crate::engine::telemetry::Caller;
use crate::engine::{Core, Settings};
use crate::error::EngineError;
use crate::model::limits::{check_id, check_name};
use crate::model::time::after;
use crate::model::{Basis, Epoch, Fence, RunKey, labels};
use crate::registry::{self, Resolved, WorkflowDef};
use crate::store::runs::{Claimed, RunFacts};
use crate::store::starts::{self, NewRun};
use crate::store::writer::{Created, Refused, Started};
use crate::store::{StoreError, persist};

/// A run that was started or attached to.
#[derive(Clone, Debug)]
pub(crate) struct StartedRun {
    pub key: RunKey,
    pub id: String,
    /// Its end will reach the starting run's inbox.
    pub reports: bool,
}

pub(crate) fn check_new_run(settings: &Settings, run: &NewRun) -> Result<(), EngineError> {
    let options = &run.options;
    check_id(&run.id)?;
    check_name("workflow name", &run.workflow)?;
    options.queue.iter().try_for_each(|queue| check_name("queue name", queue))?;
    options.tenant.iter().try_for_each(|tenant| check_name("tenant", tenant))?;
    options.dedupe.iter().try_for_each(|dedupe| check_name("deduplication key", &dedupe.key))?;
    options.key.iter().try_for_each(|key| check_name("key", key))?;
    labels::check_count(options.labels.len())?;
    options.labels.iter().try_for_each(|(name, value)| labels::check(name, value))?;
    if options.key.is_some() && options.queue.is_none() {
        return Err(EngineError::invalid("a key orders runs within a queue, so the call needs a queue too"));
    }
    if options.max_wait.is_some() && !options.dedupe.as_ref().is_some_and(|dedupe| dedupe.debounce) {
        return Err(EngineError::invalid("max_wait bounds a debounce, so the call needs a debounce too"));
    }
    settings.limits.check_payload(&run.input, || format!("the input of {:?}", run.workflow))?;
    for pin in &options.directives.pins {
        settings.limits.check_payload(&pin.value, || format!("the pin of \"{}\"", pin.step))?;
    }
    if run.depth > settings.limits.depth {
        return Err(EngineError::invalid(format!(
            "{:?} would be a child at depth {}, over the depth limit of {}; end the recursion, use continue_as_new, \
             or raise max_depth",
            run.workflow, run.depth, settings.limits.depth
        )));
    }
    Ok(())
}

pub(crate) fn check_same_workflow(run: &NewRun, existing: &str) -> Result<(), EngineError> {
    if run.workflow == existing {
        return Ok(());
    }
    Err(EngineError::conflict(format!(
        "the id {:?} belongs to a run of {existing:?}, not of {:?}; choose another id",
        run.id, run.workflow
    )))
}

impl From<Refused> for EngineError {
    fn from(refused: Refused) -> Self {
        match refused {
            Refused::Rejected(error) => error.into(),
            Refused::Fenced | Refused::OtherServer(_) => Self::shut_down(),
            Refused::ShutDown => Self::shut_down().uncertain_if(true),
        }
    }
}

impl From<StoreError> for Refused {
    fn from(error: StoreError) -> Self {
        if error.is_fenced() { Self::Fenced } else { Self::Rejected(error) }
    }
}

impl Core {
    /// Whether a run must be claimed from its queue, where limits are counted.
    pub(in crate::engine) fn is_limited(&self, queue: &str, tenant: &str, def: &WorkflowDef) -> bool {
        !queue.is_empty() || def.concurrency.is_some() || self.settings.tenant_limit(tenant).is_some()
    }

    /// Returns once the start is committed. From its first poll on, dropping the future stops nothing.
    ///
    /// A child whose parent has changed hands is refused as if the engine had shut down.
    pub async fn start(self: &Arc<Self>, mut run: NewRun) -> Result<StartedRun, EngineError> {
        check_new_run(&self.settings, &run)?;
        if self.stopped.is_cancelled() {
            return Err(EngineError::shut_down());
        }
        let here =
            self.place_here(&mut run).map(|(resolved, reservation)| (resolved, reservation, Caller::here(run.awaited)));
        let (reply, ticket) = oneshot::channel();
        let (core, run) = (self.clone(), Box::new(run));
        self.runtime.spawn(async move {
            let admitted = match Box::pin(core.create(*run, here)).await {
                Ok((ticket, admitted)) => {
                    let _ = reply.send(Ok(ticket));
                    admitted
                }
                Err(error) => return drop(reply.send(Err(error))),
            };
            drop(core);
            if let Some(admitted) = admitted {
                admitted.run().await;
            }
        });
        ticket.await.map_err(|_| EngineError::from(Refused::ShutDown))?
    }

    fn place_here(&self, run: &mut NewRun) -> Option<(Resolved, Reservation)> {
        let options = &mut run.options;
        if options.delay.is_some() || options.dedupe.is_some() || run.source.is_some() || self.draining.is_cancelled() {
            return None;
        }
        let resolved = registry::resolve(&run.workflow)?;
        if self.is_limited(
            options.queue.as_deref().unwrap_or(""),
            options.tenant.as_deref().unwrap_or(""),
            resolved.def,
        ) {
            return None;
        }
        let (me, reservation) = (self.fleet.lease.presumed()?, self.residents.reserve()?);
        options.timeout = options.timeout.or(resolved.def.timeout).or(self.settings.workflow_timeout);
        (run.owner, run.undoable) = (Some(me), resolved.def.compensates);
        Some((resolved, reservation))
    }

    async fn create(
        self: &Arc<Self>,
        run: NewRun,
        here: Option<(Resolved, Reservation, Caller)>,
    ) -> Result<(StartedRun, Option<Box<Admitted>>), EngineError> {
        let delay = run.options.delay.map(|delay| run.options.max_wait.map_or(delay, |most| most.min(delay)));
        let enqueued = |ticket| {
            delay.inspect(|&delay| self.announce_timer(after(self.settings.clock.now(), delay)));
            self.announce_work();
            Ok((ticket, None))
        };
        if run.options.dedupe.is_some() {
            let found = persist("enqueue a run", || starts::enqueue(&self.db, &run)).await.map_err(Refused::from)?;
            check_same_workflow(&run, &found.workflow)?;
            return enqueued(StartedRun { key: found.key, id: found.id, reports: false });
        }
        let (run, started) = self.writer.start(run).await?;
        let reports_to = run.parent.filter(|_| !run.options.detached).map(|parent| parent.key);
        let Created { key, deadline, era, epoch, server, row } = match started {
            Started::Created(created) => created,
            Started::Exists(found) => {
                check_same_workflow(&run, &found.workflow)?;
                let reports = reports_to.is_some() && found.reports_to == reports_to && !found.status.is_finished();
                return Ok((StartedRun { key: found.key, id: run.id, reports }, None));
            }
        };
        let ticket = StartedRun { key, id: run.id.clone(), reports: reports_to.is_some() };
        // An operator may have paused or limited it.
        let owner = run.owner.filter(|_| epoch != Epoch::default());
        let Some((owner, (resolved, reservation, caller))) = owner.zip(here) else { return enqueued(ticket) };
        let facts = RunFacts {
            fence: Fence {
                key,
                owner: owner.incarnation,
                epoch,
                basis: Basis { server: Some(server), reached: 0 },
                row,
            },
            id: run.id,
            workflow: run.workflow,
            tenant: run.options.tenant.unwrap_or_default(),
            trigger: run.trigger,
            era,
            depth: run.depth,
            handling: run.handling,
            reports_to,
            deadline,
            created_at: Some(self.settings.clock.now()),
            ..RunFacts::default()
        };
        let claimed = Claimed {
            facts,
            input: run.input,
            unread_input: None,
            directives: run.options.directives,
            retry: None,
            source: None,
            traceparent: run.traceparent,
            first: true,
            recoveries: 0,
            undoable: run.undoable,
            stopping: None,
        };
        Ok((ticket, Some(execute::admit(self, claimed, resolved, Default::default(), reservation, Some(caller)))))
    }
}
