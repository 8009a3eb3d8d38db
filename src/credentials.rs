//! Tokens and TLS files. A secret comes from a file or the environment, never from the command line, which others can see.

use std::path::{Path, PathBuf};

use rollgrid_common::{Error, Result, text};
use rollgrid_coordinator::{Security, Token};
use tonic::transport::{Certificate, ClientTlsConfig, Identity, ServerTlsConfig};

use crate::spec_file;

const MAX_FILE_BYTES: usize = 1 << 20;
const MIN_TOKEN: usize = 16;

#[derive(clap::Args)]
pub struct TlsFiles {
    /// The authority, in PEM form, that the other side's certificate must come from.
    #[arg(long, value_name = "FILE", env = "ROLLGRID_TLS_CA")]
    tls_ca: Option<PathBuf>,
    /// This side's certificate.
    #[arg(long, value_name = "FILE", env = "ROLLGRID_TLS_CERT", requires = "tls_key")]
    tls_cert: Option<PathBuf>,
    /// Its private key.
    #[arg(long, value_name = "FILE", env = "ROLLGRID_TLS_KEY", requires = "tls_cert")]
    tls_key: Option<PathBuf>,
}

#[derive(clap::Args)]
pub struct ServerCredentials {
    /// Holds the token that users must show [default: ROLLGRID_USER_TOKEN].
    #[arg(long, value_name = "FILE")]
    user_token_file: Option<PathBuf>,
    /// Holds the token that workers must show [default: ROLLGRID_WORKER_TOKEN].
    #[arg(long, value_name = "FILE")]
    worker_token_file: Option<PathBuf>,
    /// Holds a token that opens only the metrics [default: ROLLGRID_METRICS_TOKEN].
    #[arg(long, value_name = "FILE")]
    metrics_token_file: Option<PathBuf>,
    #[command(flatten)]
    tls: TlsFiles,
}

pub fn read_pem(path: &Path) -> Result<Vec<u8>> {
    let pem = spec_file::read(path, MAX_FILE_BYTES)?;
    let is_pem = pem.windows(10).any(|window| window == b"-----BEGIN");
    is_pem
        .then_some(pem)
        .ok_or_else(|| Error::input(format!("{} is not in PEM form", path.display())).help("convert it with openssl"))
}

/// The text in `file`, or else in the environment variable, without the white space around it.
pub fn secret(file: Option<&Path>, variable: &str) -> Result<Option<String>> {
    let Some(path) = file else {
        return Ok(std::env::var(variable).ok().map(|text| text.trim().to_owned()).filter(|text| !text.is_empty()));
    };
    let bytes = spec_file::read(path, MAX_FILE_BYTES)?;
    Ok(Some(text::decode(&bytes, None).map_err(|error| error.context(path.display()))?.0.trim().to_owned()))
}

/// `None` if no file is given.
pub fn client_tls(authority: Option<&Path>, own: Option<(&Path, &Path)>) -> Result<Option<ClientTlsConfig>> {
    let config = match authority {
        None if own.is_none() => return Ok(None),
        None => ClientTlsConfig::new().with_native_roots(),
        Some(path) => ClientTlsConfig::new().ca_certificate(Certificate::from_pem(read_pem(path)?)),
    };
    Ok(Some(own.map(identity).transpose()?.into_iter().fold(config, ClientTlsConfig::identity)))
}

fn identity((certificate, key): (&Path, &Path)) -> Result<Identity> {
    Ok(Identity::from_pem(read_pem(certificate)?, read_pem(key)?))
}

impl TlsFiles {
    fn own(&self) -> Option<(&Path, &Path)> {
        self.tls_cert.as_deref().zip(self.tls_key.as_deref())
    }

    pub fn for_client(&self) -> Result<Option<ClientTlsConfig>> {
        client_tls(self.tls_ca.as_deref(), self.own())
    }
}

impl ServerCredentials {
    pub fn load(&self) -> Result<Security> {
        let tokens = match (token(&self.user_token_file, "user")?, token(&self.worker_token_file, "worker")?) {
            (None, None) => None,
            (Some(user), Some(worker)) if user != worker => Some((user, worker)),
            _ => {
                return Err(Error::input("users and workers each need a token of their own")
                    .help("set both, and make them differ"));
            }
        };
        let authority = self.tls.tls_ca.as_deref().map(read_pem).transpose()?.map(Certificate::from_pem);
        let is_mutual = authority.is_some();
        let tls = match self.tls.own() {
            Some(own) => Some(
                authority
                    .into_iter()
                    .fold(ServerTlsConfig::new().identity(identity(own)?), ServerTlsConfig::client_ca_root),
            ),
            None if is_mutual => {
                return Err(Error::input("mutual TLS needs the coordinator's own certificate")
                    .help("add --tls-cert and --tls-key"));
            }
            None => None,
        };
        Ok(Security {
            tokens,
            metrics_token: token(&self.metrics_token_file, "metrics")?,
            tls,
            is_mutual,
            is_open: false,
        })
    }
}

pub fn token(file: &Option<PathBuf>, role: &str) -> Result<Option<Token>> {
    match secret(file.as_deref(), &format!("ROLLGRID_{}_TOKEN", role.to_uppercase()))? {
        Some(secret) if secret.len() < MIN_TOKEN || !secret.bytes().all(|byte| byte.is_ascii_graphic()) => {
            Err(Error::input(format!("the {role} token must be at least {MIN_TOKEN} visible ASCII characters"))
                .help("make one with `openssl rand -hex 24`"))
        }
        secret => Ok(secret.as_deref().map(Token::new)),
    }
}
