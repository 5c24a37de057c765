//! Numbers, times and values as people read them.

use std::time::{Duration, SystemTime};

use crate::{Payload, Status};

/// `1234567` as `1,234,567`.
pub(super) fn number(number: impl ToString) -> String {
    let digits = number.to_string();
    let comma = |at: usize| (at > 0 && (digits.len() - at).is_multiple_of(3)).then_some(',');
    digits.char_indices().flat_map(|(at, digit)| comma(at).into_iter().chain([digit])).collect()
}

/// To about three figures.
pub(super) fn duration(duration: Duration) -> String {
    let seconds = duration.as_secs();
    match seconds {
        0 if duration < Duration::from_millis(10) => format!("{:.1} ms", duration.as_secs_f64() * 1000.0),
        0 => format!("{} ms", duration.as_millis()),
        1..60 => format!("{:.1} s", duration.as_secs_f64()),
        60..3600 => format!("{}m {}s", seconds / 60, seconds % 60),
        3600..86_400 => format!("{}h {}m", seconds / 3600, seconds / 60 % 60),
        _ => format!("{}d {}h", seconds / 86_400, seconds / 3600 % 24),
    }
}

/// `5m ago` or `in 2h`.
pub(super) fn relative(time: SystemTime, now: SystemTime) -> String {
    let rough = |span: Duration| match span.as_secs() {
        seconds @ 0..120 => format!("{seconds}s"),
        seconds @ 120..7200 => format!("{}m", (seconds + 30) / 60),
        seconds @ 7200..172_800 => format!("{}h", (seconds + 1800) / 3600),
        seconds => format!("{}d", (seconds + 43_200) / 86_400),
    };
    match now.duration_since(time) {
        Ok(past) => format!("{} ago", rough(past)),
        Err(ahead) if ahead.duration().as_secs() == 0 => "0s ago".into(),
        Err(ahead) => format!("in {}", rough(ahead.duration())),
    }
}

pub(super) fn utc(time: SystemTime) -> String {
    jiff::Timestamp::try_from(time).map_or_else(|_| "out of range".into(), |time| format!("{time:.3}"))
}

/// For a filter, which must not round.
pub(super) fn exact(time: SystemTime) -> String {
    jiff::Timestamp::try_from(time).unwrap_or(jiff::Timestamp::MAX).to_string()
}

/// The first `most` bytes or so, with a mark if that is not all.
pub(super) fn clip(text: &str, most: usize) -> String {
    if text.len() <= most { text.to_owned() } else { format!("{}…", &text[..text.floor_char_boundary(most)]) }
}

/// Indented, unless that would change a digit of it or it is too long to be shown whole anyway.
pub(super) fn pretty(payload: &Payload) -> String {
    let text = payload.to_string();
    let reader = || serde_json::Deserializer::from_str(&text);
    let indented = || {
        let (mut compact, mut indented) = (Vec::new(), Vec::new());
        serde_transcode::transcode(&mut reader(), &mut serde_json::Serializer::new(&mut compact)).ok()?;
        serde_transcode::transcode(&mut reader(), &mut serde_json::Serializer::pretty(&mut indented)).ok()?;
        String::from_utf8(indented).ok().filter(|_| compact == text.as_bytes())
    };
    (60..4000).contains(&text.len()).then(indented).flatten().unwrap_or(text)
}

/// Its name on a page, and the class that colours it.
pub(super) fn status(status: Status) -> (&'static str, &'static str) {
    match status {
        Status::Enqueued => ("Enqueued", "idle"),
        Status::Pending => ("Pending", "busy"),
        Status::Suspended => ("Suspended", "wait"),
        Status::Paused => ("Paused", "warn"),
        Status::Success => ("Success", "good"),
        Status::Error => ("Error", "bad"),
        Status::Cancelled => ("Cancelled", "idle"),
        Status::TimedOut => ("Timed out", "bad"),
        Status::Crashed => ("Crashed", "bad"),
        Status::MaxRecoveryAttemptsExceeded => ("Crash loop", "bad"),
    }
}
