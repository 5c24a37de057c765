//! Words for where a run stands.

use std::time::{Duration, SystemTime};

use durable::{RunSummary, Trigger, Waiting};

use crate::time::{local, short};

pub fn took(run: &RunSummary) -> Option<String> {
    Some(short(run.finished_at?.duration_since(run.started_at?).unwrap_or_default()))
}

/// The one thing that an operator most needs to know besides the status.
pub fn remark(run: &RunSummary) -> Option<String> {
    let failure = |failure: &durable::Failure| match &failure.step {
        Some(step) => format!("{step}: {:#}", failure.error),
        None => format!("{:#}", failure.error),
    };
    (run.stranded.map(|why| why.to_string()))
        .or_else(|| run.stopping.map(|status| format!("stopping, to end as {status}")))
        .or_else(|| run.failure.as_ref().map(failure))
        .or_else(|| run.pause_reason.clone())
        .or_else(|| run.waiting.first().map(|first| format!("waits for {}", waiting(first))))
        .or_else(|| run.wakes_at.map(|time| format!("starts at {}", local(time))))
}

pub fn waiting(waiting: &Waiting) -> String {
    let timeout = |until: &Option<SystemTime>| until.map(|time| format!(", until {}", local(time))).unwrap_or_default();
    match waiting {
        Waiting::Sleep { until, .. } => format!("the end of a sleep, at {}", local(*until)),
        Waiting::Retry { step, until, .. } => format!("the next attempt of {step}, at {}", local(*until)),
        Waiting::Message { topic, until, .. } => format!("a message on {topic:?}{}", timeout(until)),
        Waiting::Event { name, key, until, .. } => format!("the event {name:?} with key {key:?}{}", timeout(until)),
        Waiting::Reply { id, topic, until, .. } => format!("the reply of {id} on {topic:?}{}", timeout(until)),
        Waiting::Callback { until, .. } => format!("the answer to a callback{}", timeout(until)),
        Waiting::Condition { until, .. } => format!("a condition, checked next at {}", local(*until)),
        Waiting::Child { id, .. } => format!("the run {id}"),
        Waiting::Resume { step, input, .. } => format!("a resume, to run {step} with {input}"),
        Waiting::Decision { step, .. } => format!("retry --same-as {step}=N or --as-new {step}"),
        Waiting::Culprit { candidates, .. } => format!("retry --again with any of {}", candidates.join(", ")),
        Waiting::Limit { step, limit, .. } => format!("the limit {limit:?}, to run {step}"),
        Waiting::Key { key, behind, .. } => {
            format!(
                "earlier runs with the key {key:?}{}",
                behind.as_ref().map(|id| format!(", first {id}")).unwrap_or_default()
            )
        }
        Waiting::Pause { of, .. } => format!("the end of the pause of {of}"),
        other => format!("{other:?}"),
    }
}

/// Those of the limits that are set: across the fleet, for each executor and for each key, and the rate.
pub fn limits(paused: bool, [all, executor, key]: [Option<u64>; 3], rate: Option<(u64, Duration)>) -> Vec<String> {
    let words = [
        paused.then(|| "paused".to_owned()),
        all.map(|most| format!("{most} at once")),
        executor.map(|most| format!("{most} per executor")),
        key.map(|most| format!("{most} per key")),
        rate.map(|(starts, period)| format!("{starts}/{}", humantime::format_duration(period))),
    ];
    words.into_iter().flatten().collect()
}

/// `None` for an ordinary call.
pub fn trigger(trigger: &Trigger) -> Option<String> {
    Some(match trigger {
        Trigger::Call => return None,
        Trigger::Parent { id, .. } => format!("its parent, {id}"),
        Trigger::Schedule { name, at, .. } => format!("the schedule {name}, for {}", local(*at)),
        Trigger::Error { id, .. } => format!("the failure of {id}"),
        Trigger::Rerun { id, .. } => format!("a re-run of {id}"),
        other => format!("{other:?}"),
    })
}

/// `price#2`, or `eu/price` in a branch.
pub fn step(branch: &str, name: &str, occurrence: u32) -> String {
    format!("{branch}{}{}", if branch.is_empty() { "" } else { "/" }, numbered(name, occurrence))
}

/// `price`, or `price#2` for the second call: what `rerun` takes.
pub fn numbered(name: &str, occurrence: u32) -> String {
    if occurrence > 1 { format!("{name}#{occurrence}") } else { name.to_owned() }
}
