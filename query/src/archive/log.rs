//! The log: `_log/<number>.json`. The newest entry is the archive's whole state.
//!
//! An entry is never overwritten, so if two archivers write the same number, one of them fails.

use epochring_blob::envelope;
use epochring_consumer_lib::Cursor;
use futures_util::TryStreamExt;
use object_store::path::Path;
use object_store::{ObjectMeta, ObjectStoreExt, PutMode};
use serde::{Deserialize, Serialize};

use super::Archive;
use super::layout::path;
use super::seen::Seen;
use crate::error::Error;

const FORMAT: u64 = 1;
const LOG: &str = "_log";
pub(super) const STAGING: &str = "_staging";

/// Older entries are kept for a while, since a reader may have just listed one.
const ENTRIES_KEPT: u64 = 16;

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(super) struct Entry {
    pub number: u64,
    /// A random id of the archiver that wrote this entry.
    pub writer: u64,
    /// The types that are archived. Empty means all.
    pub types: Vec<String>,
    /// The archive has what was stored from this second on.
    pub start: u64,
    pub cursor: Cursor,
    pub seen: Seen,
    /// How many unreadable parts were skipped, and the cause of the last one.
    pub gaps: Option<(u64, String)>,
    /// The files that this entry adds. Those of earlier entries are all in place.
    pub files: Vec<File>,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(super) struct File {
    pub name: String,
    pub staged: String,
    pub bytes: u64,
    pub events: u64,
}

/// The number that the name of an entry or of a staged file starts with.
fn number_of(file: &ObjectMeta) -> Option<u64> {
    file.location.filename()?.split_once('.')?.0.parse().ok()
}

impl Entry {
    /// The extension keeps Parquet readers from picking the file up.
    pub fn staged_name(&self, number: usize) -> String {
        format!("{STAGING}/{:08}.{:016x}.{number}.staged", self.number, self.writer)
    }
}

impl Archive {
    pub(super) async fn list(&self, folder: &str) -> Result<Vec<ObjectMeta>, Error> {
        Ok(self.store.list(Some(&path(folder)?)).try_collect().await?)
    }

    fn entry_path(number: u64) -> Path {
        format!("{LOG}/{number:08}.json").into()
    }

    pub(super) async fn newest(&self) -> Result<Option<Entry>, Error> {
        let Some(number) = self.list(LOG).await?.iter().filter_map(number_of).max() else {
            return Ok(None);
        };
        let path = Self::entry_path(number);
        let entry = envelope::from_json(FORMAT, &self.store.get(&path).await?.bytes().await?);
        let unreadable = |cause| format!("cannot read {}/{path}: {cause}", self.address);
        entry.map(Some).map_err(unreadable).map_err(Error::Other)
    }

    pub(super) async fn commit(&self, entry: &Entry) -> Result<(), Error> {
        let (path, json) = (Self::entry_path(entry.number), envelope::to_json(FORMAT, entry));
        match self.store.put_opts(&path, json.into(), PutMode::Create.into()).await {
            // A retried request may find the entry that its first attempt created.
            Ok(_) | Err(object_store::Error::AlreadyExists { .. }) => {}
            Err(error) => return Err(error.into()),
        }
        match self.newest().await? {
            Some(newest) if (newest.number, newest.writer) == (entry.number, entry.writer) => {
                self.publish(entry).await
            }
            _ => Err(Error::Other(format!(
                "another archiver writes to {}; run only one",
                self.address
            ))),
        }
    }

    /// Moves an entry's files into place, and deletes stale files and entries. It is idempotent.
    pub(super) async fn publish(&self, entry: &Entry) -> Result<(), Error> {
        for file in &entry.files {
            done_if_gone(self.store.rename(&path(&file.staged)?, &path(&file.name)?).await)?;
        }
        let last_outdated = entry.number.saturating_sub(ENTRIES_KEPT);
        for (folder, last) in [(STAGING, entry.number), (LOG, last_outdated)] {
            for file in self.list(folder).await? {
                if number_of(&file).is_some_and(|number| number <= last) {
                    done_if_gone(self.store.delete(&file.location).await)?;
                }
            }
        }
        Ok(())
    }
}

fn done_if_gone(outcome: object_store::Result<()>) -> object_store::Result<()> {
    match outcome {
        Err(object_store::Error::NotFound { .. }) => Ok(()),
        other => other,
    }
}
