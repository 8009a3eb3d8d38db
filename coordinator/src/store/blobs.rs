//! Blobs in an object store, each under its hash.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use futures::TryStreamExt;
use object_store::local::LocalFileSystem;
use object_store::path::Path as Key;
use object_store::{ObjectStore, ObjectStoreExt};
use rollgrid_common::{Blob, BlobId, Error, Result};
use rollgrid_proto::describe;

use super::{Access, write_error};

pub(super) struct Blobs {
    objects: Box<dyn ObjectStore>,
    /// For messages.
    root: PathBuf,
}

impl Blobs {
    pub fn open(root: &Path, access: Access) -> Result<Self> {
        if access == Access::Write {
            std::fs::create_dir_all(root).map_err(|error| write_error(root.display(), error))?;
        }
        let objects = LocalFileSystem::new_with_prefix(root).map_err(|error| {
            Error::input(format!("cannot open {}: {}", root.display(), describe(&error)))
                .help("copy the whole run folder")
        })?;
        Ok(Self { objects: Box::new(objects.with_fsync(true)), root: root.to_owned() })
    }

    /// It replaces whatever is there, which mends a damaged copy.
    pub async fn put(&self, folder: &str, blob: &Blob) -> Result<()> {
        let key = key(folder, blob.id())?;
        let written = self.objects.put(&key, blob.bytes().clone().into()).await;
        written.map(drop).map_err(|error| write_error(format!("to {}", self.root.display()), describe(&error)))
    }

    pub async fn get(&self, folder: &str, id: BlobId) -> Result<Blob> {
        let key = key(folder, id)?;
        let fault = |cause: &str| Error::failure(format!("{}: {cause}", self.root.join(key.as_ref()).display()));
        let bytes = async { self.objects.get(&key).await?.bytes().await }.await;
        Blob::verified(id, bytes.map_err(|error| fault(&describe(&error)))?)
            .map_err(|_| fault("its checksum does not match"))
    }

    /// Deletes the other blobs of a folder.
    pub async fn keep_only(&self, folder: &str, kept: &BTreeSet<BlobId>) -> Result<()> {
        let is_surplus =
            |key: &Key| key.filename().and_then(|name| name.parse().ok()).is_some_and(|id| !kept.contains(&id));
        let collect = async {
            for object in self.objects.list(Some(&Key::from(folder))).try_collect::<Vec<_>>().await? {
                if is_surplus(&object.location) {
                    self.objects.delete(&object.location).await?;
                }
            }
            Ok::<_, object_store::Error>(())
        };
        collect.await.map_err(|error| Error::failure(format!("cannot delete old checkpoints: {error}")))
    }
}

/// Parsing refuses `..`, so no folder leads out of the store.
fn key(folder: &str, id: BlobId) -> Result<Key> {
    Key::parse(format!("{folder}/{id}")).map_err(|error| Error::input(error.to_string()))
}
