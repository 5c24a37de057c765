//! Finds a `select!` whose random order of polling would decide the positions of steps.
//!
//! A step takes its position when it is called. As an arm it is called before anything is polled, which is safe. Inside
//! an `async` block it is called when the block is first polled, and an unbiased `select!` picks that order at random.

use std::collections::HashSet;

use proc_macro2::{Ident, Spacing, TokenStream, TokenTree};
use syn::{Expr, Local, Pat};

use crate::tokens::{find, starts_with, starts_with_assignment};

const TOKIO: &str = "this `select!` polls its `async` blocks in random order, so their steps could swap places on \
                     replay; write `biased;` before the first arm";
const FUTURES: &str = "this `select!` polls its `async` blocks in random order, so their steps could swap places on \
                       replay; use `select_biased!`";
const EITHER: &str = "this `select!` polls its `async` blocks in random order, so their steps could swap places on \
                      replay; write `biased;` before the first arm (tokio), or use `select_biased!` (futures)";

#[derive(Default)]
pub struct Selects {
    /// Variables that hold an `async` block.
    blocks: HashSet<Ident>,
}

impl Selects {
    pub fn declare(&mut self, local: &Local) {
        let Pat::Ident(binding) = &local.pat else { return };
        if local.init.as_ref().is_some_and(|init| self.is_block(&init.expr)) {
            self.blocks.insert(binding.ident.clone());
        } else {
            self.blocks.remove(&binding.ident);
        }
    }

    pub fn hazard(&self, path: &[Ident], arguments: TokenStream) -> Option<&'static str> {
        let tokens: Vec<_> = arguments.into_iter().collect();
        let biased =
            matches!(&tokens[..], [TokenTree::Ident(word), rest @ ..] if word == "biased" && starts_with(rest, ";"));
        if path.last()? != "select" || biased || !futures(&tokens).into_iter().any(|future| self.has_block(future)) {
            return None;
        }
        Some(match path.first()?.to_string().as_str() {
            "tokio" => TOKIO,
            "futures" | "futures_util" => FUTURES,
            _ => EITHER,
        })
    }

    fn has_block(&self, future: &[TokenTree]) -> bool {
        let tokens: TokenStream = future.iter().cloned().collect();
        find(&tokens, "async").is_some() || syn::parse2(tokens).is_ok_and(|future| self.is_block(&future))
    }

    /// Sees through the usual ways to pin, fuse and borrow a future.
    fn is_block(&self, expression: &Expr) -> bool {
        let is_pin = |path: &syn::Path| path.segments.last().is_some_and(|segment| segment.ident == "pin");
        match expression {
            Expr::Async(_) => true,
            Expr::Path(variable) => variable.path.get_ident().is_some_and(|name| self.blocks.contains(name)),
            Expr::Reference(borrow) => self.is_block(&borrow.expr),
            Expr::MethodCall(call) => self.is_block(&call.receiver),
            Expr::Call(call) => {
                matches!(&*call.func, Expr::Path(function) if is_pin(&function.path))
                    && call.args.iter().any(|argument| self.is_block(argument))
            }
            Expr::Macro(call) => {
                is_pin(&call.mac.path) && call.mac.parse_body().is_ok_and(|inner| self.is_block(&inner))
            }
            _ => false,
        }
    }
}

/// The `future` of each `pattern = future, if condition => handler`.
fn futures(tokens: &[TokenTree]) -> Vec<&[TokenTree]> {
    let mut futures = Vec::new();
    let mut start = None;
    for index in 1..tokens.len() {
        let rest = &tokens[index..];
        let ends_operator = matches!(&tokens[index - 1], TokenTree::Punct(punct) if punct.spacing() == Spacing::Joint);
        let condition = starts_with(rest, ",") && matches!(rest.get(1), Some(TokenTree::Ident(word)) if word == "if");
        if starts_with_assignment(rest) && !ends_operator {
            start = Some(index + 1);
        } else if condition || starts_with(rest, "=>") {
            futures.extend(start.take().map(|start| &tokens[start..index]));
        }
    }
    futures
}
