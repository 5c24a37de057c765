//! From checked descriptions to calls into `durable::__private`.
//!
//! Tokens written here have this crate's edition, so a step's `impl Future` captures every lifetime whatever the
//! edition of the user's crate. Variables are hygienic; items cannot be, and so have unlikely names.

mod attempt;
mod class;
mod step;
mod stored_error;
mod tool;
mod workflow;

use std::time::Duration;

use proc_macro2::{Delimiter, Group, Ident, Literal, Span, TokenStream};
use quote::{ToTokens, quote, quote_spanned};
use syn::{Attribute, ReturnType, Signature, Type};

pub use class::class;
pub use step::{instrument_first, step};
pub use stored_error::stored_error;
pub use workflow::workflow;

use crate::parse::Codec;
use crate::tokens::type_text;

/// `::durable::__private`
struct Private;

impl ToTokens for Private {
    fn to_tokens(&self, tokens: &mut TokenStream) {
        tokens.extend(quote!(::durable::__private));
    }
}

/// A variable that the user's code can neither see nor shadow.
fn variable(name: &str) -> Ident {
    Ident::new(name, Span::mixed_site())
}

/// The spans of the first and last token. Code that begins with one and ends with the other is blamed on all of them.
fn ends(tokens: impl ToTokens) -> (Span, Span) {
    let mut spans = tokens.into_token_stream().into_iter().map(|token| token.span());
    let first = spans.next().unwrap_or_else(Span::call_site);
    (first, spans.last().unwrap_or(first))
}

fn parenthesized(tokens: TokenStream, span: Span) -> Group {
    let mut group = Group::new(Delimiter::Parenthesis, tokens);
    group.set_span(span);
    group
}

fn output(signature: &Signature) -> TokenStream {
    match &signature.output {
        ReturnType::Type(_, ty) => ty.to_token_stream(),
        ReturnType::Default => quote!(()),
    }
}

/// How to store what the function returns. If nothing can, the error is at the return type.
fn returns(signature: &Signature) -> TokenStream {
    let output = output(signature);
    let (first, last) = ends(&output);
    let output = parenthesized(output, last);
    quote_spanned!(first=> ::durable::__private::returns! #output)
}

/// `name: value,` if the option was given.
fn field(name: &str, value: Option<impl ToTokens>) -> Option<TokenStream> {
    let name = Ident::new(name, Span::call_site());
    value.map(|value| quote!(#name: #value,))
}

fn some(value: impl ToTokens) -> TokenStream {
    quote!(::core::option::Option::Some(#value))
}

fn option(value: Option<impl ToTokens>) -> TokenStream {
    value.map_or_else(|| quote!(::core::option::Option::None), some)
}

fn duration(duration: Duration) -> TokenStream {
    let (seconds, nanoseconds) = (duration.as_secs(), duration.subsec_nanos());
    quote!(#Private::Duration::new(#seconds, #nanoseconds))
}

fn count(count: u32) -> Literal {
    Literal::u32_unsuffixed(count)
}

fn codec(codec: Option<Codec>) -> TokenStream {
    match codec {
        None => quote!(#Private::Codec::Auto),
        Some(Codec::Json) => quote!(#Private::Codec::Json),
        Some(Codec::Bincode) => quote!(#Private::Codec::Bincode),
    }
}

/// Lets the engine see where a function is called, which tells a retry one call from another.
fn track_caller(attributes: &[Attribute]) -> Option<TokenStream> {
    attributes.iter().all(|attribute| !attribute.path().is_ident("track_caller")).then(|| quote!(#[track_caller]))
}

/// Adds `value` to the registry when the program starts.
fn register(value: TokenStream) -> TokenStream {
    quote!(#Private::inventory::submit! { #value })
}

/// The file and line of a function's name.
fn location(name: &Ident) -> TokenStream {
    quote_spanned!(name.span()=> ::core::concat!(::core::file!(), ":", ::core::line!()))
}

/// `&[("city", "String")]`
fn parameter_list<'a>(parameters: impl Iterator<Item = (String, &'a Type)>) -> TokenStream {
    let pairs = parameters.map(|(name, ty)| {
        let ty = type_text(ty);
        quote!((#name, #ty))
    });
    quote!(&[#(#pairs),*])
}
