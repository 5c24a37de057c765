//! Group commit: the starts, checkpoints and endings of all runs, sent as whatever has gathered.
//!
//! Nothing waits on a timer. A lone write goes at once, and batches grow only while commits are in flight. A run has
//! one write under way at a time, which keeps its entries in order whichever lane takes them.

mod batch;

use std::sync::Arc;
use std::time::SystemTime;

use tokio::sync::{Mutex, mpsc, oneshot};

use self::batch::{Answer, Batch, Job};
use super::endings::{Finish, Park};
use super::runs::{self, Found};
use super::starts::{Labels, NewRun};
use super::{Backoff, Db, Line, StoreError, persist};
use crate::model::{Era, Fence, RunKey};
use crate::replay::Entry;

/// The bounds of one run's write. A batch stops growing at `BATCH_ROWS`, past which it gains nothing, or `MAX_BYTES`.
pub(crate) const MAX_ROWS: usize = 1024;
pub(crate) const MAX_BYTES: usize = 2 << 20;
const BATCH_ROWS: usize = 256;

/// While one lane waits for its commit to reach the disk, the other's statements execute.
pub(crate) const LANES: usize = 2;

/// How often a skipped write is simply sent again before anyone asks why: most often the other lane had its row, or
/// its parent's.
const QUIET_TRIES: u32 = 4;

/// A job, its size in rows and bytes, and where to answer.
type Request = (Arc<Job>, (usize, usize), oneshot::Sender<Answer>);

pub(crate) struct Writer {
    db: Arc<Db>,
    labels: Labels,
    requests: mpsc::UnboundedSender<Request>,
}

/// The end of the writer's queue that its lanes share.
pub(crate) struct Intake(Mutex<mpsc::UnboundedReceiver<Request>>);

#[derive(Debug)]
pub(crate) enum Refused {
    /// The run has changed hands, which may be the doing of this very write if its first answer was lost.
    Fenced,
    /// The database will never take these values.
    Rejected(StoreError),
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
}

impl Writer {
    pub fn new(db: &Arc<Db>, labels: Labels) -> (Self, Arc<Intake>) {
        let (requests, intake) = mpsc::unbounded_channel();
        (Self { db: db.clone(), labels, requests }, Arc::new(Intake(Mutex::new(intake))))
    }

    /// Commits batches for ever.
    pub async fn lane(&self, intake: Arc<Intake>) {
        let mut line = Line::new(&self.db);
        let mut backoff = Backoff::default();
        loop {
            let requests = intake.gather().await;
            let batch = Batch::new(requests.iter().map(|(job, ..)| &**job));
            let queries = batch.queries(&self.labels, false);
            metrics::histogram!("durable_batch_size").record(requests.len() as f64);
            let sent = std::time::Instant::now();
            let answers = loop {
                match line.run_all(&queries).await.and_then(|rows| batch.answers(&rows)) {
                    Ok(answers) => break answers,
                    Err(error) if error.is_disconnect() => backoff.after("commit checkpoints", &error).await,
                    // One bad row, or a repeat of a batch that did commit. Each write finds out which by itself.
                    Err(_) => break requests.iter().map(|_| Answer::BatchFailed).collect(),
                }
            };
            metrics::histogram!("durable_commit_seconds").record(sent.elapsed());
            backoff.reset();
            drop(queries);
            for ((job, _, reply), answer) in requests.into_iter().zip(answers) {
                drop(job);
                let _ = reply.send(answer);
            }
        }
    }

    /// Gives `run` back, and whether it was created or its id was taken.
    pub async fn start(&self, run: NewRun) -> Result<(NewRun, Started), Refused> {
        let job = Arc::new(Job::Start(Box::new(run)));
        let Job::Start(run) = &*job else { unreachable!() };
        let mut backoff = Backoff::default();
        let started = loop {
            if let Answer::Created(created) = self.attempt(&job).await? {
                break Started::Created(created);
            }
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
            _ => unreachable!("a lane lets go of a job before it answers"),
        }
    }

    /// Gives `entries` back once they are committed.
    pub async fn append(&self, fence: Fence, entries: Vec<Entry>) -> Result<Vec<Entry>, Refused> {
        match self.fenced(fence, Job::Append(fence, entries)).await? {
            Job::Append(_, entries) => Ok(entries),
            _ => unreachable!(),
        }
    }

    /// Gives `finish` back once it is committed.
    pub async fn finish(&self, finish: Finish) -> Result<Finish, Refused> {
        match self.fenced(finish.fence, Job::Finish(Box::new(finish))).await? {
            Job::Finish(finish) => Ok(*finish),
            _ => unreachable!(),
        }
    }

    pub async fn park(&self, park: Park) -> Result<(), Refused> {
        self.fenced(park.fence, Job::Park(Box::new(park))).await.map(drop)
    }

    async fn fenced(&self, fence: Fence, job: Job) -> Result<Job, Refused> {
        let job = Arc::new(job);
        let mut backoff = Backoff::default();
        while !matches!(self.attempt(&job).await?, Answer::Done) {
            Box::pin(self.wait_for_row(Some(fence), &mut backoff)).await?;
        }
        Ok(Arc::into_inner(job).expect("a lane lets go of a job before it answers"))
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
        let (reply, answer) = oneshot::channel();
        self.requests.send((job.clone(), job.size(), reply)).map_err(|_| Refused::ShutDown)?;
        match answer.await.map_err(|_| Refused::ShutDown)? {
            Answer::BatchFailed => Box::pin(self.alone(job)).await,
            answer => Ok(answer),
        }
    }

    /// Writes `job` through the pool, where it can fail or wait without holding up a lane.
    async fn alone(&self, job: &Job) -> Result<Answer, Refused> {
        let batch = Batch::new([job]);
        let queries = batch.queries(&self.labels, true);
        let rows = persist("commit a checkpoint", || self.db.run_all(&queries)).await;
        let answers = rows.and_then(|rows| batch.answers(&rows)).map_err(Refused::Rejected)?;
        Ok(answers.into_iter().next().unwrap_or(Answer::Skipped))
    }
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
