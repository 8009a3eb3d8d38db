//! The folder that holds a store, and the lock that keeps a second process out of it.

use std::fs::{self, File, TryLockError};
use std::path::{Path, PathBuf};

use rollgrid_common::{Error, Result};

use super::write_error;

const LOCK: &str = "lock";
const RECORDS: &str = "records.redb";

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Access {
    /// Shared with other readers.
    Read,
    /// Alone. It creates the store if there is none.
    Write,
}

pub(super) struct Folder {
    path: PathBuf,
    /// The system lets go of it however the process ends.
    _lock: Option<File>,
}

impl Folder {
    pub fn lock(path: &Path, access: Access) -> Result<Self> {
        let shown = path.display();
        let is_store = Self::is_store(path);
        let lock = if access == Access::Read {
            if !is_store {
                return Err(Error::input(format!("{shown} is not a run folder: it has no {RECORDS}"))
                    .help("give a folder that `rollgrid run` or `rollgrid download` wrote"));
            }
            File::open(path.join(LOCK)).ok()
        } else {
            if path.exists() && !is_store && !is_empty(path) {
                return Err(Error::input(format!("{shown} is not a run folder, and is not an empty folder either"))
                    .help("choose a new or empty folder"));
            }
            let open = || File::options().create(true).append(true).open(path.join(LOCK));
            Some(fs::create_dir_all(path).and_then(|()| open()).map_err(|error| write_error(&shown, error))?)
        };
        let locked =
            lock.as_ref().map(|lock| if access == Access::Read { lock.try_lock_shared() } else { lock.try_lock() });
        match locked {
            Some(Err(TryLockError::WouldBlock)) => {
                Err(Error::input(format!("{shown} is in use by another rollgrid process"))
                    .help("wait for that one to end, stop it, or choose another folder"))
            }
            Some(Err(TryLockError::Error(error))) => Err(Error::failure(format!("cannot lock {shown}: {error}"))
                .help("choose a folder on a file system that has locks")),
            _ => Ok(Self { path: path.to_owned(), _lock: lock }),
        }
    }

    pub fn is_store(path: &Path) -> bool {
        path.join(RECORDS).exists()
    }

    pub fn records(&self) -> PathBuf {
        self.path.join(RECORDS)
    }

    pub fn blobs(&self) -> PathBuf {
        self.path.join("blobs")
    }
}

/// What a store leaves when it is killed while being created does not count, nor what a new volume comes with.
fn is_empty(path: &Path) -> bool {
    let is_harmless = |name: &str| name == LOCK || name.starts_with(RECORDS) || name == "lost+found";
    fs::read_dir(path).is_ok_and(|mut entries| {
        entries.all(|entry| entry.is_ok_and(|entry| is_harmless(&entry.file_name().to_string_lossy())))
    })
}
