//! From tokens to descriptions of steps, workflows and classes. A bad option is reported and left at its default.

mod boxed;
mod class;
mod options;
mod step;
mod stored_error;
mod value;
mod workflow;

use proc_macro2::TokenStream;
use syn::ext::IdentExt;
use syn::{AttrStyle, Ident, ItemFn, LitStr};

pub use class::{CLASS_OPTION, Class, class};
pub use step::{Backoff, Parameter, Step, step};
pub use stored_error::{StoredError, stored_error};
pub use value::Codec;
pub use workflow::{Schedule, Workflow, workflow};

/// The function under `#[step]` or `#[workflow]`.
pub fn function(item: TokenStream, attribute: &str) -> syn::Result<ItemFn> {
    let mut function: ItemFn = match syn::parse2(item)? {
        syn::Item::Fn(function) => function,
        other => {
            let first = quote::ToTokens::into_token_stream(other).into_iter().next();
            return Err(syn::Error::new_spanned(first, format!("`#[{attribute}]` goes on an `async fn` with a body")));
        }
    };
    // The body is about to move, and `#![…]` in it was meant for the function.
    function.attrs.iter_mut().for_each(|attribute| attribute.style = AttrStyle::Outer);
    Ok(function)
}

fn name_of(ident: &Ident) -> LitStr {
    LitStr::new(&ident.unraw().to_string(), ident.span())
}
