//! What a test's steps did, kept outside the engine, and gates at which the test holds them.

use std::collections::HashSet;
use std::sync::Arc;

use tokio::sync::watch;

#[derive(Clone, Default)]
pub struct Probe(Arc<watch::Sender<Log>>);

#[derive(Default)]
struct Log {
    effects: Vec<String>,
    flags: HashSet<String>,
}

impl Probe {
    /// Logs an effect, and returns how often it has now happened.
    pub fn hit(&self, effect: impl Into<String>) -> usize {
        let (effect, mut count) = (effect.into(), 0);
        self.0.send_modify(|log| {
            count = 1 + log.effects.iter().filter(|logged| **logged == effect).count();
            log.effects.push(effect);
        });
        count
    }

    pub fn effects(&self) -> Vec<String> {
        self.0.borrow().effects.clone()
    }

    /// Returns the effects, and forgets them.
    pub fn take(&self) -> Vec<String> {
        let mut effects = Vec::new();
        self.0.send_modify(|log| effects = std::mem::take(&mut log.effects));
        effects
    }

    pub fn count(&self, effect: &str) -> usize {
        self.0.borrow().effects.iter().filter(|logged| *logged == effect).count()
    }

    /// Waits until `effect` has happened `times` times.
    pub async fn sees(&self, effect: &str, times: usize) {
        let happened = |log: &Log| log.effects.iter().filter(|logged| *logged == effect).count() >= times;
        let seen = tokio::time::timeout(crate::PATIENCE, self.0.subscribe().wait_for(happened)).await.is_ok();
        assert!(seen, "{effect:?} has not happened {times} times: {:?}", self.effects());
    }

    pub fn set(&self, flag: impl Into<String>) {
        self.0.send_modify(|log| log.flags.extend([flag.into()]));
    }

    pub fn clear(&self, flag: &str) {
        self.0.send_modify(|log| log.flags.retain(|set| set != flag));
    }

    pub fn is_set(&self, flag: &str) -> bool {
        self.0.borrow().flags.contains(flag)
    }

    /// Has steps that [`pass`](Self::pass) `effect` wait there.
    pub fn hold(&self, effect: &str) {
        self.set(format!("hold {effect}"));
    }

    pub fn release(&self, effect: &str) {
        self.clear(&format!("hold {effect}"));
    }

    /// Logs `effect`, and then waits for as long as the test holds it.
    pub async fn pass(&self, effect: &str) -> usize {
        let (count, held) = (self.hit(effect), format!("hold {effect}"));
        let _ = self.0.subscribe().wait_for(|log| !log.flags.contains(&held)).await;
        count
    }
}

/// Logs `effect` and returns it. It waits while the test holds `effect`, and fails while `fail EFFECT` is set.
#[durable::step]
pub async fn act(effect: &str) -> durable::Result<String> {
    crate::probe().pass(effect).await;
    if crate::probe().is_set(&format!("fail {effect}")) {
        return Err(durable::Error::msg(format!("{effect} broke")));
    }
    Ok(effect.to_owned())
}
