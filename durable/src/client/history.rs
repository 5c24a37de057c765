//! Everything that is known about one run.

use std::collections::HashSet;
use std::time::{Duration, SystemTime};

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use crate::codec::{Digest, Payload};
use crate::engine::Durable;
use crate::error::{EngineError, Error};
use crate::model::time::{between, rfc3339};
use crate::model::{Action, Incident, RunSummary, RunningStep, StoredMessage, Warning};
use crate::replay::graph::{Graph, Node};
use crate::replay::{Entry, OperationKind, Origin, State};
use crate::store::listing::{self, Dossier};
use crate::workflow::request::{Request, request};

/// A run with its operations. Serialized as JSON, it is an export that later releases can read.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct History {
    /// The run itself.
    pub run: RunSummary,
    /// Its arguments, by name.
    pub input: Payload,
    /// Its value, or its error if that has a type of its own.
    pub output: Option<Payload>,
    /// Its operations, in the order in which they were first recorded. A step is recorded when an attempt ends.
    pub operations: Vec<Operation>,
    /// The steps that have been running for a second or so, the longest-running first: up to 100.
    #[serde(default)]
    pub running: Vec<RunningStep>,
    /// The operations that retries have set aside.
    pub superseded: Vec<Operation>,
    /// Its children, oldest first.
    pub children: Vec<RunSummary>,
    /// Its recoveries and retries, oldest first.
    pub incidents: Vec<Incident>,
    /// What deserves a look though the run went on, oldest first.
    #[serde(default)]
    pub warnings: Vec<Warning>,
    /// What operators have done to it, oldest first: the latest 1,000.
    #[serde(default)]
    pub actions: Vec<Action>,
    /// The messages and events that no receive has recorded.
    pub unread: Vec<StoredMessage>,
    /// The names for which [`patched`](crate::patched) has answered `true`.
    pub patches: Vec<String>,
}

/// A step, a wait, a child or a branch in a [`History`].
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Operation {
    /// The path of its branch, such as `crawl/page#2`; empty for the workflow's own body. A branch has its own path.
    pub branch: String,
    /// Its place among its branch's calls, from 1; 0 for the branch itself.
    pub position: u32,
    /// The name of the step, topic, event, child workflow or branch.
    pub name: String,
    /// Its number among the calls of that name in that branch, from 1.
    pub occurrence: u32,
    /// Its sort.
    pub kind: OperationKind,
    /// Whether it has a result.
    pub status: OperationStatus,
    /// Whether it ran, was reused or was pinned.
    pub origin: Origin,
    /// When it, or its first attempt, began.
    #[serde(with = "rfc3339")]
    pub started_at: SystemTime,
    /// When it got its result.
    #[serde(with = "rfc3339::optional")]
    pub finished_at: Option<SystemTime>,
    /// When its wait ends or its next attempt is due.
    #[serde(with = "rfc3339::optional")]
    pub until: Option<SystemTime>,
    /// The attempts before the one that gave the result.
    pub failed_attempts: Vec<FailedAttempt>,
    /// Its arguments, if they were recorded.
    pub input: Option<Value>,
    /// Its value, or its error if that has a type of its own.
    pub output: Option<Payload>,
    /// Its error.
    pub error: Option<Error>,
    /// What the step attached with [`Context::annotate`](crate::Context::annotate).
    pub metadata: Map<String, Value>,
    /// The id of the run that it started or awaited.
    pub child: Option<String>,
    /// The rest of what replay needs.
    pub(crate) replay: Option<ReplayData>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct ReplayData {
    pub seq: i32,
    #[serde(default, skip_serializing_if = "Option::is_none", with = "digest_text")]
    pub arguments: Option<Digest>,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub prompt: bool,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub child_failure: Option<Box<crate::Failure>>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub refusal: Option<EngineError>,
}

/// A digest as a string, since tools that handle an export may round a 64-bit number.
mod digest_text {
    use serde::{Deserialize, Deserializer, Serialize, Serializer};

    use super::Digest;

    pub fn serialize<S: Serializer>(digest: &Option<Digest>, serializer: S) -> Result<S::Ok, S::Error> {
        digest.map(|digest| digest.0.to_string()).serialize(serializer)
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<Digest>, D::Error> {
        let text = Option::<String>::deserialize(deserializer)?;
        text.map(|text| text.parse().map(Digest).map_err(serde::de::Error::custom)).transpose()
    }
}

/// Whether an [`Operation`] has a result.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum OperationStatus {
    /// It has begun and has none: it is waiting, or was dropped.
    Unfinished,
    /// It has a value.
    Succeeded,
    /// It has an error.
    Failed,
}

/// An attempt of a step that failed and was followed by another.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct FailedAttempt {
    /// When it began.
    #[serde(with = "rfc3339")]
    pub started_at: SystemTime,
    /// When it ended.
    #[serde(with = "rfc3339")]
    pub finished_at: SystemTime,
    /// What it returned.
    pub error: Error,
    /// What it attached.
    pub metadata: Map<String, Value>,
}

