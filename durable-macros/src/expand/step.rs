//! A step: a function that takes its place in the run when it is called, and returns the future that fills it.

use proc_macro2::{Literal, Span, TokenStream};
use quote::{ToTokens, quote, quote_spanned};
use syn::visit::Visit;
use syn::{Attribute, FnArg, ItemFn, ParenthesizedGenericArguments, Signature, Type, TypeReference, parse_quote};

use super::{
    Private, attempt, codec, count, duration, field, option, output, register, returns, some, tool, track_caller,
    variable,
};
use crate::parse::{Backoff, Parameter, Step};

/// Has `#[instrument]` expand before `#[step]`, if it stands below it.
///
/// Its span then covers the body alone, and it sees the parameters as they were written.
pub fn instrument_first(options: TokenStream, function: &ItemFn) -> Option<TokenStream> {
    let is_instrument =
        |attribute: &Attribute| attribute.path().segments.last().is_some_and(|s| s.ident == "instrument");
    let position = function.attrs.iter().position(is_instrument)?;
    let mut function = function.clone();
    let instrument = function.attrs.remove(position);
    Some(quote!(#instrument #[::durable::step(#options)] #function))
}

pub fn step(step: &Step) -> TokenStream {
    let ItemFn { attrs, vis, sig, .. } = &step.function;
    let must_use = (step.boxed.is_none() && !attrs.iter().any(|attribute| attribute.path().is_ident("must_use")))
        .then(|| quote!(#[must_use = "a step does nothing until it is awaited"]));
    let (track_caller, warnings) = (track_caller(attrs), warnings(step));
    let (name, signature, definition) = (&step.name, signature(step), definition(step));
    let limit = option(step.limit.as_ref());
    let registration = register(quote!(#Private::StepName(#name, #limit)));
    let tool = step.tool.then(|| tool::registration(step));
    let (returns, inputs) = (returns(sig), inputs(step));
    let [retry_if, retry_after] = [&step.retry_if, &step.retry_after].map(|function| option(function.as_ref()));
    let state = variable("__step");
    let attempts = attempt::attempts(step, &state);
    let mut future = quote!(async move { #attempts });
    if step.boxed.is_some() {
        future = quote!(::std::boxed::Box::pin(#future));
    }
    quote! {
        #(#attrs)*
        #must_use
        #track_caller
        #vis #signature {
            static __DURABLE_STEP: #Private::StepDef = #definition;
            #registration
            #warnings
            let mut #state = #Private::Step::new(&__DURABLE_STEP, #returns, #retry_if, #retry_after, #inputs);
            #future
        }
        #tool
    }
}

/// What callers see: no `async`, no transaction, and plain names in place of patterns.
fn signature(step: &Step) -> Signature {
    let written = &step.function.sig;
    let receiver = written.receiver().cloned().map(|mut receiver| {
        if attempt::renames_self(step) {
            receiver.mutability = None;
        }
        FnArg::Receiver(receiver)
    });
    let parameters = step.parameters.iter().map(|parameter| -> FnArg {
        let (conditions, ident, ty) = (conditions(parameter), &parameter.ident, &parameter.written.ty);
        parse_quote!(#conditions #ident: #ty)
    });
    let output = output(written);
    Signature {
        asyncness: None,
        inputs: receiver.into_iter().chain(parameters).collect(),
        output: step.boxed.clone().unwrap_or_else(|| parse_quote!(-> impl ::core::future::Future<Output = #output>)),
        ..written.clone()
    }
}

/// The `#[cfg]` of a parameter, which every mention of it needs too.
pub(super) fn conditions(parameter: &Parameter) -> TokenStream {
    let conditions = parameter.written.attrs.iter().filter(|attribute| attribute.path().is_ident("cfg"));
    conditions.map(ToTokens::to_token_stream).collect()
}

fn definition(step: &Step) -> TokenStream {
    let isolation = step.transaction.as_ref().and_then(|transaction| transaction.isolation).map(|level| match level {
        "serializable" => quote!(#Private::Isolation::Serializable),
        "repeatable read" => quote!(#Private::Isolation::RepeatableRead),
        _ => quote!(#Private::Isolation::ReadCommitted),
    });
    let fields = [
        field("name", Some(&step.name)),
        field("max_attempts", step.max_attempts.map(count)),
        field("backoff", step.backoff.as_ref().map(backoff)),
        field("timeout", step.timeout.map(duration).map(some)),
        field("stall_timeout", step.stall_timeout.map(duration).map(some)),
        field("limit", step.limit.as_ref().map(some)),
        field("codec", step.codec.is_some().then(|| codec(step.codec))),
        field("version", step.version.map(count)),
        field("record_inputs", step.record_inputs),
        field("isolation", isolation),
    ];
    quote!(#Private::StepDef { #(#fields)* ..#Private::StepDef::DEFAULT })
}

fn backoff(backoff: &Backoff) -> TokenStream {
    let (initial, max) = (duration(backoff.initial), option(backoff.max.map(duration)));
    let (factor, jitter) = (Literal::f64_unsuffixed(backoff.factor), Literal::f64_unsuffixed(backoff.jitter));
    quote!(#Private::Backoff { initial: #initial, factor: #factor, max: #max, jitter: #jitter })
}

/// A warning at each argument through which the body can change the caller's variables.
///
/// A macro has no way to warn but to use something deprecated.
fn warnings(step: &Step) -> TokenStream {
    struct Search(Option<Span>);
    impl Visit<'_> for Search {
        fn visit_type_reference(&mut self, reference: &TypeReference) {
            self.0 = self.0.or(reference.mutability.map(|mutability| mutability.span));
        }

        // What a callback takes is not the caller's.
        fn visit_parenthesized_generic_arguments(&mut self, _: &ParenthesizedGenericArguments) {}
    }
    let search = |ty: &Type| {
        let mut search = Search(None);
        search.visit_type(ty);
        search.0
    };
    let warning = |at: Span| quote_spanned!(at=> let _ = &::durable::__private::mutable_argument;);
    let this = step.function.sig.receiver().and_then(|receiver| match &receiver.kind {
        syn::ReceiverKind::Reference(_, _, mutability) => mutability.map(|mutability| mutability.span),
        syn::ReceiverKind::Typed(_, ty) => search(ty),
        _ => None,
    });
    let arguments = step.parameters.iter().filter_map(|parameter| {
        let (conditions, warning) = (conditions(parameter), warning(search(&parameter.written.ty)?));
        Some(quote!(#conditions #warning))
    });
    this.map(warning).into_iter().chain(arguments).collect()
}

/// A closure that shows the arguments to the engine.
fn inputs(step: &Step) -> TokenStream {
    let inputs = variable("__inputs");
    let statements = step.parameters.iter().map(|parameter| {
        let (conditions, label, ident) = (conditions(parameter), parameter.label(), &parameter.ident);
        if parameter.bindings.iter().any(|binding| step.skip.contains(binding)) {
            quote!(#conditions #inputs.skip(#label);)
        } else {
            quote!(#conditions #inputs.add(#label, &#ident, #Private::capture!(#ident));)
        }
    });
    let receiver = step.function.sig.receiver().map(|receiver| {
        let this = receiver.self_token;
        let value =
            if matches!(receiver.kind, syn::ReceiverKind::Reference(..)) { quote!(*#this) } else { quote!(#this) };
        let address = quote!(::core::ptr::from_ref(&#value).addr());
        quote!(#inputs.receiver(#Private::identify!(#value), #address, &#this, #Private::capture!(#this));)
    });
    quote!(|#inputs: &mut #Private::Inputs| { #receiver #(#statements)* })
}
