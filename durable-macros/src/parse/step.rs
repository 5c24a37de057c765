//! `#[step(…)]` and its function.

use std::time::Duration;

use proc_macro2::{Span, TokenStream};
use quote::format_ident;
use syn::ext::IdentExt;
use syn::punctuated::Punctuated;
use syn::visit::{self, Visit};
use syn::{Expr, FnArg, Ident, ItemFn, LitStr, Meta, Pat, PatIdent, PatType, ReturnType, Token};

use super::options::Options;
use super::{Codec, name_of, value};
use crate::errors::Errors;

pub struct Step {
    pub function: ItemFn,
    /// What it returns under `#[async_trait]`.
    pub boxed: Option<ReturnType>,
    /// Every parameter but `self` and the transaction.
    pub parameters: Vec<Parameter>,
    pub name: LitStr,
    pub max_attempts: Option<u32>,
    pub backoff: Option<Backoff>,
    pub retry_if: Option<Expr>,
    pub retry_after: Option<Expr>,
    pub timeout: Option<Duration>,
    pub stall_timeout: Option<Duration>,
    pub limit: Option<LitStr>,
    pub codec: Option<Codec>,
    pub version: Option<u32>,
    pub record_inputs: Option<bool>,
    pub skip: Vec<Ident>,
    pub transaction: Option<Transaction>,
    pub tool: bool,
}

pub struct Backoff {
    pub initial: Duration,
    pub factor: f64,
    pub max: Option<Duration>,
    pub jitter: f64,
}

pub struct Transaction {
    pub isolation: Option<&'static str>,
    pub parameter: Option<Parameter>,
}

pub struct Parameter {
    pub written: PatType,
    /// Holds the whole argument: the parameter's own name, unless it is a pattern.
    pub ident: Ident,
    /// The names that its pattern binds.
    pub bindings: Vec<Ident>,
}

pub fn step(tokens: TokenStream, mut function: ItemFn, errors: &mut Errors) -> Step {
    let boxed = super::boxed::unbox(&mut function);
    let mut parameters = function.sig.inputs.iter().enumerate().filter_map(|(index, input)| match input {
        FnArg::Typed(written) => Some(Parameter::new(index, written)),
        FnArg::Receiver(_) => None,
    });
    let mut options = Options::new(tokens, errors);
    let step = Step {
        name: options.get("name", value::name).unwrap_or_else(|| name_of(&function.sig.ident)),
        max_attempts: options.get("max_attempts", |meta| value::count(meta, 1)),
        backoff: options.nested("backoff", backoff),
        retry_if: options.get("retry_if", value::predicate),
        retry_after: options.get("retry_after", value::predicate),
        timeout: options.get("timeout", value::limit),
        stall_timeout: options.get("stall_timeout", value::limit),
        limit: options.get("limit", value::name),
        codec: options.get("codec", value::codec),
        version: options.get("version", |meta| value::count(meta, 0)),
        record_inputs: options.get("record_inputs", value::flag),
        skip: options.get("skip", skip).unwrap_or_default(),
        transaction: options
            .nested("transaction", isolation)
            .map(|isolation| Transaction { isolation, parameter: parameters.next() }),
        tool: options.get("tool", value::flag).unwrap_or(false),
        parameters: parameters.collect(),
        function,
        boxed,
    };
    if !options.has("max_attempts") {
        for option in ["backoff", "retry_if", "retry_after"] {
            options.refuse(option, "does nothing while the step has one attempt; add `max_attempts = 3`");
        }
    }
    options.finish("#[step]");
    step
}

fn backoff(meta: Meta, errors: &mut Errors) -> Option<Backoff> {
    let Meta::List(list) = meta else {
        return Some(Backoff { initial: errors.keep(value::duration(&meta))?, factor: 1.0, max: None, jitter: 0.0 });
    };
    let mut options = Options::new(list.tokens, errors);
    let backoff = Backoff {
        initial: options.get("initial", value::duration).unwrap_or(Duration::from_secs(1)),
        factor: options.get("factor", |meta| value::number(meta, 1.0..=1000.0, "2.0")).unwrap_or(2.0),
        max: options.get("max", value::duration),
        jitter: options.get("jitter", |meta| value::number(meta, 0.0..=1.0, "0.2")).unwrap_or(0.0),
    };
    if backoff.max.is_some_and(|max| max < backoff.initial) {
        let initial = humantime::format_duration(backoff.initial);
        options.refuse("max", &format!("is shorter than the first wait of {initial}; raise it, or lower `initial`"));
    }
    options.finish("backoff(…)");
    Some(backoff)
}

/// The outer `Option` is whether there is a transaction at all.
fn isolation(meta: Meta, errors: &mut Errors) -> Option<Option<&'static str>> {
    let Meta::List(list) = meta else { return errors.keep(value::flag(&meta)).unwrap_or(true).then_some(None) };
    let mut options = Options::new(list.tokens, errors);
    let level =
        options.get("isolation", |meta| value::choice(meta, &["read committed", "repeatable read", "serializable"]));
    options.finish("transaction(…)");
    Some(level)
}

fn skip(meta: &Meta) -> syn::Result<Vec<Ident>> {
    meta.require_list()
        .and_then(|list| list.parse_args_with(Punctuated::<Ident, Token![,]>::parse_terminated))
        .map(Vec::from_iter)
        .map_err(|_| syn::Error::new_spanned(meta, "`skip` takes names of parameters, such as `skip(password)`"))
}

impl Parameter {
    fn new(index: usize, written: &PatType) -> Self {
        struct Bindings(Vec<Ident>);
        impl Visit<'_> for Bindings {
            fn visit_pat_ident(&mut self, binding: &PatIdent) {
                self.0.push(binding.ident.clone());
                visit::visit_pat_ident(self, binding);
            }
        }
        let mut bindings = Bindings(Vec::new());
        bindings.visit_pat(&written.pat);
        let ident = match &*written.pat {
            Pat::Ident(binding) => binding.ident.clone(),
            _ => format_ident!("argument_{index}", span = Span::mixed_site()),
        };
        Self { written: written.clone(), ident, bindings: bindings.0 }
    }

    /// What the argument is recorded as.
    pub fn label(&self) -> String {
        let names: Vec<_> = self.bindings.iter().map(|name| name.unraw().to_string()).collect();
        if names.is_empty() { self.ident.to_string() } else { names.join(", ") }
    }
}
