//! `#[step(limit = "…")]`: waiting for a share before each attempt.

use std::future::poll_fn;
use std::sync::Arc;

use futures_util::future::BoxFuture;

use crate::engine::Share;
use crate::engine::run::Scope;
use crate::workflow::operation::Operation;

/// For a step that is an `operation`, or is `nested` in another. Outside a run there is none, and inside a step that has
/// a share of the same limit that one serves for both.
pub(super) fn share<'a>(
    step: &'static str,
    limit: &'static str,
    operation: Option<&'a Operation>,
    nested: Option<&'a Scope>,
) -> BoxFuture<'a, Option<Box<Share>>> {
    Box::pin(async move {
        if let Some(Operation { run, op, .. }) = operation {
            op.permit().await;
            return Some(Box::new(run.share(op, step, limit).await));
        }
        let (run, around) = (&nested?.run, Scope::current()?);
        if !Arc::ptr_eq(run, &around.run) || around.caller()?.limits.contains(&limit) {
            return None;
        }
        let share = Share::ask(run, limit, uuid::Uuid::new_v4().as_u64_pair().1.cast_signed());
        poll_fn(|cx| share.poll(cx, &mut false)).await;
        Some(Box::new(share))
    })
}
