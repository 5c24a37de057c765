//! When a cron expression comes due.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use croner::parser::{CronParser, FixedTimeRule, Seconds, Year};
use jiff::Timestamp;
use jiff::tz::TimeZone;

use super::time::between;
use crate::error::EngineError;

pub(crate) struct Cron {
    pattern: croner::Cron,
    zone: TimeZone,
}

impl Cron {
    pub fn parse(expression: &str, timezone: &str) -> Result<Self, EngineError> {
        // Times of day fire once when the clocks change, and intervals keep their pace. Left to itself, croner takes
        // a list such as `2,14` for an interval, which fires twice in autumn and not at all in spring.
        let interval = expression.trim().eq_ignore_ascii_case("@hourly")
            || expression.split_whitespace().rev().skip(3).take(2).any(|field| field.starts_with('*'));
        let rule = if interval { FixedTimeRule::SingleValue } else { FixedTimeRule::All };
        let parser =
            CronParser::builder().fixed_time_rule(rule).seconds(Seconds::Optional).year(Year::Disallowed).build();
        let pattern = parser.parse(expression).map_err(|error| {
            EngineError::invalid(format!(
                "{expression:?} is not a cron expression ({}); its fields are minute, hour, day of month, month and \
                 day of week, with an optional second before them",
                error.to_string().trim_end_matches('.').escape_debug()
            ))
        })?;
        let zone = TimeZone::get(timezone).ok().filter(|zone| !zone.is_unknown()).ok_or_else(|| {
            EngineError::invalid(format!(
                "{timezone:?} is not a time zone; write an IANA name, such as \"Europe/Paris\" or \"UTC\""
            ))
        })?;
        Ok(Self { pattern, zone })
    }

    /// The first tick later than `time`.
    pub fn after(&self, time: SystemTime) -> Option<SystemTime> {
        let start = Timestamp::from_second(between(UNIX_EPOCH, time).as_secs().try_into().ok()?).ok()?;
        let tick =
            self.pattern.find_next_occurrence(&start.to_zoned_datetime(self.zone.clone()), false).ok()?.timestamp();
        Some(UNIX_EPOCH + Duration::from_secs(tick.as_second().try_into().ok()?))
    }

    /// The ticks from `first` to `last`, both included.
    pub fn ticks(&self, first: SystemTime, last: SystemTime) -> impl Iterator<Item = SystemTime> {
        let start = self.after(first - Duration::from_micros(1));
        std::iter::successors(start, |&tick| self.after(tick)).take_while(move |&tick| tick <= last)
    }

    /// The latest `count` of [`ticks`](Self::ticks), found by bisection: a long outage can leave millions.
    pub fn latest(&self, count: usize, first: SystemTime, last: SystemTime) -> Vec<SystemTime> {
        let too_early = |from| self.ticks(from, last).nth(count).is_some();
        if !too_early(first) {
            return self.ticks(first, last).collect();
        }
        let (mut low, mut high) = (first, last + Duration::from_secs(1));
        while between(low, high) > Duration::from_secs(1) {
            let middle = low + between(low, high) / 2;
            *(if too_early(middle) { &mut low } else { &mut high }) = middle;
        }
        self.ticks(high, last).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(text: &str) -> SystemTime {
        text.parse::<Timestamp>().unwrap().try_into().unwrap()
    }

    /// The ticks of one local day, as `HH:MM+offset`.
    fn day(expression: &str, zone: &str, date: &str) -> Vec<String> {
        let cron = Cron::parse(expression, zone).unwrap();
        let midnight = date.parse::<jiff::civil::Date>().unwrap().in_tz(zone).unwrap();
        let end = midnight.end_of_day().unwrap().timestamp();
        let local = |tick| Timestamp::try_from(tick).unwrap().in_tz(zone).unwrap().strftime("%H:%M%z").to_string();
        cron.ticks(midnight.timestamp().try_into().unwrap(), end.try_into().unwrap()).map(local).collect()
    }

    const SPRING: &str = "2030-03-31";
    const AUTUMN: &str = "2030-10-27";

    #[test]
    fn a_fixed_local_time_fires_once_on_the_days_of_both_daylight_saving_changes() {
        let berlin = |expression, date| day(expression, "Europe/Berlin", date);
        assert_eq!(berlin("30 2 * * *", SPRING), ["03:00+0200"]);
        assert_eq!(berlin("30 2 * * *", AUTUMN), ["02:30+0200"]);
        assert_eq!(berlin("0 2,14 * * *", SPRING), ["03:00+0200", "14:00+0200"]);
        assert_eq!(berlin("0 2,14 * * *", AUTUMN), ["02:00+0200", "14:00+0100"]);
        assert_eq!(berlin("0 0,30 2-3 * * *", SPRING), ["03:00+0200", "03:30+0200"]);
        assert_eq!(berlin("0 0,30 2-3 * * *", AUTUMN), ["02:00+0200", "02:30+0200", "03:00+0100", "03:30+0100"]);
        assert_eq!(day("@daily", "America/Santiago", "2024-09-08"), ["01:00-0300"]);
        assert_eq!(day("15 2 * * *", "Australia/Lord_Howe", "2030-10-06"), ["02:30+1100"]);
    }

    #[test]
    fn a_fixed_time_is_not_found_again_from_within_the_repeated_hour() {
        let cron = Cron::parse("30 2,14 * * *", "Europe/Berlin").unwrap();
        assert_eq!(cron.after(at("2030-10-27T02:10:00+01:00")), Some(at("2030-10-27T14:30:00+01:00")));
    }

    #[test]
    fn an_interval_keeps_its_pace_through_both_changes() {
        for (expression, per_hour) in [("0 * * * *", 1), ("@hourly", 1), ("*/15 * * * *", 4), ("0 * * * * *", 60)] {
            assert_eq!(day(expression, "Europe/Berlin", SPRING).len(), 23 * per_hour, "{expression}");
            assert_eq!(day(expression, "Europe/Berlin", AUTUMN).len(), 25 * per_hour, "{expression}");
        }
    }

    #[test]
    fn the_latest_ticks_are_those_that_counting_finds() {
        let (first, last) = (at("2030-10-26T00:00:00Z"), at("2030-10-27T01:20:00.5Z"));
        for expression in ["*/20 * * * *", "* 7 2 * * *", "30 2,14 * * *", "0 0 1 1 *"] {
            let cron = Cron::parse(expression, "Europe/Berlin").unwrap();
            let all: Vec<_> = cron.ticks(first, last).collect();
            for count in [0, 1, 2, 61, 500] {
                assert_eq!(cron.latest(count, first, last), all[all.len().saturating_sub(count)..], "{expression}");
            }
        }
        let cron = Cron::parse("* * * * * *", "UTC").unwrap();
        assert_eq!(cron.latest(1, UNIX_EPOCH + Duration::from_secs(1), last), [at("2030-10-27T01:20:00Z")]);
    }
}
