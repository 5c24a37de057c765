//! An error enum that is stored through a mirror of itself.
//!
//! A macro cannot see whether a field is a serde type. So each field of the mirror has a type parameter, and a *slot*
//! that the compiler picks fills that in: with the field's type, or with one that has no values.

use proc_macro2::{Ident, TokenStream};
use quote::{format_ident, quote, quote_spanned};
use syn::spanned::Spanned;
use syn::{Fields, Type, Variant, parse_quote};

use super::{Private, variable};
use crate::parse::StoredError;
use crate::tokens::type_text;

/// One variant, with a variable and a type parameter for each of its fields.
struct Arm<'a> {
    variant: &'a Variant,
    values: Vec<Ident>,
    parameters: Vec<Ident>,
    slots: Vec<TokenStream>,
}

impl<'a> Arm<'a> {
    fn new(index: usize, variant: &'a Variant, is_other: bool) -> Self {
        let numbers = 0..variant.fields.len();
        let slots = variant.fields.iter().map(|field| &field.ty).map(|ty| match is_other {
            true => quote_spanned!(ty.span()=> ::durable::__private::OtherSlot::<#ty>::new()),
            false => slot(ty),
        });
        Self {
            variant,
            values: numbers.clone().map(|field| variable(&format!("__field_{field}"))).collect(),
            parameters: numbers.map(|field| format_ident!("V{index}F{field}")).collect(),
            slots: slots.collect(),
        }
    }

    /// The variant of `owner` with these `fields`, as a pattern or a value.
    fn with(&self, owner: TokenStream, fields: impl IntoIterator<Item = impl quote::ToTokens>) -> TokenStream {
        let (name, members, fields) = (&self.variant.ident, self.variant.fields.members(), fields.into_iter());
        quote!(#owner::#name { #(#members: #fields),* })
    }

    fn declaration(&self) -> TokenStream {
        let (name, members, parameters) = (&self.variant.ident, self.variant.fields.members(), &self.parameters);
        match self.variant.fields {
            Fields::Named(_) => quote!(#name { #(#members: #parameters),* }),
            Fields::Unnamed(_) => quote!(#name(#(#parameters),*)),
            Fields::Unit => quote!(#name),
        }
    }

    fn slots_and_values(&self) -> impl Iterator<Item = (&TokenStream, &Ident)> {
        self.slots.iter().zip(&self.values)
    }
}

/// The compiler picks without regard to lifetimes, and would take a reference for a type that can be read back.
fn slot(ty: &Type) -> TokenStream {
    match type_text(ty) {
        text if text == "&'static str" => quote!(#Private::StaticSlot),
        text if text.contains('&') => quote!(#Private::EmptySlot::<#ty>::new()),
        _ => quote!((&&#Private::Probe::<#ty>::new()).slot()),
    }
}

pub fn stored_error(error: &StoredError) -> TokenStream {
    let arms = error.variants.iter().enumerate().map(|(index, variant)| Arm::new(index, variant, index == error.other));
    let arms: Vec<Arm> = arms.collect();
    let (name, other) = (&error.name, &arms[error.other]);
    let mut bounded = error.generics.clone();
    if !bounded.params.is_empty() {
        bounded.make_where_clause().predicates.push(parse_quote!(Self: ::std::error::Error + 'static));
    }
    let (generics, arguments, conditions) = bounded.split_for_impl();
    let mut reading = bounded.clone();
    reading.params.insert(0, parse_quote!('__de));
    let (reading, ..) = reading.split_for_impl();

    let (this, mirror, label) = (quote!(Self), quote!(__Mirror), name.to_string());
    let (declarations, parameters) = (arms.iter().map(Arm::declaration), arms.iter().flat_map(|arm| &arm.parameters));
    let patterns: Vec<_> = arms.iter().map(|arm| arm.with(this.clone(), &arm.values)).collect();
    let mirrored = arms.iter().map(|arm| arm.with(mirror.clone(), &arm.values));
    let put = arms
        .iter()
        .map(|arm| arm.with(mirror.clone(), arm.slots_and_values().map(|(slot, value)| quote!(#slot.put(#value)?))));
    let taken = arms
        .iter()
        .map(|arm| arm.with(this.clone(), arm.slots_and_values().map(|(slot, value)| quote!(#slot.take(#value)))));
    let sqlstates = arms.iter().map(|arm| {
        let codes = arm.values.iter().map(|value| quote!((&&&&#Private::Probe::of(#value)).sqlstate()(#value)));
        quote!(__Option::None #(.or_else(|| #codes))*)
    });
    let (other_pattern, other_slot, inner) = (&patterns[error.other], &other.slots[0], &other.values[0]);
    let as_text = other.with(mirror.clone(), [quote!(#other_slot.put_instead(self))]);
    let lifted = other.with(this.clone(), [quote!(#other_slot.take(error))]);

    quote! {
        #[allow(deprecated, unreachable_code, unreachable_patterns, unused_imports, non_camel_case_types, clippy::all)]
        const _: () = {
            use #Private::probes::*;
            use #Private::serde as __serde;
            use ::core::{option::Option as __Option, result::Result as __Result};

            #[derive(__serde::Serialize, __serde::Deserialize)]
            #[serde(crate = "::durable::__private::serde", rename = #label)]
            enum __Mirror<#(#parameters),*> { #(#declarations),* }

            impl #generics __serde::Serialize for #name #arguments #conditions {
                fn serialize<__S: __serde::Serializer>(&self, serializer: __S) -> __Result<__S::Ok, __S::Error> {
                    let mirror = || __Option::Some(match self { #(#patterns => #put),* });
                    __serde::Serialize::serialize(&mirror().unwrap_or_else(|| #as_text), serializer)
                }
            }

            impl #reading __serde::Deserialize<'__de> for #name #arguments #conditions {
                fn deserialize<__D: __serde::Deserializer<'__de>>(deserializer: __D) -> __Result<Self, __D::Error> {
                    __Result::Ok(match __serde::Deserialize::deserialize(deserializer)? { #(#mirrored => #taken),* })
                }
            }

            impl #generics ::core::convert::From<::durable::Error> for #name #arguments #conditions {
                fn from(error: ::durable::Error) -> Self {
                    #lifted
                }
            }

            impl #generics #Private::Derived for #name #arguments #conditions {
                fn other(&self) -> __Option<::durable::Error> {
                    match self {
                        #other_pattern => __Option::Some(#other_slot.report(#inner)),
                        _ => __Option::None,
                    }
                }

                fn sqlstate(&self) -> __Option<::std::string::String> {
                    match self { #(#patterns => #sqlstates),* }
                }
            }
        };
    }
}
