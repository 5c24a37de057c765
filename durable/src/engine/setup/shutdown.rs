//! Handing runs over and stopping.

use std::sync::Arc;
use std::time::Duration;

use tokio::task::JoinHandle;
use tokio::time::timeout;

use crate::engine::{Core, Durable, fleet};

/// How long the hand-over may take. After that, the runs are recovered like those of a crashed executor.
const HAND_OVER: Duration = Duration::from_secs(5);

impl Durable {
    /// Stops claiming runs, lets steps in flight finish and commit within the
    /// [grace period](crate::Builder::shutdown_grace), and hands every run to the other executors.
    ///
    /// Nothing is cancelled, and no recovery or retry attempt is used. A step still running when the grace period
    /// ends is dropped, and runs again elsewhere. Callers still waiting get [`ErrorKind::ShutDown`](crate::ErrorKind).
    ///
    /// ```no_run
    /// # async fn example(engine: durable::Durable) -> durable::Result<()> {
    /// tokio::signal::ctrl_c().await?;
    /// engine.shutdown().await;
    /// # Ok(()) }
    /// ```
    ///
    /// # Cancel safety
    ///
    /// From its first poll on, the shutdown goes on whether or not it is awaited.
    pub async fn shutdown(&self) {
        let _ = self.core.spawn_shutdown().await;
        self.core.stopped.cancelled().await;
    }
}

impl Core {
    /// In a task, so that it completes whether or not it is awaited.
    fn spawn_shutdown(self: &Arc<Self>) -> JoinHandle<()> {
        let core = self.clone();
        self.runtime.spawn(async move {
            if core.fleet.lease.begin_retiring() {
                core.wind_down().await;
            }
        })
    }

    async fn wind_down(self: &Arc<Self>) {
        self.draining.cancel();
        self.residents.notify_all();
        let _ = timeout(self.settings.shutdown_grace, self.residents.all_gone()).await;
        let hand_over = async {
            self.claimers.wait().await;
            self.residents.all().iter().for_each(|run| self.residents.interrupt(run));
            self.residents.all_gone().await;
            fleet::leave(self).await
        };
        match timeout(HAND_OVER, hand_over).await {
            Ok(Ok(())) => {}
            Ok(Err(error)) => {
                tracing::warn!(%error, "could not hand runs over; they will be recovered as after a crash")
            }
            Err(_) => tracing::warn!("could not hand runs over in time; they will be recovered as after a crash"),
        }
        self.stop();
        let server = self.server.lock().take();
        if server.is_some() {
            let _ = tokio::task::spawn_blocking(move || drop(server)).await;
        }
    }
}
