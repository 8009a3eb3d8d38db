//! Carries a trace across a stream, where each message belongs to another trace than the call does.

use std::collections::{BTreeMap, HashMap};

use opentelemetry::global::get_text_map_propagator;
use tracing::Span;
use tracing_opentelemetry::OpenTelemetrySpanExt;

/// Empty unless traces are on.
pub fn trace_context(span: &Span) -> BTreeMap<String, String> {
    let mut fields = HashMap::new();
    get_text_map_propagator(|propagator| propagator.inject_context(&span.context(), &mut fields));
    fields.into_iter().collect()
}

/// Makes `span` a child of the span that `context` came from. Work that came without a context is not traced.
pub fn continue_trace(context: &BTreeMap<String, String>, span: impl FnOnce() -> Span) -> Span {
    if context.is_empty() {
        return Span::none();
    }
    let (fields, span): (HashMap<_, _>, _) = (context.clone().into_iter().collect(), span());
    span.set_parent(get_text_map_propagator(|propagator| propagator.extract(&fields))).ok();
    span
}
