//! What becomes of a run whose workflow is no longer polled.

use super::Run;
use super::drive::{Exit, Leave};
use super::poll::Stop;
use super::rewind::Rewind;
use crate::codec::Payload;
use crate::error::Error;
use crate::model::{Cause, Notice, Status, Waiting, WarningKind};
use crate::registry::{Encoded, Unstorable};
use crate::replay::{Blamed, Halt};
use crate::store::endings::Park;
use crate::store::runs::Verdict;

/// The last write of a run's stay.
pub(super) enum Transition {
    End(Verdict),
    ContinueAsNew(Payload),
    /// Another round of a retry; and how the run ends if there can be none.
    Rewind(Box<Rewind>, Option<Verdict>),
    Leave(Leave),
}

impl Transition {
    pub fn after(run: &Run, exit: Exit<Result<Encoded, Unstorable>>) -> Transition {
        let (cause, output, from_the_body) = match exit {
            Exit::Stopped(Stop::Done(returned)) => match storable(run, returned) {
                Ok(Encoded { payload, error: None }) => {
                    warn_of_calls_left_out(run);
                    return Transition::End(Verdict { status: Status::Success, output: payload, cause: None });
                }
                Ok(Encoded { payload, error: Some(error) }) => {
                    (Cause { returned: true, ..Cause::new(error) }, payload, true)
                }
                Err(why) => (Cause::new(why), None, false),
            },
            Exit::Stopped(Stop::Panicked(error)) => (Cause::new(error), None, true),
            Exit::Stopped(Stop::Halted(Halt::Failed(cause))) => (*cause, None, false),
            Exit::Stopped(Stop::Halted(Halt::ContinueAsNew(input))) => {
                warn_of_calls_left_out(run);
                return Transition::ContinueAsNew(input);
            }
            Exit::Stopped(Stop::Halted(Halt::Mistaken(natural, token))) => {
                let rewind =
                    Rewind { reconsidered: [token].into(), mistake: Some((natural, token)), ..Rewind::default() };
                return Transition::Rewind(Box::new(rewind), None);
            }
            Exit::Stopped(Stop::Halted(halt)) => return paused(run, halt),
            Exit::Left(leave) => return Transition::Leave(leave),
        };
        failing(run, cause, output, from_the_body)
    }
}

/// What comes of a failure: the run's end, unless it is one that a retry was meant to mend.
fn failing(run: &Run, mut cause: Cause, output: Option<Payload>, from_the_body: bool) -> Transition {
    let mut journal = run.replay.journal();
    journal.add_dropped(&mut cause);
    if !from_the_body {
        return Transition::End(Verdict::failed(Status::Error, Cause { culprits: Some(Vec::new()), ..cause }));
    }
    let Blamed { cause, old, suspects, bystanders } = journal.blame.attach(cause);
    let was_retried = journal.retrial().is_some_and(|retrial| retrial.was_asked_for());
    drop(journal);
    if was_retried && !suspects.is_empty() {
        let reason = format!(
            "workflow {:?} is about to fail again with an error of its own, and it cannot be told whether it had \
             handled these failed calls or failed through them: {}; retry it with again(…) for those that should be \
             made again, or cancel it",
            run.facts.id,
            some_of(&suspects)
        );
        let waiting = Waiting::Culprit { candidates: suspects.into_iter().take(100).collect() };
        return Transition::Leave(Leave::Park(Box::new(Park::pause(run.fence(), &reason, Some(waiting)))));
    }
    if was_retried && old.is_empty() {
        let message = match (
            &bystanders[..],
            cause.culprits.as_ref().is_some_and(Vec::is_empty) && cause.step.is_none(),
        ) {
            ([], false) => None,
            ([], true) => {
                Some("no call's error has failed the retried run, so a further retry will not change it".into())
            }
            _ => Some(format!(
                "the retry has left the errors of {} as they were, since the run's own error does not point to them; \
                 to make those calls again, retry it with again(…)",
                some_of(&bystanders)
            )),
        };
        message.into_iter().for_each(|message| run.warn(Notice::new(WarningKind::NothingToRetry, "", message)));
    }
    let unheeded = cause.unheeded.clone();
    let verdict = Verdict { status: Status::Error, output, cause: Some(Box::new(cause)) };
    if old.is_empty() {
        return Transition::End(verdict);
    }
    let rewind = Rewind { again: old.into_iter().collect(), restart_timers: true, unheeded, ..Rewind::default() };
    Transition::Rewind(Box::new(rewind), Some(verdict))
}