impl Durable {
    /// The run `id` with all its operations, as of one moment.
    ///
    /// ```no_run
    /// # async fn example(engine: durable::Durable) -> durable::Result<()> {
    /// for operation in engine.history("order-17").await?.operations {
    ///     println!("{} took {:?}", operation.name, operation.duration());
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
    pub async fn history(&self, id: impl AsRef<str>) -> Result<History, EngineError> {
        let id = id.as_ref();
        let read = |_| async {
            let key = super::find(&self.core, id).await?.key;
            let _room = self.core.room_to_read(id).await?;
            Ok(History::new(listing::dossier(&self.core.db, key).await?.ok_or_else(|| EngineError::no_such_run(id))?))
        };
        request(Some(&self.core), Request::read("history", id), read).await
    }
}

impl History {
    pub(super) fn new(
        Dossier { summary, input, output, journal, children, incidents, warnings, actions, messages, running }: Dossier,
    ) -> Self {
        let received: HashSet<i64> = journal.current.iter().filter_map(|entry| entry.outcome.message()).collect();
        let markers = journal.current.iter().filter(|entry| entry.kind == OperationKind::Patch);
        let patches = markers.map(|entry| entry.name.to_string()).collect();
        // One operation can be set aside several times; each time ends with its result or with the next one's start.
        let mut rounds: Vec<(HashSet<i64>, Vec<Entry>)> = Vec::new();
        for entry in journal.superseded {
            let round = rounds.iter().position(|(ended, _)| !ended.contains(&entry.token)).unwrap_or(rounds.len());
            if round == rounds.len() {
                rounds.push(Default::default());
            }
            rounds[round].0.extend(entry.outcome.state.is_result().then_some(entry.token));
            rounds[round].1.push(entry);
        }
        let operations = |entries| Graph::new(entries).nodes.into_iter().map(Operation::new);
        Self {
            run: summary,
            input,
            output,
            operations: operations(journal.current).collect(),
            running,
            superseded: rounds.into_iter().flat_map(|(_, entries)| operations(entries)).collect(),
            children,
            incidents,
            warnings,
            actions,
            unread: messages
                .into_iter()
                .filter(|(seq, _)| !received.contains(seq))
                .map(|(_, message)| message)
                .collect(),
            patches,
        }
    }
}

impl Operation {
    /// How long it took, from its first attempt to its result.
    pub fn duration(&self) -> Option<Duration> {
        self.finished_at.map(|finished| between(self.started_at, finished))
    }

    /// How many of its attempts have ended.
    pub fn attempts(&self) -> u32 {
        self.failed_attempts.len() as u32 + u32::from(self.status != OperationStatus::Unfinished)
    }

    pub(super) fn new(Node { record, occurrence }: Node) -> Self {
        let Entry { branch, position, kind, name, seq, arguments, outcome: first, .. } = record.first();
        let (arguments, prompt) = (*arguments, first.is_prompt());
        let mut operation = Self {
            branch: branch.to_string(),
            position: position.unsigned_abs(),
            name: name.to_string(),
            occurrence,
            kind: *kind,
            status: OperationStatus::Unfinished,
            origin: first.origin,
            started_at: first.started_at,
            finished_at: None,
            until: None,
            failed_attempts: Vec::new(),
            input: None,
            output: None,
            error: None,
            metadata: Map::new(),
            child: None,
            replay: Some(ReplayData { seq: *seq, arguments, prompt, child_failure: None, refusal: None }),
        };
        let (notes, result) = record.split();
        for Entry { outcome, .. } in notes {
            let detail = *outcome.detail.unwrap_or_default();
            (operation.until, operation.child) = (detail.until, detail.child);
            let (started_at, finished_at, metadata) = (outcome.started_at, outcome.ended_at, detail.metadata);
            operation.failed_attempts.extend(detail.error.map(|error| FailedAttempt {
                started_at,
                finished_at,
                error,
                metadata,
            }));
        }
        let Some(Entry { seq, outcome, .. }) = result else { return operation };
        let detail = *outcome.detail.unwrap_or_default();
        Self {
            status: if outcome.state == State::Ok { OperationStatus::Succeeded } else { OperationStatus::Failed },
            origin: outcome.origin,
            finished_at: Some(outcome.ended_at),
            input: detail.input,
            output: outcome.payload,
            error: detail.error,
            metadata: detail.metadata,
            child: detail.child,
            replay: Some(ReplayData {
                seq,
                arguments,
                prompt,
                child_failure: detail.child_failure,
                refusal: detail.refusal,
            }),
            ..operation
        }
    }
}
