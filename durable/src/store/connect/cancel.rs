//! Ends what a connection is doing on the server, which closing it would not.

use std::time::Duration;

use tokio::time::timeout;
use tokio_postgres::Client;

use super::Target;
use super::tls::Tls;

/// A request can miss, between two statements that were sent together.
const TRIES: u32 = 4;

/// Returns once `client` has nothing under way, or cannot be reached. It must stay open meanwhile, or a pooler would
/// not know whom the request is for. Without a `target`, its TLS settings are unknown; the request holds no password.
pub(crate) async fn cancel(client: &Client, target: Option<&Target>) {
    for tries in 1..=TRIES {
        if timeout(Duration::from_millis(10 << tries), client.batch_execute("")).await.is_ok() {
            return;
        }
        let Ok(tls) = target.map_or_else(|| Tls::unverified().connector(), |target| target.0.tls.connector()) else {
            return;
        };
        if !matches!(timeout(Duration::from_secs(2), client.cancel_token().cancel_query(tls)).await, Ok(Ok(()))) {
            return;
        }
    }
}
