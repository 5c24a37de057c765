//! Cron expressions and time zones, checked with the libraries that will run them.

use croner::parser::{CronParser, Seconds, Year};
use jiff::civil::date;
use jiff::tz::TimeZoneDatabase;
use syn::{LitStr, Signature};

use crate::errors::Errors;
use crate::parse::Schedule;

pub fn check(schedule: &Schedule, signature: &Signature, errors: &mut Errors) {
    expression(&schedule.expression, errors);
    if let Some(name) = &schedule.timezone {
        timezone(name, errors);
    }
    if !signature.inputs.is_empty() {
        let message = "a schedule has no arguments or `self` to pass; call this from a `cron` workflow that takes none";
        errors.at(&signature.inputs, message);
    }
}

fn expression(expression: &LitStr, errors: &mut Errors) {
    let text = expression.value();
    match CronParser::builder().seconds(Seconds::Optional).year(Year::Disallowed).build().parse(&text) {
        Ok(cron) => {
            // A fixed start keeps builds reproducible.
            if cron.find_next_occurrence(&date(2000, 1, 1).at(0, 0, 0, 0), true).is_err() {
                errors.at(expression, format!("{text:?} never comes due; check its day and month"));
            }
        }
        Err(error) => {
            let why = error.to_string();
            let why = why.trim_end_matches('.');
            let fields = "minute, hour, day of month, month and day of week, with an optional second before them";
            errors.at(expression, format!("{text:?} is not a cron expression ({why}); its fields are {fields}"));
        }
    }
}

fn timezone(name: &LitStr, errors: &mut Errors) {
    let text = name.value();
    // Not the system's database: a build must not depend on the machine that it runs on.
    let zones = TimeZoneDatabase::bundled();
    if zones.get(&text).is_ok_and(|zone| !zone.is_unknown()) {
        return;
    }
    let city = |zone: &str| zone.rsplit('/').next().map(|city| city.replace(' ', "_").to_lowercase());
    let fix = match zones.available().find(|zone| city(zone.as_str()) == city(&text)) {
        Some(zone) => format!("did you mean {:?}?", zone.as_str()),
        None => "write an IANA name, such as \"Europe/Paris\" or \"UTC\"".to_owned(),
    };
    errors.at(name, format!("{text:?} is not a time zone; {fix}"));
}
