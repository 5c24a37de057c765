//! The time axis and the bars on it. They are SVG, because the content security policy forbids inline styles.

use std::collections::HashMap;
use std::time::{Duration, SystemTime};

use maud::{Markup, html};

use super::rows::{Item, Row};
use crate::model::time::between;
use crate::{OperationKind, OperationStatus};

/// The width of the axis, in the units of the SVG.
const WIDTH: f64 = 1000.0;

/// The least width of a bar, so that an instant shows.
const SLIVER: f64 = 4.0;

const MOST_TRACKS: usize = 12;

/// A stretch of time, and the class that colours it.
struct Span(SystemTime, SystemTime, &'static str);

/// Maps times to places. A week's sleep would flatten every step, so stretches in which nothing happens are cut short.
pub(super) struct Axis {
    /// Every time at which something happened, with its distance from the start.
    marks: Vec<(SystemTime, Duration)>,
    /// The end of whatever has no result.
    end: SystemTime,
    pub is_shortened: bool,
}

pub(super) fn tone(item: Item<'_>) -> &'static str {
    let Some(operation) = item.operation() else { return "warn" };
    match (operation.status, operation.kind) {
        (OperationStatus::Failed, _) => "bad",
        (_, OperationKind::Branch | OperationKind::Compensation) => "idle",
        (_, OperationKind::Sleep | OperationKind::Receive | OperationKind::Event | OperationKind::Condition) => "wait",
        (_, OperationKind::Callback) => "wait",
        (_, OperationKind::Child | OperationKind::Join | OperationKind::Ask) => "busy",
        (OperationStatus::Unfinished, _) => "warn",
        (OperationStatus::Succeeded, _) => "good",
    }
}

fn spans(item: Item<'_>, end: SystemTime) -> Vec<Span> {
    let Some(operation) = item.operation() else { return vec![Span(item.at(), item.at(), tone(item))] };
    let (mut spans, mut from) = (Vec::new(), operation.started_at);
    for attempt in &operation.failed_attempts {
        spans.extend((from < attempt.started_at).then_some(Span(from, attempt.started_at, "gap")));
        spans.push(Span(attempt.started_at, attempt.finished_at, "bad"));
        from = attempt.finished_at;
    }
    let to = operation.finished_at.unwrap_or(if matches!(item, Item::SetAside(..)) { from } else { end });
    // The last attempt began when its backoff ended.
    if let Some(due) = operation.until.filter(|_| !spans.is_empty()).map(|due| due.min(to).max(from)) {
        spans.push(Span(from, due, "gap"));
        from = due;
    }
    spans.push(Span(from, to.max(from), tone(item)));
    spans
}

impl Axis {
    pub fn new(rows: &[Row<'_>], end: SystemTime) -> Self {
        let (mut times, mut longest, mut work) = (Vec::new(), Duration::from_millis(1), Duration::ZERO);
        for row in rows {
            let is_step = row.item.operation().is_some_and(|operation| operation.kind == OperationKind::Step);
            for Span(from, to, tone) in spans(row.item, end) {
                times.extend([from, to]);
                if is_step && matches!(tone, "good" | "bad") {
                    (longest, work) = (longest.max(between(from, to)), work.saturating_add(between(from, to)));
                }
            }
        }
        times.sort_unstable();
        times.dedup();
        let (most, mut is_shortened) = (longest.max(work / 5), false);
        let mut marks: Vec<(SystemTime, Duration)> = Vec::with_capacity(times.len());
        for time in times {
            let (previous, distance) = marks.last().copied().unwrap_or((time, Duration::ZERO));
            is_shortened |= between(previous, time) > most;
            marks.push((time, distance.saturating_add(between(previous, time).min(most))));
        }
        Self { marks, end, is_shortened }
    }

    fn start(&self) -> SystemTime {
        self.marks.first().map_or(self.end, |(time, _)| *time)
    }

    pub fn length(&self) -> Duration {
        self.marks.last().map_or(Duration::ZERO, |(time, _)| between(self.start(), *time))
    }

    fn place(&self, time: SystemTime) -> f64 {
        let distance = |mark: Option<&(SystemTime, Duration)>| mark.map_or(0.0, |(_, distance)| distance.as_secs_f64());
        let mark = self.marks.get(self.marks.partition_point(|(marked, _)| *marked < time));
        (WIDTH - SLIVER) * distance(mark) / distance(self.marks.last()).max(1e-6)
    }

    /// One strip with the bars of all `items`. Bars of one colour that touch are joined, which bounds their number.
    pub fn strip<'a>(&self, items: impl IntoIterator<Item = Item<'a>>) -> Markup {
        let mut bars: Vec<(&str, f64, f64)> = Vec::new();
        for Span(from, to, tone) in items.into_iter().flat_map(|item| spans(item, self.end)) {
            bars.push((tone, self.place(from), self.place(to).max(self.place(from) + SLIVER)));
        }
        // Later ones are drawn on top.
        let layer =
            |tone| ["gap", "idle", "wait", "busy", "good", "warn", "bad"].iter().position(|known| *known == tone);
        bars.sort_by(|a, b| layer(a.0).cmp(&layer(b.0)).then(a.1.total_cmp(&b.1)));
        bars.dedup_by(|next, bar| {
            let touches = next.0 == bar.0 && next.1 <= bar.2;
            bar.2 = if touches { bar.2.max(next.2) } else { bar.2 };
            touches
        });
        html! {
            svg.strip viewBox={ "0 0 " (WIDTH) " 10" } preserveAspectRatio="none" aria-hidden="true" {
                @for (tone, from, to) in bars {
                    @let (y, height) = if matches!(tone, "gap" | "idle") { (4, 2) } else { (0, 10) };
                    rect class=(tone) x=(format!("{from:.1}")) width=(format!("{:.1}", to - from)) y=(y) height=(height) {}
                }
            }
        }
    }

    /// The page at a glance: a track for each branch, side by side.
    pub fn tracks(&self, rows: &[Row<'_>]) -> Vec<(String, Markup)> {
        let (mut tracks, mut places) = (Vec::<(&str, Vec<Item<'_>>)>::new(), HashMap::new());
        for Row { item, .. } in rows {
            let path = item.operation().map_or("", |operation| operation.branch.as_str());
            let next = places.len().min(MOST_TRACKS - 1);
            let place = *places.entry(path).or_insert(next);
            tracks.resize_with(tracks.len().max(place + 1), || (path, Vec::new()));
            tracks[place].1.push(*item);
        }
        let track = |(place, (path, items)): (usize, (&str, Vec<Item<'_>>))| {
            let name = match path {
                _ if place == MOST_TRACKS - 1 && places.len() > MOST_TRACKS => format!("{} more", places.len() - place),
                "" => "workflow".to_owned(),
                path => path.to_owned(),
            };
            (name, self.strip(items))
        };
        tracks.into_iter().enumerate().map(track).collect()
    }
}
