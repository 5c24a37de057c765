//! Which step's error a workflow failed with.

use std::borrow::Cow;
use std::collections::VecDeque;

use super::Entry;
use crate::error::Error;
use crate::model::Cause;

/// How many of the latest errors are remembered.
const KEPT: usize = 256;

#[derive(Default)]
pub(crate) struct Blame {
    errors: VecDeque<Delivered>,
    /// The last result delivered, not counting branches, was an error.
    just_failed: bool,
}

struct Delivered {
    name: Cow<'static, str>,
    token: i64,
    attempts: u32,
    error: Error,
}

impl Blame {
    /// `result` has reached the workflow, after `attempts` attempts.
    pub(super) fn deliver(&mut self, result: &Entry, attempts: impl FnOnce() -> u32) {
        let error = result.outcome.error();
        self.just_failed = error.is_some() || self.just_failed && result.kind.opens_branch();
        if let Some(error) = error.cloned() {
            if self.errors.len() == KEPT {
                self.errors.pop_front();
            }
            self.errors.push_back(Delivered {
                name: result.name.clone(),
                token: result.token,
                attempts: attempts(),
                error,
            });
        }
    }

    pub(super) fn has_seen_an_error(&self) -> bool {
        !self.errors.is_empty()
    }

    /// Names the step behind a workflow's error: the last whose error it quotes, or else one that failed just before.
    pub fn attach(&self, cause: Cause) -> Cause {
        let quoted = self.errors.iter().rev().find(|step| cause.error.mentions(&step.error));
        match quoted.or(self.errors.back().filter(|_| self.just_failed)) {
            Some(step) => {
                let error = cause.error.with_backtrace_of(&step.error);
                Cause { error, ..cause }.at_step(&step.name, step.token, step.attempts)
            }
            None => cause,
        }
    }
}
