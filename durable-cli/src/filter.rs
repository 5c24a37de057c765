//! The options that pick runs.

use std::time::SystemTime;

use clap::Args;
use clap::builder::{PossibleValue, PossibleValuesParser, TypedValueParser};
use durable::__private::parse_label;
use durable::{Filter, Status};

use crate::time::parse_time;

/// The most runs that the engine puts on a page.
pub const PAGE: u32 = 1000;

#[derive(Args)]
#[group(id = "filters")]
#[command(next_help_heading = "Filters")]
pub struct Filters {
    /// In one of these statuses
    #[arg(long, value_delimiter = ',', ignore_case = true, value_parser = status())]
    status: Vec<Status>,
    /// With work left, or waiting for an operator after a crash
    #[arg(long, conflicts_with = "status")]
    incomplete: bool,
    /// That no live executor can take
    #[arg(long)]
    stranded: bool,
    /// Of the workflow with this name
    #[arg(long, visible_alias = "workflow")]
    name: Option<String>,
    /// Of a workflow of this class (Mailer) or instance (Mailer/eu)
    #[arg(long)]
    class: Option<String>,
    /// Of this tenant
    #[arg(long)]
    tenant: Option<String>,
    /// In this queue
    #[arg(long)]
    queue: Option<String>,
    /// Started by this app version
    #[arg(long, value_name = "VERSION")]
    app_version: Option<String>,
    /// Children of this run
    #[arg(long, value_name = "ID")]
    parent: Option<String>,
    /// Whose ids start with this
    #[arg(long, value_name = "TEXT")]
    id_prefix: Option<String>,
    /// Created since then: 2h, 2030-01-31 (local) or 2030-01-31T09:00:00Z
    #[arg(long, value_name = "TIME", value_parser = parse_time)]
    since: Option<SystemTime>,
    /// Created before then
    #[arg(long, value_name = "TIME", value_parser = parse_time)]
    until: Option<SystemTime>,
    /// Ended since then; the last to end come first
    #[arg(long, value_name = "TIME", value_parser = parse_time)]
    ended_since: Option<SystemTime>,
    /// Ended before then
    #[arg(long, value_name = "TIME", value_parser = parse_time)]
    ended_until: Option<SystemTime>,
    /// With this label; give it again to require another
    #[arg(long, value_name = "NAME=VALUE", value_parser = parse_label)]
    label: Vec<(String, String)>,
    /// That failed at the step or child with this name
    #[arg(long, value_name = "NAME")]
    failed_step: Option<String>,
    /// With this text in their error, from the start of a word
    #[arg(long, value_name = "TEXT")]
    error: Option<String>,
    /// In this group of `durable failures`
    #[arg(long, value_name = "ID")]
    failure_group: Option<String>,
}

/// Lists the statuses, so that the help and the completions have them.
pub fn status() -> impl TypedValueParser<Value = Status> {
    let hyphenated = |status: &Status| &*status.as_str().replace('_', "-").leak();
    let values = Status::ALL.iter().map(|status| PossibleValue::new(status.as_str()).alias(hyphenated(status)));
    PossibleValuesParser::new(values).try_map(|text| text.parse::<Status>())
}

/// Applies an option to a builder, if it was given.
pub trait Maybe: Sized {
    fn maybe<T>(self, values: impl IntoIterator<Item = T>, set: impl Fn(Self, T) -> Self) -> Self {
        values.into_iter().fold(self, set)
    }
}

impl<B> Maybe for B {}

impl Filters {
    pub fn build(self) -> Filter {
        let filter = if self.incomplete { Filter::incomplete() } else { Filter::new() };
        (if self.stranded { filter.stranded() } else { filter })
            .maybe(self.status, Filter::status)
            .maybe(self.name, Filter::name)
            .maybe(self.class, Filter::class)
            .maybe(self.tenant, Filter::tenant)
            .maybe(self.queue, Filter::queue)
            .maybe(self.app_version, Filter::app_version)
            .maybe(self.parent, Filter::parent)
            .maybe(self.id_prefix, Filter::id_prefix)
            .maybe(self.since, Filter::created_after)
            .maybe(self.until, Filter::created_before)
            .maybe(self.ended_since, Filter::ended_after)
            .maybe(self.ended_until, Filter::ended_before)
            .maybe(self.label, |filter, (name, value)| filter.label(name, value))
            .maybe(self.failed_step, Filter::failed_step)
            .maybe(self.error, Filter::error_contains)
            .maybe(self.failure_group, Filter::failure_group)
    }
}
