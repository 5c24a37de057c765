#!/bin/sh
# Shows that the model test can fail: runs it on the release of format 1, whose retry goes by guesses.
# Succeeds if the test then reports calls that were repeated or got another's result.
set -eu
cd "$(dirname "$0")/../.."
copy=$(tests/upgrade/release)
rm -rf "$copy/tests/model"
cp -r tests/model "$copy/tests/model"
cd "$copy"

# That release has no table of transitions and no limits on steps, asks nothing, and takes no answers.
sed -i.bak '/_transitions()/d; /Limit::new/d' tests/model/main.rs
sed -i.bak 's/, limit = "books"//' tests/model/steps.rs
cat >tests/model/help.rs <<'END'
use durable::{Durable, EngineError, History};

use crate::case::{Case, Effort};

pub async fn answer(_: &Case, _: &Durable, _: &str, _: &mut Effort) -> Result<(), String> {
    Err("it pauses for nothing".into())
}

pub async fn repeat_culprits(_: &Case, engine: &Durable, id: &str) -> Result<(), EngineError> {
    engine.retry(id).await
}

pub fn names_what_was_not_undone(_: &History) -> bool {
    false
}
END
# Nor has it requests, callbacks or progress.
cat >tests/model/talk.rs <<'END'
use durable::{Durable, Result};
use futures_util::future::BoxFuture;

use crate::interpreter::Scope;

pub const IS_POSSIBLE: bool = false;
pub type Opened = BoxFuture<'static, (String, BoxFuture<'static, Option<String>>)>;

pub fn ask(_: &Scope, _: &str) -> BoxFuture<'static, Result<String>> { unreachable!() }
pub fn callback() -> Opened { unreachable!() }
pub fn complete(_: &Durable, _: String, _: String) { unreachable!() }
pub async fn show(_: &Scope, _: &str) { unreachable!() }
pub async fn check_stream(_: &Durable, _: &str) -> std::result::Result<(), String> { unreachable!() }
END
RUST_LOG=off RUST_LIB_BACKTRACE=0 MODEL_STORIES=0 cargo test --workspace --target-dir .. --test model -- --nocapture 2>&1 | tee model.log
if grep -q "rule 1: another's" model.log && grep -q "rule 2: a success was repeated" model.log; then
    echo "On the release of format 1, the model test fails, as it should."
else
    echo "The model test found nothing wrong with the release of format 1." >&2
    exit 1
fi
