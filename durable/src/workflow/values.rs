//! Values that differ from one execution to the next, and so are recorded.

use std::time::SystemTime;

use uuid::Uuid;

use super::operation::Operation;
use crate::codec::Storable;
use crate::replay::OperationKind;

#[track_caller]
fn recorded<T: Storable + Send>(
    name: &'static str,
    make: fn(Option<&Operation>) -> T,
) -> impl Future<Output = T> + Send {
    let operation = Operation::call(OperationKind::Value, name);
    async move {
        let Some(operation) = operation else { return make(None) };
        if !operation.op.is_recorded() {
            operation.op.permit().await;
            operation.submit_value(make(Some(&operation))).await;
        }
        operation.value().await
    }
}

/// The time by the database's clock, the same on every replay.
#[track_caller]
pub fn now() -> impl Future<Output = SystemTime> + Send {
    recorded("now", |operation| operation.map_or_else(SystemTime::now, |operation| operation.run.now()))
}

/// A random UUID, the same on every replay.
#[track_caller]
pub fn uuid() -> impl Future<Output = Uuid> + Send {
    recorded("uuid", |_| Uuid::new_v4())
}

/// A random number from 0 up to but not including 1, the same on every replay. Not for secrets.
#[track_caller]
pub fn random() -> impl Future<Output = f64> + Send {
    recorded("random", |_| fastrand::f64())
}
