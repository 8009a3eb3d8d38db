//! Logs and traces. Traces follow the standard `OTEL_*` variables, and are off unless those name an exporter.

use std::time::Duration;

use opentelemetry::trace::TracerProvider;
use opentelemetry_otlp::{SpanExporter, WithHttpConfig, WithTonicConfig};
use opentelemetry_sdk::Resource;
use opentelemetry_sdk::propagation::TraceContextPropagator;
use opentelemetry_sdk::trace::SdkTracerProvider;
use rollgrid_common::{Error, Result};
use tonic::transport::{Certificate, ClientTlsConfig};
use tracing::Level;
use tracing_subscriber::filter::filter_fn;
use tracing_subscriber::layer::SubscriberExt;
use tracing_subscriber::{Layer, fmt};

use crate::credentials::read_pem;

/// The most that a dead collector delays the exit.
const FLUSH: Duration = Duration::from_secs(2);

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub enum LogFormat {
    Text,
    Json,
}

/// Sends the last spans when dropped, which must happen off the async runtime and before it stops.
pub struct Telemetry(Option<SdkTracerProvider>);

/// An empty variable counts as unset.
fn variable(name: &str) -> Option<String> {
    std::env::var(name).ok().filter(|value| !value.is_empty())
}

/// The setting for traces, or else the general one.
fn otlp(name: &str) -> Option<String> {
    variable(&format!("OTEL_EXPORTER_OTLP_TRACES_{name}")).or_else(|| variable(&format!("OTEL_EXPORTER_OTLP_{name}")))
}

impl Telemetry {
    /// It must be called within the async runtime. Without a `format`, nothing is logged.
    pub fn start(service: &'static str, format: Option<LogFormat>) -> Result<Self> {
        let provider = exporter()?.map(|exporter| {
            let is_named = variable("OTEL_SERVICE_NAME").is_some()
                || variable("OTEL_RESOURCE_ATTRIBUTES").is_some_and(|all| all.contains("service.name="));
            let resource = if is_named { Resource::builder() } else { Resource::builder().with_service_name(service) };
            SdkTracerProvider::builder().with_batch_exporter(exporter).with_resource(resource.build()).build()
        });
        if provider.is_some() && variable("OTEL_PROPAGATORS").is_none_or(|names| names.contains("tracecontext")) {
            opentelemetry::global::set_text_map_propagator(TraceContextPropagator::new());
        }
        let is_ours = |metadata: &tracing::Metadata<'_>| metadata.target().starts_with("rollgrid");
        let traces = provider.as_ref().map(|provider| {
            let layer = tracing_opentelemetry::layer().with_tracer(provider.tracer("rollgrid")).with_location(false);
            layer.with_filter(filter_fn(move |metadata| metadata.is_span() && is_ours(metadata)))
        });
        let logs = format.map(|format| {
            let layer = fmt::layer().with_writer(std::io::stderr).with_target(false).log_internal_errors(false);
            let layer =
                if format == LogFormat::Json { layer.json().flatten_event(true).boxed() } else { layer.boxed() };
            // Other crates' lesser messages may hold headers, and so secrets.
            layer.with_filter(filter_fn(move |metadata| {
                metadata.is_event() && *metadata.level() <= if is_ours(metadata) { Level::INFO } else { Level::WARN }
            }))
        });
        tracing::subscriber::set_global_default(tracing_subscriber::registry().with(traces).with(logs)).ok();
        Ok(Self(provider))
    }
}

/// The SDK reads the endpoint, headers, time limit, sampler and batching itself, but none of the variables below.
fn exporter() -> Result<Option<SpanExporter>> {
    let is_disabled = variable("OTEL_SDK_DISABLED").is_some_and(|value| value.eq_ignore_ascii_case("true"));
    match variable("OTEL_TRACES_EXPORTER")
        .or(otlp("ENDPOINT").map(|_| "otlp".to_owned()))
        .filter(|_| !is_disabled)
        .as_deref()
    {
        None | Some("none") => return Ok(None),
        Some("otlp") => {}
        Some(other) => {
            return Err(Error::input(format!("OTEL_TRACES_EXPORTER is {other:?}")).help("use `otlp` or `none`"));
        }
    }
    let unusable = |cause: &dyn std::fmt::Display| {
        Error::input(format!("cannot export traces: {cause}")).help("check the OTEL_EXPORTER_OTLP_* variables")
    };
    let authority = otlp("CERTIFICATE").map(|path| read_pem(path.as_ref())).transpose()?;
    let built = match (otlp("PROTOCOL").as_deref().unwrap_or("http/protobuf"), authority) {
        ("grpc", None) => SpanExporter::builder().with_tonic().build(),
        ("grpc", Some(pem)) => SpanExporter::builder()
            .with_tonic()
            .with_tls_config(ClientTlsConfig::new().ca_certificate(Certificate::from_pem(pem)))
            .build(),
        ("http/protobuf", None) => SpanExporter::builder().with_http().build(),
        ("http/protobuf", Some(pem)) => {
            // A blocking client cannot be built on a thread of the async runtime.
            let build = move || {
                reqwest::blocking::Client::builder()
                    .tls_certs_only(reqwest::Certificate::from_pem_bundle(&pem)?)
                    .build()
            };
            let client = std::thread::spawn(build).join().map_err(|_| unusable(&"its client did not start"))?;
            SpanExporter::builder().with_http().with_http_client(client.map_err(|error| unusable(&error))?).build()
        }
        (other, _) => return Err(unusable(&format!("the protocol {other:?} is neither `grpc` nor `http/protobuf`"))),
    };
    built.map(Some).map_err(|error| unusable(&error))
}

impl Drop for Telemetry {
    fn drop(&mut self) {
        self.0.iter().for_each(|provider| drop(provider.shutdown_with_timeout(FLUSH)));
    }
}
