//! `#[workflow(…)]` and its function.

use std::time::Duration;

use proc_macro2::TokenStream;
use syn::{Expr, ItemFn, LitStr};

use super::options::Options;
use super::{CLASS_OPTION, Class, Codec, name_of, value};
use crate::errors::Errors;

pub struct Workflow {
    pub function: ItemFn,
    pub class: Option<Class>,
    pub name: LitStr,
    pub max_recovery_attempts: Option<u32>,
    pub timeout: Option<Duration>,
    pub expiry: Option<Duration>,
    pub resumable: Option<bool>,
    pub concurrency: Option<u32>,
    pub strict: Option<bool>,
    pub strict_arguments: Option<bool>,
    pub on_error: Option<Expr>,
    pub codec: Option<Codec>,
    pub schedule: Option<Schedule>,
    pub allow_nondeterminism: bool,
}

pub struct Schedule {
    pub expression: LitStr,
    pub timezone: Option<LitStr>,
    pub missed: &'static str,
    pub catch_up: u32,
    pub overlap: &'static str,
}

pub fn workflow(tokens: TokenStream, function: ItemFn, errors: &mut Errors) -> Workflow {
    let mut options = Options::new(tokens, errors);
    let workflow = Workflow {
        class: options.get(CLASS_OPTION, |meta| meta.require_list()?.parse_args()),
        name: options.get("name", value::name).unwrap_or_else(|| name_of(&function.sig.ident)),
        max_recovery_attempts: options.get("max_recovery_attempts", |meta| value::count(meta, 0)),
        timeout: options.get("timeout", value::limit),
        expiry: options.get("expiry", value::limit),
        resumable: options.get("resumable", value::flag),
        concurrency: options.get("concurrency", |meta| value::count(meta, 1)),
        strict: options.get("strict", value::flag),
        strict_arguments: options.get("strict_arguments", value::flag),
        on_error: options.get("on_error", value::workflow_path),
        codec: options.get("codec", value::codec),
        schedule: schedule(&mut options),
        allow_nondeterminism: options.get("allow_nondeterminism", value::flag).unwrap_or(false),
        function,
    };
    if !options.has("concurrency") {
        options.refuse("strict", "needs a limit to be strict about; add `concurrency = 1`");
    }
    options.finish("#[workflow]");
    workflow
}

fn schedule(options: &mut Options<'_>) -> Option<Schedule> {
    let expression = options.get("cron", |meta| value::text(meta, "a cron expression in quotes", "0 9 * * *"));
    let timezone = options.get("timezone", |meta| value::text(meta, "an IANA time zone in quotes", "Europe/Paris"));
    let missed = options.get("missed", |meta| value::choice(meta, &["skip", "latest", "all"])).unwrap_or("latest");
    let catch_up = options.get("catch_up", |meta| value::count(meta, 1)).unwrap_or(100);
    let overlap = options.get("overlap", |meta| value::choice(meta, &["allow", "skip", "wait"])).unwrap_or("allow");
    if !options.has("cron") {
        for option in ["timezone", "missed", "catch_up", "overlap"] {
            options.refuse(option, "belongs to a schedule; add one, such as `cron = \"0 9 * * *\"`");
        }
    } else if missed != "all" {
        options.refuse("catch_up", "limits how many missed runs are made up for; add `missed = \"all\"`");
    }
    Some(Schedule { expression: expression?, timezone, missed, catch_up, overlap })
}
