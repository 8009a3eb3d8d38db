//! Records in etcd, and the election of the one coordinator that may write them.
//!
//! The leader is whoever created the leader key, which goes when its lease does. A lease alone excludes nobody, since a
//! paused process does not know that it has lapsed. So every write is a transaction that holds only while the key is
//! still the one that this leader created. Standbys poll rather than watch, so compaction cannot trouble them, and an
//! idle cluster adds no revisions.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use etcd_client::{Client, Compare, CompareOp, ConnectOptions, DeleteOptions, GetOptions, PutOptions, Txn, TxnOp};
use rollgrid_common::{Error, ErrorKind, Result};
use rollgrid_proto::describe;
use tokio::sync::Mutex;
use tokio::time::{Instant, sleep, timeout};
use tonic::Code;
use tonic::transport::ClientTlsConfig;

use super::Entries;
use super::tenure::Tenure;

/// How long a leader that has died goes on blocking the others.
const TTL: Duration = Duration::from_secs(5);
const RENEWAL: Duration = Duration::from_millis(700);
const POLL: Duration = Duration::from_millis(250);
/// Time limits for one try at one member: for a renewal, which must leave room to try the others, and for all else.
const QUICK: Duration = Duration::from_secs(1);
const SLOW: Duration = Duration::from_secs(5);
/// Within etcd's default limits of 128 operations and 1.5 MiB.
const MAX_OPERATIONS: usize = 100;
const MAX_BYTES: usize = 1 << 20;
const PAGE: i64 = 200;

/// A cluster of etcd members, and the keys under one prefix.
#[derive(Clone)]
pub struct Etcd(Arc<Members>);

struct Members {
    urls: Vec<String>,
    options: ConnectOptions,
    prefix: String,
    /// One client for each, rather than one that balances: a member that has failed is then not asked again at once.
    clients: Vec<Mutex<Option<Client>>>,
    current: AtomicUsize,
}

/// One time as leader.
#[derive(Clone)]
pub struct Term {
    etcd: Etcd,
    lease: i64,
    /// That at which the leader key was created.
    revision: i64,
    pub(super) tenure: Tenure,
}

impl Etcd {
    /// `user` is a name and a password. Nothing is contacted yet.
    pub fn new(
        urls: Vec<String>,
        prefix: &str,
        tls: Option<ClientTlsConfig>,
        user: Option<(String, String)>,
    ) -> Result<Self> {
        urls.iter().try_for_each(|url| rollgrid_proto::refuse_credentials(url))?;
        let mut options =
            ConnectOptions::new().with_connect_timeout(QUICK).with_require_leader(true).with_auto_token_refresh(true);
        if let Some(tls) = tls {
            options = options.with_tls(tls);
        }
        if let Some((name, password)) = user {
            options = options.with_user(name, password);
        }
        let (clients, prefix) =
            (urls.iter().map(|_| Mutex::new(None)).collect(), format!("{}/", prefix.trim_end_matches('/')));
        Ok(Self(Arc::new(Members { urls, options, prefix, clients, current: AtomicUsize::new(0) })))
    }

    fn key(&self, name: &str) -> String {
        format!("{}{name}", self.0.prefix)
    }

    /// One try at one member. After a failure, the next try goes to another.
    async fn call<T, F>(&self, limit: Duration, request: impl FnOnce(Client) -> F) -> Result<T>
    where
        F: Future<Output = Result<T, etcd_client::Error>>,
    {
        let (members, index) = (&self.0, self.0.current.load(Relaxed));
        let attempt = async {
            let mut slot = members.clients[index].lock().await;
            let client = match slot.clone() {
                Some(client) => client,
                None => {
                    slot.insert(Client::connect([&members.urls[index]], Some(members.options.clone())).await?).clone()
                }
            };
            drop(slot);
            request(client).await
        };
        let error = match timeout(limit, attempt).await {
            Ok(Ok(answer)) => return Ok(answer),
            Ok(Err(error)) => explain(error),
            Err(_) => Error::failure("it did not answer"),
        };
        members.current.compare_exchange(index, (index + 1) % members.urls.len(), Relaxed, Relaxed).ok();
        members.clients[index].try_lock().map(|mut slot| slot.take()).ok();
        Err(error.context(format!("etcd at {}", members.urls[index])))
    }

    /// Waits until this process is the leader. It fails only if etcd refuses the credentials or the address.
    pub async fn campaign(&self) -> Result<Term> {
        let mut complained: Option<Instant> = None;
        loop {
            match self.try_to_lead().await {
                Ok(Some(term)) => return Ok(term),
                Ok(None) => {}
                Err(error) if error.kind() == ErrorKind::Input => return Err(error),
                Err(error) if complained.is_none_or(|then| then.elapsed() > 2 * TTL) => {
                    tracing::warn!("{error}; trying again");
                    complained = Some(Instant::now());
                }
                Err(_) => {}
            }
            sleep(POLL).await;
        }
    }

