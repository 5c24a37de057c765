//! `#[step(limit = "…")]`: waiting for a share before each attempt.

use std::future::poll_fn;
use std::sync::Arc;

use futures_util::future::BoxFuture;

use crate::engine::Share;
use crate::engine::run::Scope;
use crate::workflow::operation::Operation;

/// For a step that is an `operation`, or is `nested` in another. Outside a run there is none.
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
        if !Arc::ptr_eq(run, &around.run) {
            return None;
        }
        let rides = around.caller()?.limits.contains(&limit);
        let share = Share::ask(run, limit, uuid::Uuid::new_v4().as_u64_pair().1.cast_signed(), rides);
        poll_fn(|cx| share.poll(cx, &mut false)).await;
        Some(Box::new(share))
    })
}
