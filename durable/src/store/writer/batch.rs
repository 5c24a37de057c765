//! Turns the writes that have gathered into a few statements, and the rows that come back into an answer for each.

use std::time::SystemTime;

use foldhash::{HashMap, HashMapExt, HashSet, HashSetExt};
use tokio_postgres::Row;

use super::Created;
use crate::codec::Payload;
use crate::model::{Epoch, Era, Fence, Incarnation, RunKey, Server};
use crate::replay::Entry;
use crate::store::endings::{self, Finish, Park};
use crate::store::query::scalar;
use crate::store::starts::{self, Identity, NewRun};
use crate::store::{Query, Seal, StoreResult, entries, leases, riders, runs};

#[derive(Debug)]
pub(super) enum Job {
    Start(Box<NewRun>),
    Append(Fence, Vec<Entry>),
    Finish(Box<Finish>),
    Park(Box<Park>),
    /// Writes nothing. After a lapse of the lease, every run in memory has one.
    Confirm(Fence),
}

#[derive(Clone, Copy, Debug)]
pub(super) enum Answer {
    Done,
    Created(Created),
    Confirmed(Server),
    /// Its row was locked or has changed hands, or its id is taken.
    Skipped,
    BatchFailed,
    /// It builds on what another server had committed, and was not written.
    OtherServer,
}

impl Job {
    /// The fence that it must pass.
    pub fn fence(&self) -> Option<Fence> {
        match self {
            Self::Start(run) => run.parent,
            Self::Append(fence, _) => Some(*fence),
            Self::Finish(finish) => Some(finish.fence),
            Self::Park(park) => Some(park.fence),
            Self::Confirm(_) => None,
        }
    }

    /// Those on which its fence and its run's new owner are known to hold.
    pub fn servers(&self) -> impl Iterator<Item = Server> {
        let of_owner = if let Self::Start(run) = self { run.owner.map(|owner| owner.server) } else { None };
        self.fence().and_then(|fence| fence.basis.server).into_iter().chain(of_owner)
    }

    /// Its fence has been found to hold on `server` too.
    pub fn move_to(&mut self, server: Server) {
        let fence = match self {
            Self::Start(run) => run.parent.as_mut(),
            Self::Append(fence, _) => Some(fence),
            Self::Finish(finish) => Some(&mut finish.fence),
            Self::Park(park) => {
                park.reconsider();
                Some(&mut park.fence)
            }
            Self::Confirm(_) => None,
        };
        fence.into_iter().for_each(|fence| fence.basis.server = Some(server));
    }

    /// In rows and bytes.
    pub fn size(&self) -> (usize, usize) {
        match self {
            Self::Start(run) => (1, run.input.size()),
            Self::Append(_, entries) => (entries.len(), entries.iter().map(|entry| entry.outcome.weight()).sum()),
            Self::Finish(finish) => (1, finish.verdict.output.as_ref().map_or(0, Payload::size)),
            Self::Park(_) | Self::Confirm(_) => (1, 0),
        }
    }
}

