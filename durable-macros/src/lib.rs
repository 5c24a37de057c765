//! The attribute macros of `durable-pg`. Use them through that crate, as `durable::step` and so on.
//!
//! Each macro parses its input (`parse`), checks what the compiler would not (`check`), and writes calls into
//! `durable::__private` (`expand`). No logic of the engine lives here.

mod check;
mod errors;
mod expand;
mod parse;
mod tokens;

use proc_macro::TokenStream;
use quote::ToTokens;

use crate::errors::Errors;

/// Makes an `async fn` a step: inside a workflow its result is recorded, and once recorded it never runs again.
///
/// A step may do any I/O. It can be a free function, a method or an associated function, also under
/// `#[async_trait]`, and it can be generic. Its arguments may be borrowed and need not be serializable. It returns any
/// serde type, or a `Result` whose error is a serde type, a [`StoredError`], `durable::Error` or `anyhow::Error`. Outside
/// a workflow, or inside another step, it is a plain function.
///
/// A digest of its serializable arguments is stored with the result, so that a replay or a retry can tell one call from
/// another. A `&mut` argument gives a warning: a replay skips the body, so the caller would not see its changes. If the
/// workflow never looks at that value, put `#[allow(deprecated)]` on the step.
///
/// A step takes its place in the run when it is *called*, not when it is first polled, so the function becomes one that
/// returns `impl Future`. If the process dies after the body has run and before its result is committed, the body runs
/// again: give outside systems the idempotency key from `durable::context()`.
///
/// # Options
///
/// | Option | Default | Meaning |
/// |---|---|---|
/// | `name = "charge"` | the function's name | The name in the journal. Set it to the old name when you rename the function. |
/// | `max_attempts = 3` | 1 | How often to try before the error is recorded. Owned arguments are cloned for each attempt. |
/// | `backoff = "1s"` | 100 ms, doubling up to a minute, with jitter | A fixed wait between attempts. |
/// | `backoff(initial = "1s", factor = 2.0, max = "1m", jitter = 0.2)` | `"1s"`, 2, no cap, 0 | A wait that grows by `factor` up to `max`. `jitter`, from 0 to 1, is the share of it that may be taken off at random. |
/// | `retry_if = is_transient` | every error | A path or closure, `fn(&E) -> bool`, that says which errors deserve another attempt. |
/// | `retry_after = wait` | none | A path or closure, `fn(&E) -> Option<Duration>`, that takes the wait before the next attempt from the error. With `None`, `backoff` applies. |
/// | `timeout = "60s"` | none | The limit on one attempt. |
/// | `stall_timeout = "30s"` | none | Fails an attempt that goes this long without `context().progress(…)`. |
/// | `limit = "bank"` | none | Each attempt first waits for a share of the `durable::Limit` with this name, which the builder must declare. |
/// | `codec = "json"` or `"bincode"` | JSON if it is exact, else bincode | `"json"` never stores binary. `"bincode"` suits bulk data, and gives way to JSON for types that it cannot decode. |
/// | `version = 2` | 0 | Raise it when the step's logic changes, so that a rerun does not reuse older results. |
/// | `record_inputs` | off | Stores the arguments beside the result. |
/// | `skip(password, client)` | | Arguments that are never looked at or stored. |
/// | `transaction` | off | The first parameter is supplied by the engine and left out by callers: `&Transaction<'_>`; with the feature `sqlx`, `&mut PgConnection` or `&mut sqlx::Transaction<'_, Postgres>`; or `&mut` any `durable::Driver`. Its writes commit together with the step's result. |
/// | `transaction(isolation = "serializable")` | `"read committed"` | The same, at `"read committed"`, `"repeatable read"` or `"serializable"`. |
/// | `tool` | off | Lets the step be called by name with JSON arguments, described by its doc comment. For free functions that are not generic. |
///
/// Durations are written like `"250ms"`, `"10m"`, `"1h 30m"` or `"7d"`. A name has 1 to 200 bytes, without `::` or
/// control characters.
///
/// Other attributes, doc comments and visibility are kept. `#[tracing::instrument]` opens one span for each attempt,
/// and none when the result is replayed.
#[proc_macro_attribute]
pub fn step(options: TokenStream, item: TokenStream) -> TokenStream {
    run(item, |item, errors| {
        let function = parse::function(item, "step")?;
        if let Some(reordered) = expand::instrument_first(options.clone().into(), &function) {
            return Ok(reordered);
        }
        let step = parse::step(options.into(), function.clone(), errors);
        Ok(if check::step(&step, errors) { expand::step(&step) } else { function.into_token_stream() })
    })
}

