//! A password that is asked for at each new connection.

use std::panic::AssertUnwindSafe;
use std::sync::Arc;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;

use crate::error::Error;

#[derive(Clone)]
pub(crate) struct PasswordProvider(Arc<dyn Fn() -> BoxFuture<'static, Result<String, Error>> + Send + Sync>);

impl PasswordProvider {
    pub fn new<F>(provide: impl Fn() -> F + Send + Sync + 'static) -> Self
    where
        F: Future<Output = Result<String, Error>> + Send + 'static,
    {
        Self(Arc::new(move || Box::pin(provide())))
    }

    /// A panic would end the loop that has asked, such as the lease's.
    pub(super) async fn ask(&self) -> Result<String, String> {
        let answer = AssertUnwindSafe(async { (self.0)().await }).catch_unwind().await;
        answer.map_err(|_| "it panicked".to_owned())?.map_err(|error| format!("{error:#}"))
    }
}

impl std::fmt::Debug for PasswordProvider {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("PasswordProvider")
    }
}
