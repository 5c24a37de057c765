//! `#[workflows(…)]` and its `impl` block.

use proc_macro2::TokenStream;
use syn::parse::{Parse, ParseStream};
use syn::{Error, Item, ItemImpl, LitStr, Token, Type};

use super::options::Options;
use super::{name_of, value};
use crate::errors::Errors;
use crate::tokens::bare;

/// How `#[workflows]` tells each `#[workflow]` in its block about the class: `__class("Mailer", Mailer)`.
pub const CLASS_OPTION: &str = "__class";

pub struct Class {
    pub name: LitStr,
    pub ty: Type,
}

impl Parse for Class {
    fn parse(input: ParseStream<'_>) -> syn::Result<Self> {
        let name = input.parse()?;
        input.parse::<Token![,]>()?;
        Ok(Self { name, ty: input.parse()? })
    }
}

pub fn class(tokens: TokenStream, item: TokenStream, errors: &mut Errors) -> syn::Result<(Class, ItemImpl)> {
    let Item::Impl(block) = syn::parse2(item)? else {
        let message = "`#[workflows]` goes on an `impl` block; a function takes `#[workflow]`";
        return Err(Error::new(proc_macro2::Span::call_site(), message));
    };
    let mut options = Options::new(tokens, errors);
    let name = options.get("name", value::name);
    options.finish("#[workflows]");
    let type_name = match bare(&block.self_ty) {
        Type::Path(ty) => ty.path.segments.last().map(|segment| name_of(&segment.ident)),
        _ => None,
    };
    let type_name = type_name
        .ok_or_else(|| Error::new_spanned(&block.self_ty, "workflows need a struct or an enum to belong to"))?;
    Ok((Class { name: name.unwrap_or(type_name), ty: (*block.self_ty).clone() }, block))
}
