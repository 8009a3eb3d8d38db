//! Small records in an embedded database.

use std::fs::{self, File};
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, PoisonError};

use redb::{Database, ReadableDatabase, ReadableTable, TableDefinition};
use rollgrid_common::{Error, Result};

use super::{Access, Entries, write_error};

const TABLE: TableDefinition<'_, &str, &[u8]> = TableDefinition::new("records");
const CACHE_BYTES: usize = 16 << 20;

type Records<'a> = redb::Table<'a, &'static str, &'static [u8]>;

pub(super) struct Embedded(Arc<Inner>);

struct Inner {
    path: PathBuf,
    access: Access,
    /// Opened at first use, and again after a failed write, after which redb refuses all others.
    database: Mutex<Option<Database>>,
}

impl Embedded {
    pub fn open(path: &Path, access: Access) -> Result<Self> {
        if !path.exists() {
            create(path).map_err(|error| write_error(path.display(), error))?;
        }
        Ok(Self(Arc::new(Inner { path: path.to_owned(), access, database: Mutex::new(None) })))
    }

    /// In the order of their keys.
    pub async fn all(&self) -> Result<Entries> {
        let read = self.blocking(|inner| {
            // After a crash the file needs a repair, which only a writer can make.
            match (inner.access == Access::Read).then(|| builder().open_read_only(&inner.path)) {
                Some(Ok(database)) => read_all(&database),
                _ => inner.with_database(read_all),
            }
        });
        read.await.map_err(|error| {
            Error::input(format!("cannot read {}: {error}", self.0.path.display()))
                .help("if it is damaged, restore the folder from a copy, or train again in another folder")
        })
    }

    /// All or none, and durable on return.
    pub async fn put(&self, entries: Entries) -> Result<()> {
        self.change(move |table| entries.iter().try_for_each(|(key, value)| table.insert(&**key, &**value).map(drop)))
            .await
    }

    pub async fn delete(&self, ranges: [Range<String>; 2]) -> Result<()> {
        self.change(move |table| {
            ranges.iter().try_for_each(|keys| table.retain_in(&*keys.start..&*keys.end, |_, _| false))
        })
        .await
    }

    async fn change(&self, change: impl FnOnce(&mut Records<'_>) -> redb::Result + Send + 'static) -> Result<()> {
        let written = self.blocking(move |inner| inner.with_database(|database| write(database, change)));
        written.await.map_err(|error| write_error(self.0.path.display(), error))
    }

    async fn blocking<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Inner) -> Result<T, redb::Error> + Send + 'static,
    ) -> Result<T, String> {
        let inner = self.0.clone();
        tokio::task::spawn_blocking(move || work(&inner).map_err(|error| error.to_string()))
            .await
            .map_err(|error| error.to_string())?
    }
}

impl Inner {
    fn with_database<T>(&self, work: impl FnOnce(&Database) -> Result<T, redb::Error>) -> Result<T, redb::Error> {
        let mut slot = self.database.lock().unwrap_or_else(PoisonError::into_inner);
        let database = slot.take().map_or_else(|| builder().open(&self.path), Ok)?;
        let result = work(&database)?;
        *slot = Some(database);
        Ok(result)
    }
}

fn builder() -> redb::Builder {
    let mut builder = Database::builder();
    builder.set_cache_size(CACHE_BYTES).set_check_integrity_on_open(true);
    builder
}

/// The file gets its name only once it is whole, so a crash here does not look like damage.
fn create(path: &Path) -> Result<(), redb::Error> {
    let draft = path.with_extension("redb.new");
    File::create(&draft)?;
    write(&builder().create(&draft)?, |_| Ok(()))?;
    fs::rename(&draft, path)?;
    Ok(path.parent().map_or(Ok(()), |folder| File::open(folder)?.sync_all())?)
}

fn write(database: &Database, change: impl FnOnce(&mut Records<'_>) -> redb::Result) -> Result<(), redb::Error> {
    let transaction = database.begin_write()?;
    change(&mut transaction.open_table(TABLE)?)?;
    Ok(transaction.commit()?)
}

fn read_all(database: &impl ReadableDatabase) -> Result<Entries, redb::Error> {
    let table = database.begin_read()?.open_table(TABLE)?;
    let entries = table.iter()?.map(|entry| entry.map(|(key, value)| (key.value().to_owned(), value.value().to_vec())));
    Ok(entries.collect::<Result<_, _>>()?)
}
