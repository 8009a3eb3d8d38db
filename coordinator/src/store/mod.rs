//! What survives a restart: small records, and the blobs that they point at.
//!
//! A blob is durable before any record names it, and is deleted only after none does. Each trial has a folder of blobs
//! to itself and saves one checkpoint at a time, so collecting needs no counts and no locks.

mod blobs;
mod folder;
mod records;
mod schema;

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use rollgrid_common::spec::{Files, Recipe};
use rollgrid_common::{Blob, BlobId, Error, Packet, Result, RunId, TrialId};

use blobs::Blobs;
pub use folder::Access;
use folder::Folder;
use records::Records;
pub use schema::{Checkpoint, RunRecord, StoredRun, TrialRecord};
pub(crate) use schema::{inputs_folder, trial_folder};

/// How many checkpoints of a trial are kept, so that damage to the latest is not the end.
const KEPT_CHECKPOINTS: usize = 3;

pub struct Store {
    records: Records,
    blobs: Blobs,
    /// Last, so that its lock outlasts the others.
    folder: Folder,
}

impl Store {
    /// Opens a run folder or a coordinator's state folder; they have the same format.
    pub fn open(path: &Path, access: Access) -> Result<Self> {
        let folder = Folder::lock(path, access)?;
        Ok(Self {
            records: Records::open(&folder.records(), access)?,
            blobs: Blobs::open(&folder.blobs(), access)?,
            folder,
        })
    }

    /// Whether `path` holds a store.
    pub fn exists(path: &Path) -> bool {
        Folder::is_store(path)
    }

    /// Every run, oldest first.
    pub async fn runs(&self) -> Result<Vec<StoredRun>> {
        schema::assemble(self.records.all().await?).map_err(|error| error.context(self.folder.records().display()))
    }

    pub async fn files(&self, run: &RunId, recipe: &Recipe) -> Result<Files> {
        let mut files = BTreeMap::new();
        for (key, &id) in &recipe.inputs {
            files.insert(key.clone(), self.blob(&inputs_folder(run), id).await?);
        }
        Ok(Files::from_blobs(files))
    }

    pub async fn load(&self, trial: &TrialId, checkpoint: &Checkpoint) -> Result<Packet> {
        let mut blobs = Vec::new();
        for &id in &checkpoint.blobs {
            blobs.push(self.blob(&trial_folder(trial), id).await?);
        }
        Packet::from_blobs(blobs)
    }

    /// Drops checkpoints from the end of `record` until one is whole, and gives that one with a warning for each
    /// that was dropped. If none is whole, `record` stays as it is.
    pub async fn recover(&self, trial: &TrialId, record: &mut TrialRecord) -> Result<(Option<Packet>, Vec<String>)> {
        let mut faults = Vec::new();
        for (index, checkpoint) in record.checkpoints.iter().enumerate().rev() {
            let steps = rollgrid_common::text::grouped(checkpoint.progress.steps);
            match self.load(trial, checkpoint).await {
                Ok(packet) => {
                    record.checkpoints.truncate(index + 1);
                    let warn = |fault| format!("{fault}; using the one at {steps} steps");
                    return Ok((Some(packet), faults.into_iter().map(warn).collect()));
                }
                Err(error) => faults.push(format!("the checkpoint at {steps} steps is damaged ({error})")),
            }
        }
        faults.first().map_or(Ok((None, Vec::new())), |fault| {
            Err(Error::input(format!("{fault}, and no earlier one is whole"))
                .help("restore the folder from a copy, or train again in another folder or under another name"))
        })
    }

    pub(crate) async fn blob(&self, folder: &str, id: BlobId) -> Result<Blob> {
        self.blobs.get(folder, id).await
    }

    pub async fn put_blob(&self, folder: &str, blob: &Blob) -> Result<()> {
        self.blobs.put(folder, blob).await
    }

    /// Writes records as they were encoded, all or none.
    pub async fn put_records(&self, records: Vec<(String, Vec<u8>)>) -> Result<()> {
        self.records.put(records).await
    }

    /// Adds a checkpoint, of whose blobs `fresh` holds those that the latest one lacks. Gives the new record.
    pub(crate) async fn save(
        &self,
        trial: &TrialId,
        mut record: TrialRecord,
        checkpoint: Checkpoint,
        fresh: &[Blob],
    ) -> Result<TrialRecord> {
        let folder = trial_folder(trial);
        let stored: BTreeSet<BlobId> = record.latest().iter().flat_map(|latest| &latest.blobs).copied().collect();
        for blob in fresh.iter().filter(|blob| !stored.contains(&blob.id())) {
            self.put_blob(&folder, blob).await?;
        }
        record.checkpoints.pop_if(|latest| latest.blobs == checkpoint.blobs);
        record.checkpoints.push(checkpoint);
        let surplus = record.checkpoints.len().saturating_sub(KEPT_CHECKPOINTS);
        record.checkpoints.drain(..surplus);
        self.put_records(vec![record.encode(trial)]).await?;
        if surplus > 0 {
            let kept = record.checkpoints.iter().flat_map(|checkpoint| &checkpoint.blobs).copied().collect();
            // The checkpoint is safe already, and the next one collects whatever this leaves.
            if let Err(error) = self.blobs.keep_only(&folder, &kept).await {
                tracing::warn!("{error}");
            }
        }
        Ok(record)
    }
}

/// Why something could not be written, with the next step.
fn write_error(what: impl std::fmt::Display, cause: impl std::fmt::Display) -> Error {
    Error::failure(format!("cannot write {what}: {cause}"))
        .help("make room on the disk or mend its permissions, then repeat the command; earlier checkpoints are intact")
}

#[cfg(test)]
mod tests {
    use rollgrid_algorithms::Progress;

    use super::*;

    #[tokio::test]
    async fn old_checkpoints_are_collected_and_what_they_share_with_kept_ones_survives() {
        let folder = tempfile::tempdir().unwrap();
        let store = Store::open(folder.path(), Access::Write).unwrap();
        let (trial, mut record) = (TrialId { run: "run".into(), index: 0 }, TrialRecord::new(1));
        for steps in 0..40 {
            let blobs = [Blob::new(format!("state {steps}")), Blob::new("shared")];
            let progress = Progress { steps, ..Progress::default() };
            let checkpoint =
                Checkpoint { blobs: blobs.iter().map(Blob::id).collect(), progress, train_seconds: 0.0, outcome: None };
            record = store.save(&trial, record, checkpoint, &blobs).await.unwrap();
        }
        assert_eq!(record.checkpoints.iter().map(|kept| kept.progress.steps).collect::<Vec<_>>(), [37, 38, 39]);
        assert_eq!(std::fs::read_dir(folder.path().join("blobs/run/0")).unwrap().count(), KEPT_CHECKPOINTS + 1);
        assert_eq!(store.load(&trial, &record.checkpoints[0]).await.unwrap().parts[0].bytes(), "shared");
    }
}
