//! Rules that the compiler would miss, or report far from their cause.
//!
//! Each entry point tells whether the item is sound enough to expand. If not, it is emitted as it was written.

mod determinism;
mod schedule;
mod select;
mod step;
mod workflow;

use syn::{LitStr, Signature};

pub use step::step;
pub use workflow::{class, workflow};

use crate::errors::Errors;

const LONGEST_NAME: usize = 200;

fn name(name: &LitStr, errors: &mut Errors) {
    let text = name.value();
    if text.is_empty() || text.len() > LONGEST_NAME {
        errors.at(name, format!("a name has 1 to {LONGEST_NAME} bytes, and this one has {}", text.len()));
    } else if text.contains("::") {
        errors.at(name, "a name cannot contain `::`, which is reserved; use `.` or `_`");
    } else if text.contains(char::is_control) {
        errors.at(name, "a name cannot contain control characters");
    }
}

fn is_async(signature: &Signature, kind: &str, errors: &mut Errors) {
    if signature.asyncness.is_none() {
        errors.at(signature.fn_token, format!("a {kind} is asynchronous; write `async fn`"));
    }
}
