//! What a step's signature must be like.

use syn::{Pat, ReturnType, Type};

use crate::errors::Errors;
use crate::parse::Step;
use crate::tokens::{bare, find};

pub fn step(step: &Step, errors: &mut Errors) -> bool {
    super::name(&step.name, errors);
    for name in &step.skip {
        if !step.parameters.iter().any(|parameter| parameter.bindings.contains(name)) {
            errors.at(name, format!("`{}` has no argument `{name}` to skip", step.function.sig.ident));
        }
    }
    errors.none_from(|errors| {
        super::is_async(&step.function.sig, "step", errors);
        if let ReturnType::Type(_, output) = &step.function.sig.output
            && let Some(opaque) = find(output, "impl")
        {
            errors.at(opaque, "a step's result is read back from the database, so its type must be named");
        }
        transaction(step, errors);
        if step.tool {
            tool(step, errors);
        }
    })
}

fn transaction(step: &Step, errors: &mut Errors) {
    const FIX: &str = "a `transaction` step takes `tx: &Transaction<'_>` first, or for sqlx `tx: &mut PgConnection`; \
                       callers leave that argument out";
    const BOXED: &str = "callers leave out a step's transaction, so under `#[async_trait]` it would not match its trait; \
                         make the step a function or an inherent method, and call that from here";
    let Some(transaction) = &step.transaction else { return };
    match transaction.parameter.as_ref().map(|parameter| &*parameter.written.ty) {
        _ if step.boxed.is_some() => errors.at(&step.function.sig.ident, BOXED),
        Some(ty) if matches!(bare(ty), Type::Reference(_)) => {}
        Some(ty) => errors.at(ty, FIX),
        None => errors.at(&step.function.sig.ident, FIX),
    }
}

fn tool(step: &Step, errors: &mut Errors) {
    const GENERIC: &str = "a tool is called by name, so it cannot be generic; use concrete types";
    let signature = &step.function.sig;
    if let Some(receiver) = signature.receiver() {
        errors
            .at(receiver, "a tool is called by name, with no `self`; make it a free function and use `durable::state`");
    }
    if !signature.generics.params.is_empty() {
        errors.at(&signature.generics, GENERIC);
    }
    for parameter in step.parameters.iter().map(|parameter| &parameter.written) {
        if !matches!(*parameter.pat, Pat::Ident(_)) {
            errors.at(&parameter.pat, "a tool's arguments are passed by name; write `name: Type`");
        }
        if find(&parameter.ty, "impl").is_some() {
            errors.at(&parameter.ty, GENERIC);
        } else if matches!(bare(&parameter.ty), Type::Reference(reference) if reference.mutability.is_some()) {
            errors.at(&parameter.ty, "a tool's caller cannot see changes to an argument; take it by value");
        }
    }
}
