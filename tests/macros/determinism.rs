//! What the check of workflow bodies must let through. What it refuses is in `tests/compile`.

use std::time::{Duration, Instant};

use durable::{Result, step, workflow};
use support::act;

use crate::run;

#[workflow]
async fn excused() -> Result<bool> {
    #[allow_nondeterminism]
    let began = Instant::now();
    #[allow_nondeterminism]
    std::thread::sleep(Duration::ZERO);
    let ended = {
        #[allow_nondeterminism]
        Instant::now()
    };
    Ok(began <= ended)
}

#[workflow(allow_nondeterminism)]
async fn wholly_excused() -> Result<bool> {
    #[allow_nondeterminism]
    let id = uuid::Uuid::new_v4();
    Ok(id != uuid::Uuid::new_v4())
}

#[tokio::test]
async fn a_statement_or_a_whole_workflow_can_be_excused() {
    assert!(run(excused()).await.0);
    assert!(run(wholly_excused()).await.0);
}

#[workflow]
async fn sound() -> Result<Vec<String>> {
    #[step]
    async fn nested() -> u64 {
        fastrand::u64(..)
    }

    fastrand::Rng::with_seed(nested().await).bool();
    let plain = tokio::select! {
        won = act("plain") => async { won }.await?,
        () = durable::sleep(Duration::from_secs(3600)) => "slept".into(),
    };
    let biased = tokio::select! {
        biased;
        won = async { act("biased").await } => won?,
        () = std::future::pending() => "never".into(),
    };
    Ok(vec![plain, biased])
}

#[tokio::test]
async fn nested_steps_seeded_generators_and_safe_selects_need_no_excuse() {
    assert_eq!(run(sound()).await.0, ["plain", "biased"]);
}
