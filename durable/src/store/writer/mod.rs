//! Group commit: the starts, checkpoints and endings of all runs, sent as whatever has gathered.
//!
//! Nothing waits on a timer. A lone write goes at once, and batches grow only while commits are in flight. A run has
//! one write under way at a time, which keeps its entries in order whichever worker takes them.

mod batch;

use std::sync::Arc;
use std::time::SystemTime;

use tokio::sync::{Mutex, mpsc, oneshot};
use tokio_util::task::TaskTracker;

use self::batch::{Answer, Batch, Job};
use super::endings::{Finish, Park};
use super::runs::{self, Found};
use super::starts::{Identity, NewRun};
use super::{Backoff, Db, DedicatedConnection, StoreError, StoreResult, persist};
use crate::model::{Epoch, Era, Fence, RowPlace, RunKey, Server};
use crate::replay::Entry;

/// The bounds of one run's write. A batch stops growing at `BATCH_ROWS`, past which it gains nothing, or `MAX_BYTES`.
pub(crate) const MAX_ROWS: usize = 1024;
pub(crate) const MAX_BYTES: usize = 2 << 20;
const BATCH_ROWS: usize = 384;

/// The most bytes that a socket surely takes without its reader's help.
const AT_ONCE: usize = 32 << 10;

/// While one worker waits for its commit to reach the disk, the other's statements execute.
pub(crate) const WORKERS: usize = 2;

/// How often a skipped write is simply sent again before anyone asks why: most often the other worker had its row, or
/// its parent's.
const QUIET_TRIES: u32 = 4;

/// A job, its size in rows and bytes, and where to answer.
type Request = (Arc<Job>, (usize, usize), oneshot::Sender<Answer>);

pub(crate) struct Writer {
    db: Arc<Db>,
    identity: Identity,
    requests: mpsc::UnboundedSender<Request>,
    /// The starts that are written alone: because their batches failed, and because those might.
    failed_starts: TaskTracker,
    lone_starts: TaskTracker,
}

/// The end of the writer's queue that its workers share.
pub(crate) struct Intake(Mutex<mpsc::UnboundedReceiver<Request>>);

#[derive(Debug)]
pub(crate) enum Refused {
    /// The run has changed hands, which may be the doing of this very write if its first answer was lost.
    Fenced,
    /// The database will never take these values.
    Rejected(StoreError),
    /// The server has restarted or failed over, so these entries may build on what is lost. An earlier try may have
    /// written them.
    OtherServer(Vec<Entry>),
    ShutDown,
}

#[derive(Debug)]
pub(crate) enum Started {
    Created(Created),
    Exists(Found),
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Created {
    pub key: RunKey,
    pub deadline: Option<SystemTime>,
    pub era: Era,
    pub epoch: Epoch,
    pub server: Server,
    pub row: RowPlace,
}

impl Writer {
    pub fn new(db: &Arc<Db>, identity: Identity) -> (Self, Arc<Intake>) {
        let (requests, intake) = mpsc::unbounded_channel();
        let (failed_starts, lone_starts) = Default::default();
        (Self { db: db.clone(), identity, requests, failed_starts, lone_starts }, Arc::new(Intake(Mutex::new(intake))))
    }

    /// Commits batches for ever. An `eager` worker connects at once, while the server has a connection to spare.
    pub async fn work(&self, intake: Arc<Intake>, eager: bool) {
        let (mut connection, mut backoff) = (DedicatedConnection::new(&self.db), Backoff::default());
        if eager {
            let _ = connection.connect().await;
        }
        loop {
            // A worker that has lost its connection leaves the work to the other.
            while backoff.tries() > 0
                && let Err(error) = connection.connect().await
            {
                backoff.after("commit checkpoints", &error).await;
            }
            let mut requests = intake.gather().await;
            metrics::histogram!("durable_batch_size").record(requests.len() as f64);
            let sent = std::time::Instant::now();
            let answers = match self.commit(&mut connection, &mut requests).await {
                Ok(answers) => answers,
                Err(error) if error.is_disconnect() => {
                    backoff.after("commit checkpoints", &error).await;
                    requests.into_iter().for_each(|request| drop(self.requests.send(request)));
                    continue;
                }
                // One bad row, or a repeat of a batch that did commit. Each write finds out which by itself.
                Err(_) => requests.iter().map(|_| Answer::BatchFailed).collect(),
            };
            metrics::histogram!("durable_commit_seconds").record(sent.elapsed());
            backoff.reset();
            requests.into_iter().zip(answers).for_each(|(request, answer)| reply(request, answer));
        }
    }

