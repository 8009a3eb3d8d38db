//! The listening side of a coordinator process: who may call, and whether this process is the one to answer.

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use rollgrid_common::{BlobId, Error, Result};
use rollgrid_proto::runs_server::{self, RunsServer};
use rollgrid_proto::work_server::{self, WorkServer};
use rollgrid_proto::{self as proto};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::sync::watch;
use tokio_stream::Stream;
use tonic::codegen::http::{HeaderMap, StatusCode, header};
use tonic::service::interceptor::InterceptedService;
use tonic::service::{Interceptor, Routes};
use tonic::transport::ServerTlsConfig;
use tonic::transport::server::{Connected, TcpIncoming};
use tonic::{Request, Status};
use tonic_health::ServingStatus;
use tonic_health::pb::health_server::HealthServer;
use tonic_health::server::{HealthReporter, HealthService};

use crate::{Coordinator, dashboard, metrics};

/// Only a token's hash is kept, so it cannot be logged, and comparing it reveals nothing by its timing.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Token(BlobId);

impl Token {
    pub fn new(secret: &str) -> Self {
        Self(BlobId::of(secret.as_bytes()))
    }
}

/// The default lets anyone in.
#[derive(Clone, Default)]
pub struct Security {
    /// Those of users and of workers.
    pub tokens: Option<(Token, Token)>,
    /// Opens the metrics, and nothing else.
    pub metrics_token: Option<Token>,
    pub tls: Option<ServerTlsConfig>,
    /// Whether `tls` demands a certificate of every client.
    pub is_mutual: bool,
    /// Whether other machines are meant to connect, though nothing checks them.
    pub is_open: bool,
}

impl Security {
    pub fn checks_callers(&self) -> bool {
        self.tokens.is_some() || self.is_mutual
    }
}

/// Admits the holders of any of its tokens, or everyone if it has no list.
#[derive(Clone)]
pub(crate) struct Gate {
    tokens: Option<Vec<Token>>,
    refusal: &'static str,
}

impl Gate {
    /// A browser shows the token as a password, under any name.
    pub fn admits(&self, headers: &HeaderMap) -> bool {
        let shown = || match headers.get(header::AUTHORIZATION)?.to_str().ok()?.split_once(' ')? {
            ("Bearer", token) => Some(Token::new(token)),
            ("Basic", pair) => {
                Some(Token::new(str::from_utf8(&BASE64_STANDARD.decode(pair).ok()?).ok()?.split_once(':')?.1))
            }
            _ => None,
        };
        self.tokens.as_ref().is_none_or(|tokens| shown().is_some_and(|shown| tokens.contains(&shown)))
    }
}

impl Interceptor for Gate {
    fn call(&mut self, request: Request<()>) -> Result<Request<()>, Status> {
        let headers: &HeaderMap = request.metadata().as_ref();
        // Any site can make a browser post here, with the password that it remembers.
        if headers.contains_key(header::ORIGIN) {
            return Err(Status::permission_denied("a web page may not call the coordinator"));
        }
        if self.admits(headers) { Ok(request) } else { Err(Status::unauthenticated(self.refusal)) }
    }
}

/// It outlives each time as leader. In between it is a standby, which is healthy and turns all work away.
#[derive(Clone)]
pub struct Server {
    security: Security,
    leader: watch::Sender<Option<Coordinator>>,
    health: HealthReporter,
}

impl Server {
    pub async fn new(security: Security, coordinator: Option<Coordinator>) -> Self {
        let this = Self { security, leader: watch::Sender::new(None), health: HealthReporter::new() };
        this.lead(coordinator).await;
        this
    }

    /// The health of the two services says whether this process leads; that of the whole, only that it is alive.
    pub async fn lead(&self, coordinator: Option<Coordinator>) {
        let status = if coordinator.is_some() { ServingStatus::Serving } else { ServingStatus::NotServing };
        self.leader.send_replace(coordinator);
        for service in [runs_server::SERVICE_NAME, work_server::SERVICE_NAME] {
            self.health.set_service_status(service, status).await;
        }
    }

    pub(crate) fn leader(&self) -> Result<Coordinator, Status> {
        self.leader.borrow().clone().filter(|coordinator| !coordinator.is_deposed()).ok_or_else(standby)
    }

