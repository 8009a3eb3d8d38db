//! Reaching a coordinator, time limits, and errors on the wire.

use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;
use std::time::Duration;

use rollgrid_common::{Error, ErrorKind, Result};
use tonic::metadata::AsciiMetadataValue;
use tonic::service::Interceptor;
use tonic::service::interceptor::InterceptedService;
use tonic::transport::{Channel, ClientTlsConfig, Endpoint};
use tonic::{Code, Request, Status};

/// How often a worker shows that it is alive.
pub const HEARTBEAT: Duration = Duration::from_millis(500);
/// The silence after which either side gives the other up.
pub const LEASE: Duration = Duration::from_secs(10);
/// How long a coordinator has to accept a connection, or to answer whether it leads.
pub const ANSWER: Duration = Duration::from_secs(3);
/// Blobs travel in chunks, so only lists of trials or records come near this.
pub const MAX_MESSAGE_BYTES: usize = 256 << 20;

pub type Connection = InterceptedService<Channel, Bearer>;

/// Puts a token, if there is one, on every request.
#[derive(Clone, Default)]
pub struct Bearer(Option<AsciiMetadataValue>);

impl Bearer {
    pub fn new(token: &str) -> Result<Self> {
        let value = format!("Bearer {token}").parse::<AsciiMetadataValue>();
        let mut value = value
            .map_err(|_| Error::input("the token has characters that cannot be sent").help("use letters and digits"))?;
        value.set_sensitive(true);
        Ok(Self(Some(value)))
    }
}

impl Interceptor for Bearer {
    fn call(&mut self, mut request: Request<()>) -> Result<Request<()>, Status> {
        self.0.clone().map(|value| request.metadata_mut().insert("authorization", value));
        Ok(request)
    }
}

/// A way to one coordinator, or to a load balancer in front of several.
#[derive(Clone)]
pub struct Route {
    pub name: String,
    open: Arc<dyn Fn() -> Channel + Send + Sync>,
    bearer: Bearer,
}

impl Route {
    /// An `address` without a scheme uses TLS if `tls` is given. With `https` and no `tls`, the system's roots are trusted.
    pub fn new(address: &str, tls: Option<ClientTlsConfig>, bearer: Bearer) -> Result<Self> {
        refuse_credentials(address)?;
        let scheme = if tls.is_some() { "https" } else { "http" };
        let url = if address.contains("://") { address.to_owned() } else { format!("{scheme}://{address}") };
        let malformed = || {
            Error::input(format!("{address:?} is not a coordinator's address"))
                .help("write it like http://127.0.0.1:7410")
        };
        let endpoint = tuned(Endpoint::from_shared(url).map_err(|_| malformed())?);
        let endpoint = match (endpoint.uri().scheme_str(), tls) {
            (Some("http"), None) => endpoint,
            (Some("http"), Some(_)) => {
                return Err(Error::input(format!("{address} would not use the TLS files")).help("write https://"));
            }
            (Some("https"), tls) => endpoint
                .tls_config(tls.unwrap_or_else(|| ClientTlsConfig::new().with_native_roots()))
                .map_err(tls_error)?,
            _ => return Err(malformed()),
        };
        Ok(Self { name: address.to_owned(), open: Arc::new(move || endpoint.connect_lazy()), bearer })
    }

    /// A route over a transport of the caller's.
    pub fn custom(name: &str, open: impl Fn(&Endpoint) -> Channel + Send + Sync + 'static) -> Self {
        let endpoint = tuned(Endpoint::from_static("http://rollgrid"));
        Self { name: name.to_owned(), open: Arc::new(move || open(&endpoint)), bearer: Bearer::default() }
    }

    /// A new connection each time, so that a load balancer may pick another coordinator.
    pub fn connect(&self) -> Connection {
        InterceptedService::new((self.open)(), self.bearer.clone())
    }
}

/// tonic's time limits are all off unless set.
fn tuned(endpoint: Endpoint) -> Endpoint {
    let endpoint = endpoint.connect_timeout(ANSWER).http2_keep_alive_interval(LEASE / 2).keep_alive_timeout(LEASE);
    endpoint.initial_stream_window_size(4 << 20).initial_connection_window_size(4 << 20)
}

/// Addresses are logged, so none may hold a password.
pub fn refuse_credentials(url: &str) -> Result<()> {
    let authority = url.split_once("://").map_or(url, |(_, rest)| rest).split('/').next().unwrap_or_default();
    if authority.split_once('@').is_some_and(|(user, _)| user.contains(':')) || url.contains('?') {
        return Err(Error::input("an address holds a password or a query")
            .help("give secrets by file or by environment variable"));
    }
    Ok(())
}

pub fn tls_error(error: tonic::transport::Error) -> Error {
    Error::input(format!("cannot use the TLS files: {}", describe(&error)))
        .help("give certificates and keys in PEM form")
}

/// Waits that double up to a limit, each cut by a random share so that many processes do not retry in step.
pub struct Backoff {
    next: Duration,
    longest: Duration,
}

impl Backoff {
    pub fn up_to(longest: Duration) -> Self {
        Self { next: Duration::from_millis(100), longest }
    }

    pub fn next_wait(&mut self) -> Duration {
        let (wait, luck) = (self.next, RandomState::new().hash_one(0) as f64 / u64::MAX as f64);
        self.next = self.longest.min(2 * wait);
        wait.mul_f64(0.5 + 0.5 * luck)
    }
}

pub fn to_status(error: Error) -> Status {
    Status::new(
        if error.kind() == ErrorKind::Input { Code::InvalidArgument } else { Code::Internal },
        error.to_string(),
    )
}

/// It is the user's to mend, rather than worth another try, if its kind is [`ErrorKind::Input`].
pub fn to_error(status: Status) -> Error {
    match status.code() {
        Code::InvalidArgument | Code::NotFound => Error::input(status.message()),
        Code::Unauthenticated => {
            Error::input(status.message()).help("give the right one with --token-file or ROLLGRID_TOKEN")
        }
        Code::Internal if std::error::Error::source(&status).is_none() => Error::failure(status.message()),
        _ => Error::failure(format!("lost the coordinator: {}", describe(&status)))
            .help("repeat the command, which does no harm"),
    }
}

/// The deepest cause of an error; the outer layers of a transport's errors say little.
pub fn describe(error: &(dyn std::error::Error + 'static)) -> String {
    let deepest = std::iter::successors(Some(error), |error| error.source()).last().unwrap_or(error);
    deepest.downcast_ref::<Status>().map_or_else(|| deepest.to_string(), |status| status.message().to_owned())
}
