//! What a workflow's signature, and the `impl` block around it, must be like.

use syn::visit::Visit;
use syn::{FnArg, Ident, Item, ItemFn, ItemImpl, Pat, PatType, ReceiverKind, ReturnType, Safety, Type};

use super::{determinism, schedule};
use crate::errors::Errors;
use crate::parse::Workflow;
use crate::tokens::{bare, find, type_text};

const GENERIC: &str = "recovery finds a workflow by its name alone, so it cannot be generic; use concrete types";
const NEEDS_CLASS: &str = "a workflow in an `impl` block needs `#[durable::workflows]` on that block";

/// Also strips the body's `#[allow_nondeterminism]`, which the compiler does not know.
pub fn workflow(workflow: &mut Workflow, errors: &mut Errors) -> bool {
    super::name(&workflow.name, errors);
    if let Some(class) = &workflow.class {
        super::name(&class.name, errors);
    }
    if let Some(schedule) = &workflow.schedule {
        schedule::check(schedule, &workflow.function.sig, errors);
    }
    determinism::check(&mut workflow.function, workflow.allow_nondeterminism, errors);
    errors.none_from(|errors| signature(workflow, errors))
}

pub fn class(block: &ItemImpl, errors: &mut Errors) -> bool {
    errors.none_from(|errors| {
        if let Some((path, _)) = &block.trait_ {
            errors.at(path, "workflows cannot implement a trait; move them to an `impl` block of the type itself");
        }
        if !block.generics.params.is_empty() {
            errors.at(&block.generics, GENERIC);
        }
    })
}

fn signature(workflow: &Workflow, errors: &mut Errors) {
    let signature = &workflow.function.sig;
    super::is_async(signature, "workflow", errors);
    if let Safety::Unsafe(token) = &signature.safety {
        errors.at(token, "the engine calls a workflow, and can uphold no safety contract; remove `unsafe`");
    }
    if !signature.generics.params.is_empty() {
        errors.at(&signature.generics, GENERIC);
    }
    match (signature.receiver(), &workflow.class) {
        (Some(receiver), None) => errors.at(receiver, NEEDS_CLASS),
        (Some(receiver), Some(_)) if !matches!(receiver.kind, ReceiverKind::Reference(_, _, None)) => {
            errors.at(receiver, "runs share their registered instance; take `&self`");
        }
        (None, None) => mention_of_self(&workflow.function).into_iter().for_each(|ty| errors.at(ty, NEEDS_CLASS)),
        _ => {}
    }
    for input in &signature.inputs {
        if let FnArg::Typed(typed) = input {
            parameter(typed, errors);
        }
    }
    match &signature.output {
        ReturnType::Default => {
            errors.at(&signature.ident, "a workflow returns a `Result`; add `-> durable::Result<()>`");
        }
        ReturnType::Type(_, output) => {
            if let Some(opaque) = find(output, "impl") {
                errors.at(opaque, "a workflow's result is read back from the database, so its type must be named");
            }
        }
    }
}

fn parameter(parameter: &PatType, errors: &mut Errors) {
    if !matches!(*parameter.pat, Pat::Ident(_)) {
        errors.at(&parameter.pat, "a workflow's arguments are stored by name; write `name: Type`");
    }
    if let Some(condition) = parameter.attrs.iter().find(|attribute| attribute.path().is_ident("cfg")) {
        errors.at(condition, "stored arguments must be the same in every build; use an `Option`");
    }
    if find(&parameter.ty, "impl").is_some() {
        errors.at(&parameter.ty, GENERIC);
    } else if let Type::Reference(reference) = bare(&parameter.ty) {
        let owned = match bare(&reference.elem) {
            Type::Slice(slice) => format!("Vec<{}>", type_text(&slice.elem)),
            Type::Path(ty) if ty.path.is_ident("str") => "String".to_owned(),
            Type::Path(ty) if ty.path.is_ident("Path") => "PathBuf".to_owned(),
            other => type_text(other),
        };
        errors.at(&parameter.ty, format!("a workflow outlives its caller, so it owns its arguments; take `{owned}`"));
    }
}

fn mention_of_self(function: &ItemFn) -> Option<Ident> {
    struct Search(Option<Ident>);
    impl Visit<'_> for Search {
        fn visit_ident(&mut self, ident: &Ident) {
            if ident == "Self" {
                self.0.get_or_insert_with(|| ident.clone());
            }
        }

        // A nested item has a `Self` of its own.
        fn visit_item(&mut self, _: &Item) {}
    }
    let mut search = Search(None);
    search.visit_item_fn(function);
    search.0
}
