//! Compiles only if the macros keep doc comments, cause no warning, and work in edition 2021.

#![deny(missing_docs, unused)]

use std::sync::Mutex;

/// In this edition a hand-written `impl Future` would capture neither lifetime.
#[durable::step]
pub async fn join(left: &str, right: &str) -> String {
    format!("{left}{right}")
}

/// In this edition the guard outlives the body's variables, though not its parameters.
#[durable::step]
pub async fn unlock(count: Mutex<u8>) -> u8 {
    *count.lock().expect("nobody else has it")
}

/// Greets.
#[durable::workflow]
pub async fn greet(name: String) -> durable::Result<String> {
    Ok(join("hello ", &name).await)
}

/// Imports `workflow` for a class alone.
pub mod imported {
    use durable::{workflow, workflows};

    /// A class.
    pub struct Shelf;

    #[workflows]
    impl Shelf {
        /// Counts.
        #[workflow]
        pub async fn count() -> durable::Result<u8> {
            Ok(super::unlock(3.into()).await)
        }
    }
}

/// Imports nothing, and has its own meaning for names that an expansion might use.
#[no_implicit_prelude]
pub mod bare {
    /// A class.
    pub struct Box;

    const STEP: u8 = 1;
    const WORKFLOW: u8 = 2;

    /// A tool.
    #[::durable::step(tool, max_attempts = 2)]
    pub async fn add(add: u8) -> u8 {
        add + STEP
    }

    #[::durable::workflows]
    impl Box {
        /// Adds.
        #[workflow]
        pub async fn sum() -> ::durable::Result<u8> {
            ::durable::Result::Ok(add(WORKFLOW).await)
        }
    }
}
