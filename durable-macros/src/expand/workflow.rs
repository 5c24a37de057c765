//! A workflow: a function that describes a call, with the registered definition and the real body inside it.

use proc_macro2::{Ident, TokenStream};
use quote::{ToTokens, quote, quote_spanned};
use syn::ext::IdentExt;
use syn::{Attribute, FnArg, ItemFn, Pat, Type};

use super::{
    Private, codec, count, duration, ends, field, location, option, output, parameter_list, parenthesized, register,
    returns, some, variable,
};
use crate::parse::{Schedule, Workflow};
use crate::tokens::find;

/// Attributes about the function that callers see. Lint levels reach the body from there.
const OUTER: [&str; 9] = ["doc", "cfg", "deprecated", "must_use", "allow", "expect", "warn", "deny", "forbid"];

pub fn workflow(workflow: &Workflow) -> TokenStream {
    let ItemFn { attrs, vis, sig, .. } = &workflow.function;
    let (outer, inner): (Vec<_>, Vec<_>) =
        attrs.iter().partition(|attribute| OUTER.iter().any(|name| attribute.path().is_ident(name)));
    let (body, body_path) = body(workflow, &inner);
    let definition = definition(workflow, &body_path);
    let (fn_token, name, inputs, returns) = (sig.fn_token, &sig.ident, inputs(workflow), returns(sig));
    let receiver = option(sig.receiver().map(|receiver| {
        let this = receiver.self_token;
        quote_spanned!(this.span=> ::durable::__private::receiver(#this))
    }));
    let registration = register(quote!(#Private::Registered(&__DURABLE_WORKFLOW)));
    let codec = codec(workflow.codec);
    let arguments = parameters(workflow).map(|(ident, ty)| {
        let label = ident.unraw().to_string();
        quote!(.with::<#ty>(#label, &#ident, #codec))
    });
    let output = output(sig);
    let [value, error] = ["Value", "Error"].map(|part| {
        let (first, last) = ends(&output);
        let part = Ident::new(part, last);
        quote_spanned!(first=> <#output as ::durable::__private::WorkflowResult>::#part)
    });
    quote! {
        // Schedules, queues and recovery reach it by name, so it is in use even if nothing calls it.
        #[allow(dead_code)]
        #(#outer)*
        #[track_caller]
        #vis #fn_token #name(#inputs) -> ::durable::Call<#value, #error> {
            #body
            static __DURABLE_WORKFLOW: #Private::WorkflowDef = #definition;
            #registration
            #Private::call(&__DURABLE_WORKFLOW, #receiver, #Private::Arguments::new() #(#arguments)*, #returns)
        }
    }
}

fn parameters(workflow: &Workflow) -> impl Iterator<Item = (&Ident, &Type)> {
    workflow.function.sig.inputs.iter().filter_map(|input| {
        let FnArg::Typed(typed) = input else { return None };
        let Pat::Ident(binding) = &*typed.pat else { return None };
        Some((&binding.ident, &*typed.ty))
    })
}

/// The parameters without `mut` or attributes, which concern only the body.
fn inputs(workflow: &Workflow) -> TokenStream {
    let receiver = workflow.function.sig.receiver().into_iter();
    let parameters = parameters(workflow).map(|(ident, ty)| quote!(#ident: #ty));
    quote!(#(#receiver,)* #(#parameters),*)
}

/// The user's function, and the path to call it by.
///
/// As an associated function it keeps its name, for spans and backtraces, without hiding the outer function from a
/// body that calls itself. A local trait gives it the class's `Self`; inherent methods win over a trait's.
fn body(workflow: &Workflow, attributes: &[&Attribute]) -> (TokenStream, TokenStream) {
    let ItemFn { sig, block, .. } = &workflow.function;
    let (name, function) = (&sig.ident, quote!(#(#attributes)* #sig #block));
    let Some(class) = &workflow.class else {
        return (quote!(struct __DurableBody; impl __DurableBody { #function }), quote!(__DurableBody::#name));
    };
    let (ty, inputs, output) = (&class.ty, inputs(workflow), &sig.output);
    let items = quote! {
        trait __DurableBody { async fn #name(#inputs) #output; }
        impl __DurableBody for #ty { #function }
    };
    (items, quote!(<#ty as __DurableBody>::#name))
}

fn definition(workflow: &Workflow, body: &TokenStream) -> TokenStream {
    let ItemFn { sig, block, .. } = &workflow.function;
    let instance_type = instance_type(workflow).map(|ty| some(quote!(|| #Private::TypeId::of::<#ty>())));
    let parameters = parameter_list(parameters(workflow).map(|(ident, ty)| (ident.unraw().to_string(), ty)));
    let fields = [
        field("name", Some(&workflow.name)),
        field("class", workflow.class.as_ref().map(|class| some(&class.name))),
        field("instance_type", instance_type),
        field("location", Some(location(&sig.ident))),
        field("parameters", Some(parameters)),
        field("invoke", Some(invoke(workflow, body))),
        field("max_recovery_attempts", workflow.max_recovery_attempts.map(count)),
        field("timeout", workflow.timeout.map(duration).map(some)),
        field("expiry", workflow.expiry.map(duration).map(some)),
        field("resumable", workflow.resumable),
        field("concurrency", workflow.concurrency.map(count).map(some)),
        field("strict", workflow.strict),
        field("strict_arguments", workflow.strict_arguments),
        field("compensates", find(block, "compensate").map(|_| true)),
        field(
            "has_hash_order",
            find(&quote!(#sig #block), "HashMap").or(find(&quote!(#sig #block), "HashSet")).map(|_| true),
        ),
        field("on_error", workflow.on_error.as_ref().map(on_error).map(some)),
        field("cron", workflow.schedule.as_ref().map(cron).map(some)),
    ];
    quote!(#Private::WorkflowDef { #(#fields)* ..#Private::WorkflowDef::DEFAULT })
}

fn instance_type(workflow: &Workflow) -> Option<&Type> {
    workflow.function.sig.receiver().and(workflow.class.as_ref()).map(|class| &class.ty)
}

/// A closure from a stored input to the running body.
fn invoke(workflow: &Workflow, body: &TokenStream) -> TokenStream {
    let [instance, input, reader, this] = ["__instance", "__input", "__arguments", "__this"].map(variable);
    let (mut reads, mut arguments) = (Vec::new(), Vec::new());
    for (index, (ident, ty)) in parameters(workflow).enumerate() {
        let (label, value) = (ident.unraw().to_string(), variable(&format!("__argument_{index}")));
        reads.push(quote!(let #value = #reader.get::<#ty>(#label)?;));
        arguments.push(quote!(#value));
    }
    if let Some(ty) = instance_type(workflow) {
        reads.push(quote!(let #this: ::std::sync::Arc<#ty> = #Private::instance(#instance)?;));
        arguments.insert(0, quote!(&#this));
    }
    let (returns, codec) = (returns(&workflow.function.sig), codec(workflow.codec));
    quote! {
        |#instance: ::core::option::Option<#Private::Instance>, #input: &#Private::Payload| {
            let #reader = #Private::ArgumentReader::new(#input)?;
            #(#reads)*
            ::core::result::Result::Ok(#returns.workflow(#codec, async move { #body(#(#arguments),*).await }))
        }
    }
}

/// If the handler is no workflow, or takes something else, the error is at its path.
fn on_error(handler: impl ToTokens) -> TokenStream {
    let (first, last) = ends(&handler);
    let failure = Ident::new("__failure", last);
    let argument = parenthesized(failure.to_token_stream(), last);
    let call = parenthesized(quote!(#handler #argument), last);
    let erased = quote_spanned!(first=> ::durable::__private::erase #call);
    quote!(|#failure: ::durable::Failure| #erased)
}

fn cron(schedule: &Schedule) -> TokenStream {
    let Schedule { expression, missed, overlap, .. } = schedule;
    let timezone = schedule.timezone.as_ref().map_or_else(|| "UTC".to_owned(), syn::LitStr::value);
    let catch_up = count(schedule.catch_up);
    quote! {
        #Private::CronDef {
            expression: #expression, timezone: #timezone, missed: #missed, catch_up: #catch_up, overlap: #overlap,
        }
    }
}