    /// Answers and takes out the requests that build on another server, and commits the rest.
    async fn commit(
        &self,
        connection: &mut DedicatedConnection,
        requests: &mut Vec<Request>,
    ) -> StoreResult<Vec<Answer>> {
        connection.connect().await?;
        let server = connection.server();
        let is_foreign = |(job, ..): &mut Request| server.is_some_and(|new| job.servers().any(|old| old != new));
        requests.extract_if(.., is_foreign).for_each(|request| reply(request, Answer::OtherServer));
        let batch = Batch::new(requests.iter().map(|(job, ..)| &**job));
        let writes = batch.queries(&self.identity, &self.db.seal, false);
        let is_large = writes.len() > 1 && requests.iter().map(|(_, (_, bytes), _)| bytes).sum::<usize>() > AT_ONCE;
        let before = [server.is_none().then(|| batch.server_check()), is_large.then(|| batch.mark())];
        let mut queries: Vec<_> = before.into_iter().flatten().flatten().collect();
        let checks = queries.len();
        queries.extend(writes);
        if queries.is_empty() { Ok(Vec::new()) } else { batch.answers(&connection.run_all(&queries).await?[checks..]) }
    }

    /// Gives `run` back, and whether it was created or its id was taken.
    pub async fn start(&self, run: NewRun) -> Result<(NewRun, Started), Refused> {
        let (mut job, mut backoff) = (Arc::new(Job::Start(Box::new(run))), Backoff::default());
        let started = loop {
            match self.attempt(&job).await? {
                Answer::Created(created) => break Started::Created(created),
                Answer::OtherServer => {
                    Box::pin(self.move_over(&mut job)).await?;
                    continue;
                }
                _ => {}
            }
            let Job::Start(run) = &*job else { unreachable!() };
            if run.parent.is_some() && !run.may_exist && backoff.tries() < QUIET_TRIES {
                backoff.pause().await;
                continue;
            }
            let found = Box::pin(persist("look up a run", || runs::find(&self.db, &run.id)));
            if let Some(found) = found.await.map_err(Refused::Rejected)? {
                break Started::Exists(found);
            }
            Box::pin(self.wait_for_row(run.parent, &mut backoff)).await?;
        };
        match Arc::into_inner(job) {
            Some(Job::Start(run)) => Ok((*run, started)),
            _ => unreachable!("a worker lets go of a job before it answers"),
        }
    }

    /// Gives `entries` back once they are committed. Every step comes through here, so the usual case has a small future.
    pub async fn append(&self, fence: Fence, entries: Vec<Entry>) -> Result<Vec<Entry>, Refused> {
        let job = Arc::new(Job::Append(fence, entries));
        let job = match self.send(&job)?.await.map_err(|_| Refused::ShutDown)? {
            Answer::Done => Arc::into_inner(job).expect("a worker lets go of a job before it answers"),
            answer => Box::pin(self.fenced(job, Some(answer))).await?,
        };
        let Job::Append(_, entries) = job else { unreachable!() };
        Ok(entries)
    }

    /// Gives `finish` back once it is committed.
    pub async fn finish(&self, finish: Finish) -> Result<Finish, Refused> {
        match self.fenced(Job::Finish(Box::new(finish)).into(), None).await? {
            Job::Finish(finish) => Ok(*finish),
            _ => unreachable!(),
        }
    }

    pub async fn park(&self, park: Park) -> Result<(), Refused> {
        self.fenced(Job::Park(Box::new(park)).into(), None).await.map(drop)
    }

    /// Goes on from the `first` answer, if the job has been sent once.
    async fn fenced(&self, mut job: Arc<Job>, mut first: Option<Answer>) -> Result<Job, Refused> {
        let (fence, mut backoff) = (job.fence(), Backoff::default());
        let is_done = loop {
            let has_waited_for_its_parent = backoff.tries() > 2 * QUIET_TRIES && matches!(*job, Job::Finish(_));
            let answer = match first.take() {
                Some(Answer::BatchFailed) => Box::pin(self.alone(&job)).await?,
                Some(answer) => answer,
                None if has_waited_for_its_parent => Box::pin(self.alone(&job)).await?,
                None => self.attempt(&job).await?,
            };
            match answer {
                Answer::Done => break true,
                Answer::OtherServer if matches!(*job, Job::Append(..)) => break false,
                Answer::OtherServer => Box::pin(self.move_over(&mut job)).await?,
                _ => Box::pin(self.wait_for_row(fence, &mut backoff)).await?,
            }
        };
        match Arc::into_inner(job).expect("a worker lets go of a job before it answers") {
            Job::Append(_, entries) if !is_done => Err(Refused::OtherServer(entries)),
            job => Ok(job),
        }
    }

