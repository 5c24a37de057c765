//! What lets a step be called by name, with stored arguments.

use proc_macro2::TokenStream;
use quote::quote;
use syn::{Attribute, Meta, Type};

use super::{Private, location, parameter_list, register, returns, variable};
use crate::parse::Step;
use crate::tokens::bare;

pub fn registration(step: &Step) -> TokenStream {
    let (name, function) = (&step.name, &step.function.sig.ident);
    let [input, reader, result] = ["__input", "__arguments", "__result"].map(variable);
    let (mut reads, mut arguments, mut described) = (Vec::new(), Vec::new(), Vec::new());
    for (index, parameter) in step.parameters.iter().enumerate() {
        let (label, value) = (parameter.label(), variable(&format!("__argument_{index}")));
        let (owned, argument) = match bare(&parameter.written.ty) {
            Type::Reference(reference) => {
                let ty = &reference.elem;
                (quote!(<#ty as ::std::borrow::ToOwned>::Owned), quote!(::core::borrow::Borrow::<#ty>::borrow(&#value)))
            }
            ty => (quote!(#ty), quote!(#value)),
        };
        reads.push(quote!(let #value = #reader.get::<#owned>(#label)?;));
        described.push(quote!((&&&#Private::Probe::<#owned>::new()).describe(#label, #input);));
        arguments.push(argument);
    }
    let parameters =
        parameter_list(step.parameters.iter().map(|parameter| (parameter.label(), &*parameter.written.ty)));
    let (description, location) = (description(&step.function.attrs), location(function));
    let returns = returns(&step.function.sig);
    register(quote! {
        #Private::ToolDef {
            name: #name,
            description: #description,
            parameters: #parameters,
            location: #location,
            call: |#input: &#Private::Payload| {
                let #reader = #Private::ArgumentReader::new(#input)?;
                #(#reads)*
                ::core::result::Result::Ok(::std::boxed::Box::pin(async move {
                    let #result = #function(#(#arguments),*).await;
                    #returns.tool_output(#result)
                }))
            },
            describe: |#input: &mut #Private::schemas::Parameters| {
                #[allow(unused_imports)]
                use #Private::schemas::{NotStorable as _, WithSchema as _, WithoutSchema as _};
                #(#described)*
            },
        }
    })
}

/// The doc comment. Its lines may be macro calls, such as `include_str!`, so the compiler joins them.
fn description(attributes: &[Attribute]) -> TokenStream {
    let lines = attributes.iter().filter_map(|attribute| match &attribute.meta {
        Meta::NameValue(pair) if pair.path.is_ident("doc") => Some(match &pair.value {
            syn::Expr::Lit(syn::ExprLit { lit: syn::Lit::Str(line), .. }) => {
                let line = line.value();
                let line = line.strip_prefix(' ').unwrap_or(&line);
                quote!(#line)
            }
            computed => quote!(#computed),
        }),
        _ => None,
    });
    quote!(::core::concat!(#(#lines, "\n"),*).trim_ascii())
}
