//! Who was paid, how often, and under which key.

use std::collections::BTreeSet;

use durable::{context, step};
use support::{Site, act, probe};

/// Logs the key that it has, and then does what [`act`] does for `who`. The receipt is `who`.
#[step]
pub async fn pay(who: &str) -> durable::Result<String> {
    note_key(who);
    act(who).await
}

/// Logs the calling step's idempotency key under `label`.
pub fn note_key(label: &str) {
    probe().hit(format!("key of {label}: {}", context().idempotency_key()));
}

/// The keys logged under `label`, one for each execution.
pub fn keys(site: &Site, label: &str) -> Vec<String> {
    logged(site, &format!("key of {label}: "))
}

/// What follows `prefix` in each effect that has it.
pub fn logged(site: &Site, prefix: &str) -> Vec<String> {
    site.probe.effects().iter().filter_map(|effect| effect.strip_prefix(prefix)).map(str::to_owned).collect()
}

pub fn distinct(values: &[String]) -> usize {
    values.iter().collect::<BTreeSet<_>>().len()
}
