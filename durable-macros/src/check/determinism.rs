//! Finds what would not happen the same way when a workflow's body is replayed.
//!
//! A macro sees names, not what they resolve to, so this catches the plain spellings and no more.

use proc_macro2::{Ident, TokenStream, TokenTree};
use quote::{ToTokens, quote};
use syn::parse::{ParseStream, Parser};
use syn::visit_mut::{self, VisitMut};
use syn::{Attribute, Block, ExprPath, Item, ItemFn, Local, Macro, Path, Stmt};

use super::select::Selects;
use crate::errors::Errors;
use crate::tokens::starts_with;

const SPAWN: &str = "starts work that a replay cannot follow; use `join!`, `durable::branch` or a child workflow";
const BLOCKING: &str = "starts work that a replay cannot follow; move it into a `#[step]`";
const SLEEP: &str = "starts over after a restart; use `durable::sleep` or `durable::sleep_until`";
const INTERVAL: &str = "starts over after a restart; use `durable::sleep` in a loop, or a `cron` workflow";
const TIMEOUT: &str =
    "may end differently on replay; use `#[step(timeout = \"…\")]`, or `select!` with `durable::sleep`";
const CLOCK: &str = "gives another time on replay; use `durable::now().await`";
const UUID: &str = "gives another id on replay; use `durable::uuid().await`";
const RANDOM: &str = "gives other numbers on replay; use `durable::random().await`, or move it into a `#[step]`";

pub fn check(function: &mut ItemFn, allowed: bool, errors: &mut Errors) {
    let allowed = take_excuse(&mut function.attrs) || allowed;
    Lint { allowed, selects: Selects::default(), errors }.visit_block_mut(&mut function.block);
}

fn hazard(path: &[&str]) -> Option<&'static str> {
    Some(match path {
        [.., "tokio" | "task", "spawn" | "spawn_local"] | [.., "JoinSet", "new"] => SPAWN,
        [.., "tokio" | "task", "spawn_blocking"] | ["spawn_blocking"] | [.., "thread", "spawn"] => BLOCKING,
        [.., "time", "sleep" | "sleep_until"] | [.., "thread", "sleep"] => SLEEP,
        [.., "time", "interval" | "interval_at"] => INTERVAL,
        [.., "time", "timeout" | "timeout_at"] => TIMEOUT,
        [.., "SystemTime" | "Instant" | "Utc" | "Local" | "Timestamp" | "Zoned" | "ZonedDateTime", "now"]
        | [.., "OffsetDateTime", "now_utc" | "now_local"] => CLOCK,
        [.., "Uuid", "new_v4" | "now_v7"] => UUID,
        // Their types and traits are let through: a generator seeded from `durable::random` replays exactly.
        ["rand" | "fastrand", function] if function.starts_with(char::is_lowercase) => RANDOM,
        ["fastrand", "Rng", "new" | "default"]
        | ["thread_rng"]
        | [.., "OsRng" | "SysRng" | "from_entropy" | "from_os_rng"]
        | [.., "ThreadRng", "default"] => RANDOM,
        _ => return None,
    })
}

struct Lint<'a> {
    allowed: bool,
    selects: Selects,
    errors: &'a mut Errors,
}

impl Lint<'_> {
    fn path(&mut self, path: &[Ident]) {
        let names: Vec<_> = path.iter().map(Ident::to_string).collect();
        if let Some(hazard) = hazard(&names.iter().map(String::as_str).collect::<Vec<_>>()) {
            self.report(quote!(#(#path)*), &format!("`{}` {hazard}", names.join("::")));
        }
    }

    fn invocation(&mut self, path: &[Ident], arguments: TokenStream) {
        if let Some(message) = self.selects.hazard(path, arguments.clone()) {
            self.report(quote!(#(#path)*), message);
        }
        self.tokens(arguments);
    }

    /// The arguments of a macro can have any syntax, so look for whatever is shaped like a path.
    fn tokens(&mut self, tokens: TokenStream) {
        let tokens: Vec<_> = tokens.into_iter().collect();
        let mut rest = &tokens[..];
        while let Some((token, after)) = rest.split_first() {
            rest = after;
            match token {
                TokenTree::Group(group) => self.tokens(group.stream()),
                TokenTree::Ident(first) => {
                    let mut path = vec![first.clone()];
                    while starts_with(rest, "::")
                        && let [_, _, TokenTree::Ident(segment), after @ ..] = rest
                    {
                        path.push(segment.clone());
                        rest = after;
                    }
                    if starts_with(rest, "!")
                        && let [_, TokenTree::Group(arguments), after @ ..] = rest
                    {
                        self.invocation(&path, arguments.stream());
                        rest = after;
                    } else {
                        self.path(&path);
                    }
                }
                _ => {}
            }
        }
    }

    fn report(&mut self, at: TokenStream, message: &str) {
        if !self.allowed {
            let excuse = "to keep it, put `#[allow_nondeterminism]` on the statement";
            self.errors.at(at, format!("{message}\n{excuse}"));
        }
    }
}

impl VisitMut for Lint<'_> {
    fn visit_stmt_mut(&mut self, statement: &mut Stmt) {
        let outside = self.allowed;
        if let Some(excused) = without_excuse(statement) {
            *statement = excused;
            self.allowed = true;
        }
        visit_mut::visit_stmt_mut(self, statement);
        self.allowed = outside;
    }

    fn visit_local_mut(&mut self, local: &mut Local) {
        visit_mut::visit_local_mut(self, local);
        self.selects.declare(local);
    }

    fn visit_expr_path_mut(&mut self, expression: &mut ExprPath) {
        self.path(&idents(&expression.path));
    }

    fn visit_macro_mut(&mut self, invocation: &mut Macro) {
        self.invocation(&idents(&invocation.path), invocation.tokens.clone());
    }

    // A nested function, such as a step, is not part of the body.
    fn visit_item_mut(&mut self, _: &mut Item) {}
}

fn idents(path: &Path) -> Vec<Ident> {
    path.segments.iter().map(|segment| segment.ident.clone()).collect()
}

/// Removes `#[allow_nondeterminism]`, and tells whether it was there.
fn take_excuse(attributes: &mut Vec<Attribute>) -> bool {
    attributes.extract_if(.., |attribute| attribute.path().is_ident("allow_nondeterminism")).count() > 0
}

/// Goes through tokens because each of the forty kinds of expression keeps its attributes in a place of its own.
fn without_excuse(statement: &Stmt) -> Option<Stmt> {
    let split = |input: ParseStream<'_>| Ok((Attribute::parse_outer(input)?, input.parse::<TokenStream>()?));
    let (mut attributes, rest) = split.parse2(statement.to_token_stream()).ok()?;
    take_excuse(&mut attributes).then(|| Block::parse_within.parse2(quote!(#(#attributes)* #rest)).ok()?.pop())?
}