    /// The server that there is now, if it has all that `fence` builds on.
    pub async fn confirm(&self, fence: Fence) -> Result<Server, Refused> {
        match self.attempt(&Arc::new(Job::Confirm(fence))).await? {
            Answer::Confirmed(server) => Ok(server),
            _ => {
                self.db.note_disconnect();
                Err(Refused::Fenced)
            }
        }
    }

    /// A new run goes into line, since the server may have lost the lease of the executor that meant to have it.
    async fn move_over(&self, job: &mut Arc<Job>) -> Result<(), Refused> {
        let job = Arc::get_mut(job).expect("a worker lets go of a job before it answers");
        if let Job::Start(run) = job {
            run.owner = None;
        }
        if let Some(fence) = job.fence() {
            job.move_to(self.confirm(fence).await?);
        }
        Ok(())
    }

    /// A skipped row was either locked, which passes, or has changed hands.
    async fn wait_for_row(&self, fence: Option<Fence>, backoff: &mut Backoff) -> Result<(), Refused> {
        if let Some(fence) = fence.filter(|_| backoff.tries() >= QUIET_TRIES) {
            let held = persist("check a run's owner", || runs::is_held(&self.db, fence)).await;
            if !held.map_err(Refused::Rejected)? {
                return Err(Refused::Fenced);
            }
        }
        backoff.pause().await;
        Ok(())
    }

    async fn attempt(&self, job: &Arc<Job>) -> Result<Answer, Refused> {
        let is_a_start = matches!(**job, Job::Start(_));
        if is_a_start && self.may_meet_a_held_id() {
            return Box::pin(self.lone_starts.track_future(self.alone(job))).await;
        }
        match self.send(job)?.await.map_err(|_| Refused::ShutDown)? {
            Answer::BatchFailed if is_a_start => Box::pin(self.failed_starts.track_future(self.alone(job))).await,
            Answer::BatchFailed => Box::pin(self.alone(job)).await,
            answer => Ok(answer),
        }
    }

    fn send(&self, job: &Arc<Job>) -> Result<oneshot::Receiver<Answer>, Refused> {
        let (reply, answer) = oneshot::channel();
        self.requests.send((job.clone(), job.size(), reply)).map_err(|_| Refused::ShutDown)?;
        Ok(answer)
    }

    /// An insert cannot skip an id that an open transaction has taken. While a start waits for one, so may the next.
    fn may_meet_a_held_id(&self) -> bool {
        !self.failed_starts.is_empty() || !self.lone_starts.is_empty() && self.db.has_blocked_requests()
    }

    /// Writes `job` through the pool, where it can fail or wait without holding up a worker.
    async fn alone(&self, job: &Job) -> Result<Answer, Refused> {
        let batch = Batch::new(std::iter::once(job));
        let mut queries = Vec::from_iter(batch.server_check());
        let checks = queries.len();
        queries.extend(batch.queries(&self.identity, &self.db.seal, true));
        let answers = match persist("commit a checkpoint", || self.db.run_all(&queries)).await {
            Err(error) if error.is_another_server() => return Ok(Answer::OtherServer),
            rows => rows.and_then(|rows| batch.answers(&rows[checks..])).map_err(Refused::Rejected)?,
        };
        Ok(answers.into_iter().next().unwrap_or(Answer::Skipped))
    }
}

fn reply((job, _, sender): Request, answer: Answer) {
    drop(job);
    let _ = sender.send(answer);
}

impl Intake {
    async fn gather(&self) -> Vec<Request> {
        let mut queue = self.0.lock().await;
        let mut requests = Vec::new();
        let (mut rows, mut bytes) = (0, 0);
        let mut next = queue.recv().await;
        while let Some(request) = next.take() {
            let (more_rows, more_bytes) = request.1;
            (rows, bytes) = (rows + more_rows, bytes + more_bytes);
            requests.push(request);
            if rows < BATCH_ROWS && bytes < MAX_BYTES {
                next = queue.try_recv().ok();
            }
        }
        requests
    }
}