    async fn try_to_lead(&self) -> Result<Option<Term>> {
        let key = self.key("leader");
        if self
            .call(SLOW, |mut client| {
                let key = key.clone();
                async move { client.get(key, None).await }
            })
            .await?
            .count()
            > 0
        {
            return Ok(None);
        }
        let asked = Instant::now();
        let lease = self
            .call(SLOW, |mut client| async move { client.lease_grant(TTL.as_secs() as i64, None).await })
            .await?
            .id();
        let holder = format!("{} {}", std::env::var("HOSTNAME").unwrap_or_default(), std::process::id());
        let claim = TxnOp::put(key.clone(), holder, Some(PutOptions::new().with_lease(lease)));
        let claim = Txn::new().when([Compare::create_revision(key, CompareOp::Equal, 0)]).and_then([claim]);
        // If this fails unclearly, a key that it did make lapses with the lease, which nobody renews.
        let answer = self.call(SLOW, |mut client| async move { client.txn(claim).await }).await?;
        let Some(header) = answer.header().filter(|_| answer.succeeded()) else { return Ok(None) };
        let term = Term { etcd: self.clone(), lease, revision: header.revision(), tenure: Tenure::until(asked + TTL) };
        tokio::spawn(term.clone().keep_alive());
        Ok(Some(term))
    }
}

fn explain(error: etcd_client::Error) -> Error {
    use etcd_client::Error::{GRpcStatus, InvalidArgs, InvalidUri, TransportError};
    match &error {
        GRpcStatus(status) if matches!(status.code(), Code::InvalidArgument | Code::PermissionDenied) => {
            Error::input(status.message())
                .help("check --etcd-user, ROLLGRID_ETCD_PASSWORD and the user's rights to the prefix")
        }
        InvalidArgs(_) | InvalidUri(_) => {
            Error::input(error.to_string()).help("write each address like http://127.0.0.1:2379")
        }
        GRpcStatus(status) => Error::failure(describe(status)),
        TransportError(error) => Error::failure(describe(error)),
        _ => Error::failure(error.to_string()),
    }
}

impl Term {
    /// The time of each renewal is taken before it is sent, so this process gives up before etcd gives it up.
    async fn keep_alive(self) {
        let renew = async {
            loop {
                let (asked, lease) = (Instant::now(), self.lease);
                let renewed = self.etcd.call(QUICK, |mut client| async move {
                    // Opening the stream renews the lease once, and reads the answer.
                    match client.lease_keep_alive(lease).await {
                        Err(etcd_client::Error::LeaseKeepAliveError(_)) => Ok(false),
                        other => other.map(|_| true),
                    }
                });
                match renewed.await {
                    Ok(true) => self.tenure.extend(asked + TTL),
                    Ok(false) => return self.tenure.end(),
                    Err(_) => {
                        sleep(POLL).await;
                        continue;
                    }
                }
                sleep(RENEWAL).await;
            }
        };
        tokio::select! { () = renew => {}, () = self.tenure.ended() => {} }
    }

    /// Lets a standby take over at once.
    pub async fn resign(&self) {
        self.tenure.end();
        let lease = self.lease;
        self.etcd.call(QUICK, |mut client| async move { client.lease_revoke(lease).await }).await.ok();
    }

    pub(super) async fn all(&self) -> Result<Entries> {
        let (prefix, mut entries) = (self.record_key(""), Entries::new());
        let (mut from, end) = (prefix.clone().into_bytes(), self.etcd.key("records0"));
        loop {
            let page = self.tenure.persist(|| {
                let (from, options) = (from.clone(), GetOptions::new().with_range(end.clone()).with_limit(PAGE));
                // Only this client's limit on the size of an answer can be raised.
                self.etcd.call(SLOW, |client| async move {
                    client.kv_client().max_decoding_message_size(usize::MAX).get(from, Some(options)).await
                })
            });
            let page = page.await?;
            entries.extend(page.kvs().iter().map(|entry| {
                (String::from_utf8_lossy(&entry.key()[prefix.len()..]).into_owned(), entry.value().to_vec())
            }));
            match page.kvs().last().filter(|_| page.more()) {
                Some(last) => from = [last.key(), &[0]].concat(),
                None => return Ok(entries),
            }
        }
    }

    /// In order, in as many transactions as it takes. A write that fails unclearly is simply made again.
    pub(super) async fn put(&self, entries: Entries) -> Result<()> {
        let mut rest = &entries[..];
        while !rest.is_empty() {
            let mut bytes = 0;
            let fits = |(key, value): &&(String, Vec<u8>)| {
                bytes += key.len() + value.len();
                bytes <= MAX_BYTES
            };
            let (batch, later) = rest.split_at(rest.iter().take(MAX_OPERATIONS).take_while(fits).count().max(1));
            let put = |(key, value): &(String, Vec<u8>)| TxnOp::put(self.record_key(key), value.clone(), None);
            self.write(batch.iter().map(put).collect()).await?;
            rest = later;
        }
        Ok(())
    }

    pub(super) async fn delete(&self, ranges: [Range<String>; 2]) -> Result<()> {
        let delete = |keys: Range<String>| {
            TxnOp::delete(
                self.record_key(&keys.start),
                Some(DeleteOptions::new().with_range(self.record_key(&keys.end))),
            )
        };
        self.write(ranges.map(delete).into()).await
    }

    fn record_key(&self, key: &str) -> String {
        self.etcd.key(&format!("records/{key}"))
    }

    /// All or none, and only while this process leads.
    async fn write(&self, operations: Vec<TxnOp>) -> Result<()> {
        let attempt = || {
            let fence = Compare::create_revision(self.etcd.key("leader"), CompareOp::Equal, self.revision);
            let transaction = Txn::new().when([fence]).and_then(operations.clone());
            self.etcd.call(SLOW, |mut client| async move { client.txn(transaction).await })
        };
        if self.tenure.persist(attempt).await?.succeeded() {
            return Ok(());
        }
        self.tenure.end();
        Err(Error::failure("etcd refused a write, since this coordinator no longer leads"))
    }
}