/// Jobs by statement, each with its place among the answers.
#[derive(Default)]
pub(super) struct Batch<'a> {
    len: usize,
    /// The servers that its jobs build on, and whose they are.
    servers: Vec<SystemTime>,
    owner: Option<Incarnation>,
    starts: Vec<(usize, &'a NewRun)>,
    appends: Vec<(usize, (Fence, &'a [Entry]))>,
    finishes: Vec<(usize, &'a Finish)>,
    parks: Vec<(usize, &'a Park)>,
    confirms: Vec<(usize, Fence)>,
}

impl<'a> Batch<'a> {
    /// A job that cannot share a statement with an earlier one is left out, and so is answered as skipped.
    pub fn new(jobs: impl ExactSizeIterator<Item = &'a Job>) -> Self {
        let mut batch = Self::default();
        let (mut ids, mut written) = (HashSet::new(), HashSet::with_capacity(jobs.len()));
        for job in jobs {
            let place = batch.len;
            batch.len += 1;
            batch.owner = batch.owner.or(job.fence().map(|fence| fence.owner));
            for Server(server) in job.servers() {
                batch.servers.extend((!batch.servers.contains(&server)).then_some(server));
            }
            match job {
                Job::Start(run) if ids.insert(&run.id) => batch.starts.push((place, run)),
                // Two owners of one run can meet here, if this executor has recovered a run of its earlier self.
                Job::Append(fence, entries) if written.insert(fence.key) => {
                    batch.appends.push((place, (*fence, entries)))
                }
                Job::Finish(finish) if written.insert(finish.fence.key) => batch.finishes.push((place, finish)),
                Job::Park(park) if written.insert(park.fence.key) => batch.parks.push((place, park)),
                Job::Confirm(fence) => batch.confirms.push((place, *fence)),
                _ => {}
            }
        }
        // Neighbours share their pages of the tables and the indexes.
        batch.appends.sort_unstable_by_key(|(_, (fence, _))| fence.key);
        let parents: HashSet<RunKey> = batch.finishes.iter().filter_map(|(_, finish)| finish.parent).collect();
        batch.finishes.retain(|(_, finish)| !parents.contains(&finish.fence.key));
        batch
    }

    /// What must run first where the server is not known to be the one that the jobs build on.
    pub fn server_check(&self) -> Option<Query<'a>> {
        (!self.servers.is_empty()).then(|| leases::same_server(self.servers.clone()))
    }

    /// What must run first if it is too large to be sent at once.
    pub fn mark(&self) -> Option<Query<'a>> {
        self.owner.map(leases::marking)
    }

    /// With `repeat`, a write that has committed before is answered as done.
    pub fn queries(&self, identity: &'a Identity, seal: &Seal, repeat: bool) -> Vec<Query<'a>> {
        fn jobs<T: Copy>(placed: &[(usize, T)]) -> Option<Vec<T>> {
            (!placed.is_empty()).then(|| placed.iter().map(|(_, job)| *job).collect())
        }
        if let (1, [(_, (fence, entries))], false) = (self.len, &self.appends[..], repeat)
            && let Some(reply) = entries::append_reply(seal, *fence, entries)
        {
            return vec![reply];
        }
        let queries = [
            jobs(&self.starts).map(|runs| starts::insert(identity, seal, &runs, repeat)),
            jobs(&self.appends).map(|runs| entries::append(seal, &runs, repeat)),
            jobs(&self.finishes).map(|runs| endings::finish(seal, &runs, repeat)),
            jobs(&self.parks).map(|runs| endings::park(seal, &runs)),
            jobs(&self.confirms).map(|fences| runs::confirming(&fences)),
        ];
        queries.into_iter().flatten().chain(riders::of(seal, self.appends.iter().map(|(_, job)| *job))).collect()
    }

    pub fn answers(&self, results: &[Vec<Row>]) -> StoreResult<Vec<Answer>> {
        let mut answers = vec![Answer::Skipped; self.len];
        let mut results = results.iter().map(Vec::as_slice);
        let mut rows_of = |jobs: usize| if jobs == 0 { &[][..] } else { results.next().unwrap_or_default() };

        let mut created = HashMap::<&str, Answer>::with_capacity(self.starts.len());
        for row in rows_of(self.starts.len()) {
            let era = Era(row.try_get::<_, Option<i32>>(3)?.unwrap_or(0));
            let (epoch, server) = (Epoch(row.try_get(4)?), Server(row.try_get(5)?));
            let (key, deadline) = (RunKey(row.try_get(1)?), row.try_get(2)?);
            let run = Created { key, deadline, era, epoch, server, row: row.try_get(6)? };
            created.insert(row.try_get(0)?, Answer::Created(run));
        }
        for (place, run) in &self.starts {
            answers[*place] = created.get(run.id.as_str()).copied().unwrap_or(Answer::Skipped);
        }

        let mut done: Vec<i64> = scalar(rows_of(self.appends.len()))?.unwrap_or_default();
        for row in rows_of(self.finishes.len()).iter().chain(rows_of(self.parks.len())) {
            done.push(row.try_get(0)?);
        }
        for ((place, _), row) in self.confirms.iter().zip(rows_of(self.confirms.len())) {
            answers[*place] =
                row.try_get::<_, Option<_>>(0)?.map_or(Answer::Skipped, |it| Answer::Confirmed(Server(it)));
        }
        done.sort_unstable();
        let fenced = (self.appends.iter().map(|(place, (fence, _))| (place, fence.key)))
            .chain(self.finishes.iter().map(|(place, finish)| (place, finish.fence.key)))
            .chain(self.parks.iter().map(|(place, park)| (place, park.fence.key)));
        for (place, _) in fenced.filter(|(_, key)| done.binary_search(&key.0).is_ok()) {
            answers[*place] = Answer::Done;
        }
        Ok(answers)
    }
}
