//! Times and durations, as people type and read them.

use std::time::{Duration, SystemTime};

use jiff::tz::TimeZone;
use jiff::{Timestamp, civil};

pub fn parse_duration(text: &str) -> Result<Duration, String> {
    humantime::parse_duration(text.trim()).map_err(|_| "give a duration with its unit, such as 90s, 15m or 30d".into())
}

/// A time with its offset, a local date or time, or a duration before now.
pub fn parse_time(text: &str) -> Result<SystemTime, String> {
    let text = text.trim();
    let local = || TimeZone::system().to_timestamp(text.parse::<civil::DateTime>().ok()?).ok();
    let ago = || SystemTime::now().checked_sub(parse_duration(text.trim_end_matches("ago")).ok()?);
    let time = text.parse::<Timestamp>().ok().or_else(local).and_then(|time| time.try_into().ok()).or_else(ago);
    time.ok_or_else(|| "give an age such as 2h, a local date such as 2030-01-31, or 2030-01-31T09:00:00Z".into())
}

/// In the local time zone, in a form that [`parse_time`] reads.
pub fn local(time: SystemTime) -> String {
    let zoned = Timestamp::try_from(time).unwrap_or(Timestamp::MAX).to_zoned_datetime(TimeZone::system());
    zoned.strftime("%Y-%m-%d %H:%M:%S%:z").to_string()
}

/// To two units at most.
pub fn short(duration: Duration) -> String {
    match duration.as_secs() {
        0 => format!("{}ms", duration.as_millis()),
        1..60 => format!("{:.1}s", duration.as_secs_f64()),
        seconds @ 60..3600 => format!("{}m {}s", seconds / 60, seconds % 60),
        seconds @ 3600..86_400 => format!("{}h {}m", seconds / 3600, seconds % 3600 / 60),
        seconds => format!("{}d {}h", seconds / 86_400, seconds % 86_400 / 3600),
    }
}
