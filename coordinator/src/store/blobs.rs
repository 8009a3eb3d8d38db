//! Blobs in a folder or an object store, each under its hash.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use futures::{StreamExt, TryStreamExt};
use object_store::buffered::BufWriter;
use object_store::local::LocalFileSystem;
use object_store::path::Path as Key;
use object_store::prefix::PrefixStore;
use object_store::{ObjectStore, ObjectStoreExt, RetryConfig, aws, azure, gcp};
use rollgrid_common::{Blob, BlobId, Error, Result};
use rollgrid_proto::describe;
use tokio::io::AsyncWriteExt;

use super::{Access, write_error};

/// A larger blob is uploaded in parts of this size.
const PART_BYTES: usize = 8 << 20;

#[derive(Clone)]
pub struct Blobs {
    objects: Arc<dyn ObjectStore>,
    /// For messages.
    root: String,
    /// Unless it is an object store.
    path: Option<PathBuf>,
}

impl Blobs {
    pub(super) fn in_folder(root: &Path, access: Access) -> Result<Self> {
        if access == Access::Write {
            std::fs::create_dir_all(root).map_err(|error| write_error(root.display(), error))?;
        }
        let objects = LocalFileSystem::new_with_prefix(root).map_err(|error| {
            Error::input(format!("cannot open {}: {}", root.display(), describe(&error)))
                .help("copy the whole run folder")
        })?;
        Ok(Self {
            objects: Arc::new(objects.with_fsync(true)),
            root: root.display().to_string(),
            path: Some(root.to_owned()),
        })
    }

    /// Opens a folder, or an `s3://`, `gs://` or `az://` address with that cloud's usual environment variables, and
    /// checks that it can be written to.
    pub async fn at(url: &str) -> Result<Self> {
        rollgrid_proto::refuse_credentials(url)?;
        let unusable = |cause: &dyn std::fmt::Display| {
            Error::input(format!("cannot use the store {url}: {cause}")).help(
                "give a shared folder, or an s3://, gs:// or az:// address with its credentials in the environment",
            )
        };
        let blobs = match url.split_once("://").unwrap_or(("file", url)) {
            ("file", path) => Self::in_folder(Path::new(path), Access::Write)?,
            (scheme, rest) => {
                // Longer failures are waited out a level above, where losing the lead ends the wait.
                let retry =
                    RetryConfig { max_retries: 2, retry_timeout: Duration::from_secs(10), ..RetryConfig::default() };
                let bucket: object_store::Result<Box<dyn ObjectStore>> = match scheme {
                    "s3" => aws::AmazonS3Builder::from_env()
                        .with_url(url)
                        .with_retry(retry)
                        .build()
                        .map(|it| Box::new(it) as _),
                    "gs" => gcp::GoogleCloudStorageBuilder::from_env()
                        .with_url(url)
                        .with_retry(retry)
                        .build()
                        .map(|it| Box::new(it) as _),
                    "az" => azure::MicrosoftAzureBuilder::from_env()
                        .with_url(url)
                        .with_retry(retry)
                        .build()
                        .map(|it| Box::new(it) as _),
                    _ => return Err(unusable(&"its scheme is unknown")),
                };
                let prefix = rest.split_once('/').map_or("", |(_, prefix)| prefix);
                let objects = Arc::new(PrefixStore::new(bucket.map_err(|error| unusable(&error))?, prefix));
                Self { objects, root: url.trim_end_matches('/').to_owned(), path: None }
            }
        };
        blobs
            .objects
            .put(&Key::from("rollgrid-store"), "1".into())
            .await
            .map_err(|error| unusable(&describe(&error)))?;
        Ok(blobs)
    }

    /// It replaces whatever is there, which mends a damaged copy.
    pub(super) async fn put(&self, folder: &str, blob: &Blob) -> Result<()> {
        let fault =
            |error: &(dyn std::error::Error + 'static)| write_error(format!("to {}", self.root), describe(error));
        let mut writer = BufWriter::with_capacity(self.objects.clone(), key(folder, blob.id())?, PART_BYTES);
        if let Err(error) = writer.put(blob.bytes().clone()).await {
            writer.abort().await.ok();
            return Err(fault(&error));
        }
        writer.shutdown().await.map_err(|error| fault(&error))
    }

    /// A blob that is missing or damaged is bad input. A store that does not answer is a failure, which may pass.
    pub(super) async fn get(&self, folder: &str, id: BlobId) -> Result<Blob> {
        let (key, place) = (key(folder, id)?, format!("{}/{folder}/{id}", self.root));
        match async { self.objects.get(&key).await?.bytes().await }.await {
            Ok(bytes) => {
                Blob::verified(id, bytes).map_err(|_| Error::input(format!("{place}: its checksum does not match")))
            }
            Err(object_store::Error::NotFound { .. }) => Err(Error::input(format!("{place}: it is missing"))),
            Err(error) => Err(Error::failure(format!("cannot read {place}: {}", describe(&error)))),
        }
    }

    pub(super) async fn list(&self, folder: &str) -> Result<Vec<BlobId>> {
        let objects =
            self.objects.list(Some(&Key::from(folder))).try_collect::<Vec<_>>().await.map_err(collection_error)?;
        Ok(objects.iter().filter_map(|object| object.location.filename()?.parse().ok()).collect())
    }

    pub(super) async fn delete(&self, folder: &str, id: BlobId) -> Result<()> {
        self.objects.delete(&key(folder, id)?).await.map_err(collection_error)
    }

    pub(super) async fn delete_folder(&self, folder: &str) -> Result<()> {
        let folder = Key::parse(folder).map_err(|error| Error::input(error.to_string()))?;
        let Some(path) = self.path.as_ref().map(|root| root.join(folder.as_ref())) else {
            let keys = self.objects.list(Some(&folder)).map_ok(|object| object.location).boxed();
            return self.objects.delete_stream(keys).try_for_each(async |_| Ok(())).await.map_err(collection_error);
        };
        // A listing would leave out the folders, and the half-written files of a process that was killed.
        match tokio::fs::remove_dir_all(&path).await {
            Err(error) if error.kind() != std::io::ErrorKind::NotFound => Err(write_error(path.display(), error)),
            _ => Ok(()),
        }
    }
}

fn collection_error(error: object_store::Error) -> Error {
    Error::failure(format!("cannot delete old checkpoints: {}", describe(&error)))
}

/// Parsing refuses `..`, so no folder leads out of the store.
fn key(folder: &str, id: BlobId) -> Result<Key> {
    Key::parse(format!("{folder}/{id}")).map_err(|error| Error::input(error.to_string()))
}
