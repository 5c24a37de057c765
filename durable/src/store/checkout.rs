//! A connection in use, and what becomes of it when its user goes away.

use std::time::Duration;

use deadpool_postgres::{ClientWrapper, Object};
use tokio::sync::OwnedMutexGuard;
use tokio_postgres::Client;

use super::connect::{Target, cancel};

/// How long a request that nobody awaits any more may take to end by itself.
const GRACE: Duration = Duration::from_millis(50);

pub(super) enum Held {
    Pooled(Object),
    Reserve(OwnedMutexGuard<Option<ClientWrapper>>),
    Own(ClientWrapper),
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Condition {
    Idle,
    /// All of a transaction has been sent.
    Busy,
    /// It may be in a transaction, or broken.
    Unsound,
}

/// Unless it is idle when dropped, its statement is cancelled and it is closed.
pub(super) struct Checkout {
    held: Option<Held>,
    target: Option<Target>,
    pub condition: Condition,
}

impl Checkout {
    pub fn new(held: Held, target: Option<&Target>) -> Self {
        Self { held: Some(held), target: target.cloned(), condition: Condition::Idle }
    }

    pub fn is_the_reserve(&self) -> bool {
        matches!(self.held, Some(Held::Reserve(_)))
    }

    pub fn client(&self) -> &Client {
        match self.held.as_ref().expect("present until dropped") {
            Held::Pooled(client) => client,
            Held::Reserve(client) => client.as_ref().expect("connected before it is lent"),
            Held::Own(client) => client,
        }
    }

    pub fn client_mut(&mut self) -> &mut Client {
        match self.held.as_mut().expect("present until dropped") {
            Held::Pooled(client) => client,
            Held::Reserve(client) => client.as_mut().expect("connected before it is lent"),
            Held::Own(client) => client,
        }
    }

    fn detach(&mut self) -> Option<ClientWrapper> {
        match self.held.take()? {
            Held::Pooled(client) => Some(Object::take(client)),
            Held::Reserve(mut client) => client.take(),
            Held::Own(client) => Some(client),
        }
    }
}

impl Drop for Checkout {
    fn drop(&mut self) {
        let (runtime, target) = (tokio::runtime::Handle::try_current(), self.target.take());
        match (self.condition, runtime) {
            (Condition::Idle, _) => {}
            (Condition::Busy, Ok(runtime)) => {
                let mut left = Self { held: self.held.take(), target, condition: Condition::Unsound };
                runtime.spawn(async move {
                    if let Ok(Ok(())) = tokio::time::timeout(GRACE, left.client().batch_execute("")).await {
                        left.condition = Condition::Idle;
                    }
                    drop(left);
                });
            }
            (_, runtime) => {
                if let (Some(client), Ok(runtime)) = (self.detach().filter(|client| !client.is_closed()), runtime) {
                    runtime.spawn(async move { cancel(&client, target.as_ref()).await });
                }
            }
        }
    }
}
