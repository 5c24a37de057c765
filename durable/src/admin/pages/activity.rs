//! Charts of starts, endings and durations. They are SVG, because the content security policy forbids inline styles.

use std::time::{Duration, Instant};

use maud::{Markup, html};
use tokio::sync::Mutex;

use super::text;
use crate::Period;
use crate::admin::App;
use crate::admin::params::Params;
use crate::admin::problem::{Answer, Problem};

const SPANS: [(&str, Duration); 4] = [
    ("15m", Duration::from_mins(15)),
    ("1h", Duration::from_hours(1)),
    ("24h", Duration::from_hours(24)),
    ("7d", Duration::from_hours(7 * 24)),
];

/// A reading is kept for this many times as long as it took, so that watching costs a bounded share of the database.
const KEPT: u32 = 100;

/// When it expires, and what was read.
type Reading = (Instant, Vec<Period>);

/// For each span, its last reading.
#[derive(Default)]
pub(in crate::admin) struct RecentActivity([Mutex<Option<Reading>>; SPANS.len()]);

async fn periods(app: &App, span: usize) -> Answer<Vec<Period>> {
    let mut kept = app.activity.0[span].lock().await;
    if let Some((_, periods)) = kept.as_ref().filter(|(expiry, _)| Instant::now() < *expiry) {
        return Ok(periods.clone());
    }
    let began = Instant::now();
    let periods = app.engine.activity(SPANS[span].1).await?;
    Ok(kept.insert((began + began.elapsed() * KEPT, periods)).1.clone())
}

pub(super) async fn charts(app: &App, query: &Params) -> Answer<Markup> {
    let chosen = query.get("span").unwrap_or("1h");
    let span = SPANS.iter().position(|(name, _)| *name == chosen);
    let span = span.ok_or_else(|| Problem::invalid(format!("span={chosen:?} is not one of 15m, 1h, 24h and 7d")))?;
    let periods = periods(app, span).await?;
    let more = if periods.iter().any(|period| period.more) { "+" } else { "" };
    let counts = |name: &str, tone: &str, count: fn(&Period) -> u64| {
        let total = text::number(periods.iter().map(count).sum::<u64>()) + more;
        chart(name, &total, tone, &periods, |period| (count(period) as f64, text::number(count(period))))
    };
    let slowest = periods.iter().filter_map(|period| period.median).max();
    let slowest = slowest.map(|median| format!("up to {}", text::duration(median))).unwrap_or_default();
    let duration = |period: &Period| match period.median.zip(period.p95) {
        Some((median, p95)) => {
            (median.as_secs_f64(), format!("{}; 95% within {}", text::duration(median), text::duration(p95)))
        }
        None => (0.0, "no run ended".into()),
    };
    Ok(html! {
        header {
            h2 { "Activity" }
            @for (name, _) in SPANS {
                a.tag href=(query.with("span", name).link("runs")) aria-current=[(name == chosen).then_some("true")] { (name) }
            }
        }
        div.charts {
            (counts("Started", "busy", |period| period.started))
            (counts("Succeeded", "good", |period| period.succeeded))
            (counts("Failed", "bad", |period| period.failed))
            (chart("Median duration", &slowest, "wait", &periods, duration))
        }
    })
}

fn chart(name: &str, figure: &str, tone: &str, periods: &[Period], read: impl Fn(&Period) -> (f64, String)) -> Markup {
    let bars: Vec<_> = periods.iter().map(read).collect();
    let tallest = bars.iter().map(|(value, _)| *value).fold(f64::MIN_POSITIVE, f64::max);
    html! {
        figure.(tone) {
            figcaption { span.dim { (name) } " " b { (figure) } }
            svg viewBox={ "0 0 " (bars.len() * 10) " 100" } preserveAspectRatio="none" role="img" aria-label={ (name) " over time" } {
                @for (index, ((value, words), period)) in bars.iter().zip(periods).enumerate() {
                    @let height = if *value > 0.0 { (100.0 * value / tallest).max(3.0) } else { 0.0 };
                    rect x=(index * 10) width="8" y=(format!("{:.1}", 100.0 - height)) height=(format!("{height:.1}")) {
                        title { (text::utc(period.from)) ": " (words) }
                    }
                }
            }
        }
    }
}