/// Makes an `async fn` a workflow: a function that runs to its end, however often the process dies on the way.
///
/// A workflow takes owned serde arguments, which are stored by name, and returns a `Result`. Calling it gives a
/// `durable::Call`: await that for the result, or set options on it and `start()` it. Inside another workflow the call
/// is a child. Workflows in an `impl` block need [`macro@workflows`] on the block.
///
/// # Options
///
/// | Option | Default | Meaning |
/// |---|---|---|
/// | `name = "checkout"` | the function's name | The name that runs are stored under; it must be unique in the program. |
/// | `max_recovery_attempts = 10` | 100 | How often a run is recovered after a crash before it is left alone. |
/// | `timeout = "1h"` | none | How long a run may take. |
/// | `expiry = "24h"` | the engine's | How long a run may stay suspended, waiting for a message or an event, before it ends as `TIMED_OUT`. |
/// | `resumable = false` | `true` | With `false`, a run that a crash interrupted becomes `CRASHED` and is not resumed. |
/// | `concurrency = 10` | unlimited | How many runs may be active at once. |
/// | `strict` | off | A suspended run keeps its `concurrency` slot, which gives mutual exclusion. |
/// | `strict_arguments` | off | Pauses a run at the first replayed call whose arguments differ from the recorded ones. Without it that gives a warning, unless calls have swapped places. Each step with arguments then costs a second commit. |
/// | `on_error = alert` | none | A workflow that is started with a `durable::Failure` when a run fails. |
/// | `codec = "json"` or `"bincode"` | JSON if it is exact, else bincode | How arguments and the result are stored; see [`macro@step`]. |
/// | `cron = "0 9 * * MON-FRI"` | none | Runs on a schedule: five fields, or six with the seconds first. The function takes no arguments. |
/// | `timezone = "Europe/Paris"` | `"UTC"` | The IANA time zone of `cron`. |
/// | `missed = "skip"`, `"latest"` or `"all"` | `"latest"` | Which of the times that passed while nothing was running are made up for. |
/// | `catch_up = 24` | 100 | The most runs that `missed = "all"` makes up for. |
/// | `overlap = "allow"`, `"skip"` or `"wait"` | `"allow"` | What a scheduled run does if the one before it has not ended. |
/// | `allow_nondeterminism` | off | Turns off the check below. |
///
/// Durations, cron expressions and time zones are checked at compile time.
///
/// # Determinism
///
/// After a crash the body runs again from the top, and must call the same steps in the same order. So these are
/// compile errors in it, also inside the arguments of macros:
///
/// | Refused | Write instead |
/// |---|---|
/// | `tokio::spawn`, `spawn_blocking`, `thread::spawn` | `join!`, `durable::branch`, a child workflow or a step |
/// | `tokio::time::sleep`, `interval`, `thread::sleep` | `durable::sleep` |
/// | `tokio::time::timeout` | a step's `timeout`, or `select!` against `durable::sleep` |
/// | `SystemTime::now`, `Instant::now`, `Utc::now`, `Timestamp::now` | `durable::now` |
/// | `Uuid::new_v4`, `Uuid::now_v7` | `durable::uuid` |
/// | unseeded `rand` and `fastrand` | `durable::random` |
/// | `select!` with an `async` block as an arm | the same with `biased;`, or `select_biased!` |
///
/// The check reads only the names written in the body: it follows neither calls nor imports. To excuse one statement,
/// put `#[allow_nondeterminism]` on it.
///
/// Doc comments, visibility, `deprecated` and lint levels stay on the function that callers see. Other attributes,
/// such as `#[tracing::instrument]`, go to the body.
#[proc_macro_attribute]
pub fn workflow(options: TokenStream, item: TokenStream) -> TokenStream {
    run(item, |item, errors| {
        let mut workflow = parse::workflow(options.into(), parse::function(item, "workflow")?, errors);
        let sound = check::workflow(&mut workflow, errors);
        Ok(if sound { expand::workflow(&workflow) } else { workflow.function.into_token_stream() })
    })
}

/// Lets an inherent `impl` block hold [workflows](macro@workflow), which are registered under the type's name.
///
/// A workflow without `self` belongs to the class, such as `Mailer`. One that takes `&self` runs on a configured
/// instance, such as `Mailer/eu`: implement `durable::Configured` for the type and pass each instance to
/// `durable::register`, so that recovery can find it again.
///
/// The block cannot be generic. Steps need no attribute on their block.
///
/// # Options
///
/// | Option | Default | Meaning |
/// |---|---|---|
/// | `name = "Mailer"` | the type's name | The class that runs are stored under. Set it to the old name when you rename the type. |
#[proc_macro_attribute]
pub fn workflows(options: TokenStream, item: TokenStream) -> TokenStream {
    run(item, |item, errors| {
        let (class, block) = parse::class(options.into(), item, errors)?;
        let sound = check::class(&block, errors);
        Ok(expand::class(sound.then_some(&class), block))
    })
}

/// Lets steps and workflows return an error enum that wraps errors which cannot be stored, such as `sqlx::Error`.
///
/// Mark one variant `#[durable(other)]`. Its one field is a `durable::Error`, an `anyhow::Error`, a
/// `Box<dyn Error + Send + Sync>` or a `String`.
///
/// | The step returns | The workflow gets, live and on replay alike |
/// |---|---|
/// | a variant whose fields are all serde types | that variant |
/// | any other variant | the marked one, with the original's message and causes |
/// | nothing, since it has timed out or could not commit | the marked one, with the engine's error |
///
/// `retry_if` and `retry_after` see the original. A Postgres error in any field tells a transactional step whether to go
/// again.
///
/// It implements `Serialize`, `Deserialize` and `From<durable::Error>`. Variants are stored as serde's derive stores
/// them, so a stored error needs its variant's and fields' names to stay, and a new field must be an `Option`. It takes no
/// `#[serde]` attributes.
#[proc_macro_derive(StoredError, attributes(durable))]
pub fn stored_error(item: TokenStream) -> TokenStream {
    let parsed = syn::parse(item).and_then(parse::stored_error);
    parsed.map_or_else(syn::Error::into_compile_error, |error| expand::stored_error(&error)).into()
}

/// Emits an item even after an error, so that its callers do not bury that error under their own.
fn run(
    item: TokenStream,
    expand: impl FnOnce(proc_macro2::TokenStream, &mut Errors) -> syn::Result<proc_macro2::TokenStream>,
) -> TokenStream {
    let mut errors = Errors::default();
    let expanded = expand(item.clone().into(), &mut errors);
    let mut output = errors.keep(expanded).unwrap_or_else(|| item.into());
    errors.to_tokens(&mut output);
    output.into()
}