fn warn_of_calls_left_out(run: &Run) {
    let left_out = run.replay.journal().retrial().map(|retrial| retrial.left_out()).unwrap_or_default();
    let calls: Vec<String> =
        left_out.iter().map(|call| format!("{}/{}#{}", call.branch, call.name, call.occurrence)).collect();
    if !calls.is_empty() {
        let message = format!(
            "the retried run has succeeded without {}, which had succeeded before the retry; what they did stands",
            some_of(&calls)
        );
        run.warn(Notice::new(WarningKind::CallNotReached, "", message));
    }
}

fn some_of(calls: &[String]) -> String {
    let named: Vec<String> = calls.iter().take(10).map(|call| format!("{call:?}")).collect();
    named.join(", ") + if calls.len() > named.len() { " and more" } else { "" }
}

fn storable(run: &Run, returned: Result<Encoded, Unstorable>) -> Result<Encoded, Error> {
    let encoded = returned.map_err(|why| why.into_error("its result"))?;
    let check = |payload| run.settings.limits.check_payload(payload, || "its result".into());
    match (encoded.payload.iter().try_for_each(check), &encoded.error) {
        (Ok(()), _) => Ok(encoded),
        (Err(why), Some(own)) => Err(own.clone().shortened().because(why.to_string())),
        (Err(why), None) => Err(Error::untraced(why.to_string())),
    }
}

/// Why `halt` keeps the run from going on, as the rest of a sentence about it; and what it then waits for.
pub(super) fn complaint(halt: Halt) -> (String, Option<Waiting>) {
    match halt {
        Halt::Diverged(what) => {
            (format!("{what}; restore the order or guard the change with durable::patched, then resume it"), None)
        }
        Halt::Stuck(why) => (why, None),
        Halt::InDoubt(doubt) => {
            let numbered: Vec<String> =
                doubt.candidates.iter().zip(1..).map(|(call, n)| format!("({n}) {call}")).collect();
            let why = format!(
                "is about to make the call {step:?}, and cannot tell whether it made that call before it was retried: \
                 {}. The candidates are {}. Retry it with same_as({step:?}, N) or as_new({step:?})",
                doubt.why,
                numbered.join("; "),
                step = doubt.step
            );
            (why, Some(Waiting::Decision { step: doubt.step, candidates: doubt.candidates }))
        }
        Halt::Mistaken(..) | Halt::Failed(_) | Halt::ContinueAsNew(_) => (format!("cannot go on ({halt:?})"), None),
    }
}

pub(super) fn paused(run: &Run, halt: Halt) -> Transition {
    if let (Some(hooks), Halt::Diverged(what) | Halt::Stuck(what)) = (&run.settings.hooks, &halt) {
        hooks.diverged(what);
    }
    let (why, waiting) = complaint(halt);
    let mut reason = format!("workflow {:?} {why}", run.facts.id);
    let errors = run.replay.journal().blame.old_errors();
    if matches!(waiting, Some(Waiting::Decision { .. })) && !errors.is_empty() {
        reason += &format!(". So far it has kept the errors of {}; again(…) makes those calls first", some_of(&errors));
    }
    tracing::error!("{reason}");
    Transition::Leave(Leave::Park(Box::new(Park::pause(run.fence(), &reason, waiting))))
}
