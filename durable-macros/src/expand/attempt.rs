//! The inside of a step's future: its body, run once or until the engine has a result.

use proc_macro2::{Ident, Span, TokenStream};
use quote::{ToTokens, quote, quote_spanned};
use syn::visit_mut::VisitMut;
use syn::{Block, ExprPath, Item, Macro, PatType, Receiver, ReceiverKind, Type, TypeReference};

use super::step::conditions;
use super::{Private, ends, output, some, variable};
use crate::parse::Step;
use crate::tokens::{bare, find, replace, starts_with, starts_with_assignment};

pub fn attempts(step: &Step, state: &Ident) -> TokenStream {
    let (result, body) = (variable("__result"), body(step));
    let next = quote!(if let ::core::option::Option::Some(#result) = #state.next().await { return #result; });
    let attempt = quote!(#state.attempt(#body).await;);
    if !repeats(step) {
        return quote!(#next #attempt #state.finish().await);
    }
    let copies = copies(step);
    let Some(parameter) = step.transaction.as_ref().and_then(|transaction| transaction.parameter.as_ref()) else {
        return quote!(loop { #next #copies #attempt });
    };
    let (ident, ty) = (&parameter.ident, &parameter.written.ty);
    let [connection, transaction, open] = ["__connection", "__tx", "__open"].map(variable);
    let (first, last) = ends(ty);
    let lent = Ident::new("__tx", transaction.span().located_at(last));
    let (driver, begin, lend, leave_open) = match bare(ty) {
        Type::Reference(TypeReference { mutability: Some(_), elem, .. }) => (
            some(quote!(#Private::DriverId::of::<#elem>())),
            quote!(begin_on_driver),
            quote!(#Private::lend::<#elem>(#transaction)),
            quote!(#Private::KeptOpen::by_driver()),
        ),
        _ => (
            quote!(::core::option::Option::None),
            quote!(begin),
            quote_spanned!(transaction.span().located_at(first)=> &#lent),
            quote!(#Private::keep_open(#transaction)),
        ),
    };
    quote! {
        loop {
            #next
            let mut #connection = #state.connect(#driver).await;
            let ::core::option::Option::Some(#transaction) = #state.#begin(&mut #connection).await else { continue };
            {
                let #ident: #ty = #lend;
                #copies
                #attempt
            }
            let #open = #leave_open;
            #state.commit(#connection, #open).await;
        }
    }
}

fn repeats(step: &Step) -> bool {
    step.transaction.is_some() || step.max_attempts.is_some_and(|attempts| attempts > 1)
}

/// How each attempt gets an argument of its own.
#[derive(PartialEq)]
enum Passing {
    Shared,
    Reborrowed,
    Cloned,
}

impl Passing {
    fn of(ty: &Type) -> Self {
        match bare(ty) {
            Type::Reference(reference) if reference.mutability.is_some() => Self::Reborrowed,
            Type::Reference(_) => Self::Shared,
            _ => Self::Cloned,
        }
    }

    fn of_receiver(receiver: &Receiver) -> Self {
        match &receiver.kind {
            ReceiverKind::Reference(_, _, Some(_)) => Self::Reborrowed,
            ReceiverKind::Reference(..) => Self::Shared,
            ReceiverKind::Typed(_, ty) => Self::of(ty),
            _ => Self::Cloned,
        }
    }

    /// Names the type where it can, so that an error about cloning is at the type.
    fn copy(self, argument: impl ToTokens, ty: impl ToTokens) -> TokenStream {
        match self {
            Self::Shared => quote!(#argument),
            Self::Reborrowed => quote!(&mut *#argument),
            Self::Cloned if find(&ty, "impl").is_some() => quote!(#Private::again(&#argument)),
            Self::Cloned => quote!(#Private::again::<#ty>(&#argument)),
        }
    }
}

/// `self` cannot be bound again, so a body that needs its own for each attempt knows it by another name.
pub fn renames_self(step: &Step) -> bool {
    repeats(step) && step.function.sig.receiver().is_some_and(|this| Passing::of_receiver(this) != Passing::Shared)
}

fn renamed_self(at: Span) -> Ident {
    Ident::new("__self", Span::mixed_site().located_at(at))
}

fn copies(step: &Step) -> TokenStream {
    let this = step.function.sig.receiver().filter(|_| renames_self(step)).map(|receiver| {
        let (mutability, name) = (receiver.mutability, renamed_self(receiver.self_token.span));
        let ty = match &receiver.kind {
            ReceiverKind::Typed(_, ty) => ty.to_token_stream(),
            _ => quote_spanned!(receiver.self_token.span=> Self),
        };
        let copy = Passing::of_receiver(receiver).copy(receiver.self_token, ty);
        quote!(let #mutability #name = #copy;)
    });
    let arguments = step.parameters.iter().map(|parameter| {
        let (conditions, ident, ty) = (conditions(parameter), &parameter.ident, &parameter.written.ty);
        let copy = Passing::of(ty).copy(ident, ty);
        quote!(#conditions let #ident = #copy;)
    });
    quote!(#this #(#arguments)*)
}

/// One attempt, which behaves as the `async fn` did: it owns every argument, used or not, and returns the same type.
fn body(step: &Step) -> TokenStream {
    let mut block = (*step.function.block).clone();
    let this = step.function.sig.receiver().map(|receiver| {
        let this = receiver.self_token;
        if renames_self(step) {
            rename_self(&mut block);
            renamed_self(this.span).into_token_stream()
        } else {
            this.into_token_stream()
        }
    });
    let this = this.into_iter();
    let transaction = step.transaction.iter().flat_map(|transaction| &transaction.parameter);
    let bindings = transaction.chain(&step.parameters).map(|parameter| {
        let (conditions, ident, PatType { attrs, pat, .. }) =
            (conditions(parameter), &parameter.ident, &parameter.written);
        let whole = variable("__whole");
        quote! {
            #conditions #[allow(unused_mut)] let mut #whole = #ident;
            #(#attrs)* let #pat = #whole;
        }
    });
    let (output, result) = (output(&step.function.sig), variable("__result"));
    quote! {
        async move {
            // An `async` block has no signature: this gives `return` and `?` their type.
            if let ::core::option::Option::Some(#result) = ::core::option::Option::None::<#output> {
                return #result;
            }
            #(let _ = &#this;)*
            #(#bindings)*
            #[allow(unused_braces, clippy::diverging_sub_expression)]
            let #result: #output = #block;
            #[allow(unreachable_code)]
            #result
        }
    }
}

fn rename_self(block: &mut Block) {
    struct Rename;
    impl VisitMut for Rename {
        fn visit_expr_path_mut(&mut self, expression: &mut ExprPath) {
            if let Some(this) = expression.path.get_ident().filter(|ident| *ident == "self") {
                expression.path = renamed_self(this.span()).into();
            }
        }

        fn visit_macro_mut(&mut self, invocation: &mut Macro) {
            let is_span = invocation.path.segments.last().is_some_and(|name| name.ident == "span");
            invocation.tokens = replace(invocation.tokens.clone(), &|ident, after| {
                // `self::` is a module, and `#[instrument]` writes `self =` to name a field.
                let is_value =
                    ident == "self" && !starts_with(after, "::") && !(is_span && starts_with_assignment(after));
                is_value.then(|| renamed_self(ident.span()).into_token_stream())
            });
        }

        fn visit_item_mut(&mut self, _: &mut Item) {}
    }
    Rename.visit_block_mut(block);
}