    fn health(&self) -> HealthServer<HealthService> {
        HealthServer::new(HealthService::from_health_reporter(self.health.clone()))
    }

    fn users(&self) -> Gate {
        Gate {
            tokens: self.security.tokens.map(|(user, _)| vec![user]),
            refusal: "the coordinator wants a user's token",
        }
    }

    fn dashboard(&self) -> Routes {
        let is_local = !self.security.checks_callers() && !self.security.is_open;
        Routes::from(Routes::default().into_axum_router().merge(dashboard::routes(
            self.clone(),
            self.users(),
            is_local,
        )))
    }

    /// Serves the dashboard and nothing else.
    pub async fn serve_dashboard(&self, connections: TcpIncoming) -> Result<()> {
        let mut server = tonic::transport::Server::builder().accept_http1(true);
        server.add_routes(self.dashboard()).serve_with_incoming(connections).await.map_err(|error| stopped(&error))
    }

    /// Serves every connection that arrives, for as long as any can.
    pub async fn serve<IO>(&self, connections: impl Stream<Item = std::io::Result<IO>>) -> Result<()>
    where
        IO: AsyncRead + AsyncWrite + Connected + Unpin + Send + 'static,
    {
        let users = self.users();
        let workers = Gate {
            tokens: self.security.tokens.map(|(_, worker)| vec![worker]),
            refusal: "the coordinator wants a worker's token",
        };
        let reflection = || {
            let builder =
                tonic_reflection::server::Builder::configure().register_encoded_file_descriptor_set(proto::DESCRIPTORS);
            builder.register_encoded_file_descriptor_set(tonic_health::pb::FILE_DESCRIPTOR_SET)
        };
        let (current, older) =
            (reflection().build_v1().map_err(|e| stopped(&e))?, reflection().build_v1alpha().map_err(|e| stopped(&e))?);
        let work = WorkServer::new(self.clone()).max_decoding_message_size(proto::MAX_MESSAGE_BYTES);
        let mut server = tonic::transport::Server::builder()
            .accept_http1(true)
            .http2_keepalive_interval(Some(proto::LEASE / 2))
            .http2_keepalive_timeout(Some(proto::LEASE))
            .initial_stream_window_size(4 << 20)
            .initial_connection_window_size(4 << 20);
        if let Some(tls) = self.security.tls.clone() {
            server = server.tls_config(tls.timeout(proto::LEASE)).map_err(proto::tls_error)?;
        }
        server
            .add_routes(self.dashboard())
            .add_service(self.health())
            .add_service(RunsServer::with_interceptor(self.clone(), users.clone()))
            .add_service(InterceptedService::new(work, workers))
            .add_service(InterceptedService::new(current, users.clone()))
            .add_service(InterceptedService::new(older, users))
            .serve_with_incoming(connections)
            .await
            .map_err(|error| stopped(&error))
    }

    /// Serves gRPC health and `/metrics` without TLS, which Kubernetes' probes cannot speak.
    pub async fn serve_monitoring(&self, connections: TcpIncoming) -> Result<()> {
        let (security, this) = (&self.security, self.clone());
        let tokens: Vec<Token> =
            security.tokens.map(|(user, _)| user).into_iter().chain(security.metrics_token).collect();
        let gate = Gate {
            tokens: (security.checks_callers() || !tokens.is_empty()).then_some(tokens),
            refusal: "the metrics want a token\n",
        };
        let metrics = move |headers: HeaderMap| {
            let answer = gate
                .admits(&headers)
                .then(|| ([(header::CONTENT_TYPE, metrics::CONTENT_TYPE)], metrics::render(this.leader().ok())));
            std::future::ready(answer.ok_or((StatusCode::UNAUTHORIZED, gate.refusal)))
        };
        let routes =
            Routes::from(axum::Router::new().route("/metrics", axum::routing::get(metrics))).add_service(self.health());
        let served =
            tonic::transport::Server::builder().accept_http1(true).add_routes(routes).serve_with_incoming(connections);
        served.await.map_err(|error| stopped(&error))
    }
}

pub(crate) fn standby() -> Status {
    Status::unavailable("it is not the leader")
}

fn stopped(error: &(dyn std::error::Error + 'static)) -> Error {
    Error::failure(format!("the server stopped: {}", proto::describe(error)))
}
