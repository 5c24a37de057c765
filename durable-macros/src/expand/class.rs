//! An `impl` block of workflows. Each `#[workflow]` in it is told its class, and then expands as any other does.

use proc_macro2::{Ident, Span, TokenStream};
use quote::{ToTokens, quote};
use syn::{Attribute, FnArg, ImplItem, ItemImpl, Meta, ReturnType, Signature, Type, parse_quote};

use crate::parse::{CLASS_OPTION, Class};
use crate::tokens::{replace, starts_with};

/// Without a class, the block was refused: its workflows stay plain functions, and cause no further errors.
pub fn class(class: Option<&Class>, mut block: ItemImpl) -> TokenStream {
    let mut bare_name = None;
    for item in &mut block.items {
        let ImplItem::Fn(function) = item else { continue };
        let Some(position) = function.attrs.iter().position(is_workflow) else { continue };
        let attribute = function.attrs.remove(position);
        bare_name = attribute.path().get_ident().cloned().or(bare_name);
        if let Some(class) = class {
            function.attrs.insert(position, with_class(attribute, class));
            name_self_in(&mut function.sig, &class.ty);
        }
    }
    let import = bare_name.as_ref().map(use_import);
    quote!(#block #import)
}

fn is_workflow(attribute: &Attribute) -> bool {
    attribute.path().segments.last().is_some_and(|segment| segment.ident == "workflow")
}

fn with_class(mut attribute: Attribute, Class { name, ty }: &Class) -> Attribute {
    let options = match &attribute.meta {
        Meta::List(list) => name_self(&list.tokens, ty),
        Meta::Path(_) => TokenStream::new(),
        Meta::NameValue(_) => return attribute,
    };
    let path = match attribute.path().get_ident() {
        Some(bare) => quote::quote_spanned!(bare.span()=> ::durable::#bare),
        None => attribute.path().to_token_stream(),
    };
    let class = Ident::new(CLASS_OPTION, Span::call_site());
    attribute.meta = parse_quote!(#path(#class(#name, #ty), #options));
    attribute
}

/// Types and options end up in a `static`, where there is no `Self`.
fn name_self(tokens: impl ToTokens, ty: &Type) -> TokenStream {
    replace(tokens.into_token_stream(), &|ident, after| {
        (ident == "Self").then(|| if starts_with(after, "::") { quote!(<#ty>) } else { quote!(#ty) })
    })
}

fn name_self_in(signature: &mut Signature, class: &Type) {
    let inputs = signature.inputs.iter_mut().filter_map(|input| match input {
        FnArg::Typed(typed) => Some(&mut typed.ty),
        FnArg::Receiver(_) => None,
    });
    let output = match &mut signature.output {
        ReturnType::Type(_, ty) => Some(ty),
        ReturnType::Default => None,
    };
    for ty in inputs.chain(output) {
        **ty = Type::Verbatim(name_self(&ty, class));
    }
}

/// Counts as a use of `use durable::workflow`, if there is one, now that the attribute has its full path.
///
/// An import takes a name from every namespace that has it and needs only one, which the enum supplies.
fn use_import(name: &Ident) -> TokenStream {
    quote! {
        #[allow(dead_code, non_camel_case_types, unused_imports)]
        const _: () = {
            enum #name {}
            use #name as _;
        };
    }
}
