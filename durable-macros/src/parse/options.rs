//! The list inside an attribute's parentheses.

use proc_macro2::TokenStream;
use quote::ToTokens;
use syn::parse::Parser;
use syn::punctuated::Punctuated;
use syn::{Meta, Token};

use crate::errors::Errors;

pub struct Options<'a> {
    given: Vec<Meta>,
    /// Every option asked for so far, to be listed if one that was given is not among them.
    known: Vec<&'static str>,
    errors: &'a mut Errors,
}

impl<'a> Options<'a> {
    pub fn new(tokens: TokenStream, errors: &'a mut Errors) -> Self {
        let given = errors.keep(Punctuated::<Meta, Token![,]>::parse_terminated.parse2(tokens));
        Self { given: given.into_iter().flatten().collect(), known: Vec::new(), errors }
    }

    /// Reads the option `name`, if it was given.
    pub fn get<T>(&mut self, name: &'static str, read: impl FnOnce(&Meta) -> syn::Result<T>) -> Option<T> {
        self.known.push(name);
        let mut given = self.given.iter().filter(|meta| meta.path().is_ident(name));
        let first = given.next()?;
        for again in given {
            self.errors.at(again.path(), format!("`{name}` is given twice; remove one"));
        }
        self.errors.keep(read(first))
    }

    /// Reads an option with options of its own, such as `backoff(…)`.
    pub fn nested<T>(&mut self, name: &'static str, read: impl FnOnce(Meta, &mut Errors) -> Option<T>) -> Option<T> {
        let meta = self.get(name, |meta| Ok(meta.clone()))?;
        read(meta, self.errors)
    }

    pub fn has(&self, name: &str) -> bool {
        self.given.iter().any(|meta| meta.path().is_ident(name))
    }

    /// Reports the option `name`, if it was given.
    pub fn refuse(&mut self, name: &str, why: &str) {
        if let Some(meta) = self.given.iter().find(|meta| meta.path().is_ident(name)) {
            self.errors.at(meta.path(), format!("`{name}` {why}"));
        }
    }

    /// Reports whatever nobody asked for.
    pub fn finish(self, owner: &str) {
        let public: Vec<_> = self.known.iter().copied().filter(|name| !name.starts_with('_')).collect();
        for path in self.given.iter().map(Meta::path) {
            if !self.known.iter().any(|name| path.is_ident(name)) {
                let (name, valid) = (path.to_token_stream(), public.join(", "));
                self.errors.at(path, format!("`{owner}` has no option `{name}`; its options are: {valid}"));
            }
        }
    }
}
