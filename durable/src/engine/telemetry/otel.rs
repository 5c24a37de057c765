//! Carries OpenTelemetry's trace context in a run's row: the W3C `traceparent`, then a space and any `tracestate`.

use opentelemetry::Context;
use opentelemetry::trace::{SpanContext, SpanId, Status, TraceContextExt, TraceFlags, TraceId};
use tracing::Span;
use tracing_opentelemetry::OpenTelemetrySpanExt;

/// The length of `tracestate` that W3C asks everyone to pass on.
const MAX_STATE: usize = 512;

/// The trace context of the current span, to store with a new run.
pub(crate) fn traceparent() -> Option<String> {
    write(Span::current().context().span().span_context()).or_else(|| write(Context::current().span().span_context()))
}

/// Puts a new span under the `stored` context. If there is none, returns the span's own.
pub(super) fn join_trace(span: &Span, stored: Option<&str>) -> Option<String> {
    if span.is_disabled() {
        return None;
    }
    let Some(parent) = stored.and_then(read) else { return write(span.context().span().span_context()) };
    // It fails when the subscriber has no OpenTelemetry layer, and then there is no trace to join.
    let _ = span.set_parent(Context::new().with_remote_span_context(parent));
    None
}

/// Trace viewers group by a span's name, which in `tracing` has to be a constant.
pub(super) fn name(span: &Span, name: &str) {
    if !span.is_disabled() {
        span.context().span().update_name(name.to_owned());
    }
}

pub(super) fn fail(span: &Span, error: &dyn std::fmt::Display) {
    if !span.is_disabled() {
        span.set_status(Status::error(error.to_string()));
    }
}

fn write(context: &SpanContext) -> Option<String> {
    context.is_valid().then(|| {
        let parent = format!("00-{}-{}-{:02x}", context.trace_id(), context.span_id(), context.trace_flags());
        let state = context.trace_state().header();
        let storable = (1..=MAX_STATE).contains(&state.len()) && !state.contains(char::is_control);
        if storable { format!("{parent} {state}") } else { parent }
    })
}

fn read(text: &str) -> Option<SpanContext> {
    let (parent, state) = text.split_once(' ').unwrap_or((text, ""));
    let ["00", trace, span, flags] = parent.split('-').collect::<Vec<_>>()[..] else { return None };
    let (trace, span) = (TraceId::from_hex(trace).ok()?, SpanId::from_hex(span).ok()?);
    let flags = TraceFlags::new(u8::from_str_radix(flags, 16).ok()?);
    Some(SpanContext::new(trace, span, flags, true, state.parse().unwrap_or_default())).filter(SpanContext::is_valid)
}
