//! Commits one write of a run.

use std::sync::Arc;

use futures_util::future::BoxFuture;

use super::Run;
use crate::replay::Write;
use crate::store::writer::Refused;

/// Gives `write` back once it is committed, or without its entry if its step's transaction was rolled back.
pub(super) fn start(run: Arc<Run>, mut write: Write) -> BoxFuture<'static, Result<Write, Refused>> {
    if write.alone {
        return Box::pin(with_transaction(run, write));
    }
    Box::pin(async move {
        write.entries = match run.core().writer.append(run.fence(), std::mem::take(&mut write.entries)).await {
            Err(Refused::OtherServer(entries)) => {
                write.entries = entries;
                return Box::pin(on_another_server(run, write)).await;
            }
            entries => entries?,
        };
        Ok(write)
    })
}

async fn on_another_server(run: Arc<Run>, mut write: Write) -> Result<Write, Refused> {
    let mut if_written = run.fence();
    if_written.basis.reached = write.entries.last().map_or(0, |entry| entry.seq);
    if run.core().writer.confirm(if_written).await.is_ok() {
        run.doubt_the_server();
        return Ok(write);
    }
    run.confirm().await?;
    write.leave_out_the_database();
    if write.entries.is_empty() { Ok(write) } else { start(run, write).await }
}

async fn with_transaction(run: Arc<Run>, mut write: Write) -> Result<Write, Refused> {
    let transaction = write.ops[0].and_then(|op| run.extras.lock().transactions.remove(&op));
    let (connection, report) = transaction.ok_or(Refused::ShutDown)?;
    match connection.commit(&run.core().db, run.fence(), &write.entries[0]).await {
        Ok(()) => {}
        Err(error) if error.is_fenced() => return Err(Refused::Fenced),
        Err(error) => {
            let _ = report.send(error);
            write.entries.clear();
        }
    }
    Ok(write)
}
