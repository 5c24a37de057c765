//! The operator's answers when the engine asks. They are true, since they come from the ledger.

use durable::{Durable, EngineError, History, Operation, Status, Waiting};

use crate::case::{Case, Effort};

/// Helps the paused run `id` on, in the way that its pause says.
pub async fn answer(case: &Case, engine: &Durable, id: &str, effort: &mut Effort) -> Result<(), String> {
    let history = engine.history(id).await.unwrap();
    if history.run.status != Status::Paused {
        return Ok(());
    }
    case.note(history.run.pause_reason.clone().unwrap_or_default());
    let answered = match history.run.waiting.first() {
        Some(Waiting::Decision { step, candidates, .. }) => {
            effort.doubts += 1;
            let label = case.picks.lock().unwrap()[&(id.to_owned(), step.clone())].clone();
            let own = case.ledger(id).heard.get(&label).cloned().unwrap_or(label.clone());
            let is_it = |op: &&Operation| {
                let child = op.output.as_ref().and_then(|output| output.to_json());
                label_of(op).or(child.as_ref()).is_some_and(|found| *found == own)
            };
            let place = |op: &Operation| {
                let at = op.finished_at.unwrap_or(op.started_at).duration_since(std::time::UNIX_EPOCH).unwrap();
                let place = match &*op.branch {
                    "" => format!("position {}, which", op.position),
                    branch => format!("position {} of branch {branch:?}, which", op.position),
                };
                [place, format!("{:02}.{:03}Z", at.as_secs() % 60, at.subsec_millis())]
            };
            let its_place = history.superseded.iter().rfind(is_it).map(place);
            let has_begun = case.ledger(id).has_begun(&label);
            let is_anothers = |candidate: &String| {
                history.superseded.iter().any(|op| label_of(op).is_some() && candidate.contains(&place(op)[0]))
            };
            let is_picked = |candidate: &String| match &its_place {
                Some([place, _]) => candidate.contains(place),
                None => has_begun && !candidate.contains("which succeeded") && !is_anothers(candidate),
            };
            case.note(format!("it is {label}, {its_place:?}"));
            // Calls of different rounds may have had one position.
            let is_on_time = |candidate: &String| its_place.iter().any(|[_, at]| candidate.contains(at));
            let exact = candidates.iter().position(|candidate| is_picked(candidate) && is_on_time(candidate));
            // And one call may have had several.
            match exact
                .or_else(|| candidates.iter().position(is_on_time))
                .or_else(|| candidates.iter().position(is_picked))
            {
                Some(index) => engine.retry(id).same_as(&**step, index as u32 + 1).await,
                None if its_place.is_some() => return Err(format!("rule 2: it is not among the candidates: {label}")),
                // If it was under way and left no entry, the ledger holds it to its key all the same.
                None => engine.retry(id).as_new(&**step).await,
            }
        }
        Some(Waiting::Culprit { .. }) => {
            effort.blames += 1;
            case.round.fetch_add(u32::from(effort.blames > 2), std::sync::atomic::Ordering::SeqCst);
            repeat_culprits(case, engine, id).await
        }
        _ => return Err(format!("it pauses for nothing: {:?}", history.run.pause_reason)),
    };
    answered.map_err(|error| format!("an answer is refused: {error}"))
}

fn label_of(op: &Operation) -> Option<&serde_json::Value> {
    op.metadata.get("label").or_else(|| op.failed_attempts.last()?.metadata.get("label"))
}

pub async fn repeat_culprits(case: &Case, engine: &Durable, id: &str) -> Result<(), EngineError> {
    let culprits = case.culprits.lock().unwrap().get(id).cloned().unwrap_or_default();
    let operations = engine.history(id).await?.operations;
    let picks = case.picks.lock().unwrap().clone();
    let failed = operations.iter().filter(|op| op.error.is_some());
    let steps = failed.map(|op| format!("{}/{}#{}", op.branch, op.name, op.occurrence));
    let is_culprit =
        |step: &String| picks.get(&(id.to_owned(), step.clone())).is_some_and(|label| culprits.contains(label));
    steps.filter(is_culprit).fold(engine.retry(id), durable::Retry::again).await
}

pub fn names_what_was_not_undone(history: &History) -> bool {
    let has_set_aside = !history.superseded.is_empty();
    has_set_aside && history.run.failure.as_ref().is_some_and(|failure| !failure.abandoned.is_empty())
}
