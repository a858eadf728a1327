//! The archive as of one entry of its log, as a part of the table `events`.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use datafusion::parquet::arrow::async_reader::AsyncFileReader;
use epochring_blob::ChunkKey;
use epochring_blob::search::FieldTree;
use futures_util::{StreamExt, TryStreamExt, stream};

use super::footer::{Footer, StoredFile};
use super::log::Entry;
use super::{Archive, layout, read};
use crate::error::Error;
use crate::run::Run;
use crate::table::{Batches, Scan, Scope};

const FOOTERS_AT_ONCE: usize = 16;

/// The place of the next file that no partition has taken.
pub type FileQueue = AtomicUsize;

pub struct Snapshot {
    entry: Entry,
    scope: Scope,
    /// Those that may have events of the scope, in the order of time.
    files: Vec<StoredFile>,
}

impl Snapshot {
    pub async fn take(archive: &Archive, scope: &Scope, run: &Run) -> Result<Self, Error> {
        let entry = archive.newest().await?;
        let entry = entry
            .ok_or_else(|| Error::Other(format!("there is no archive at {}", archive.address)))?;
        let folders = match &scope.types {
            Some(types) => types.iter().map(|kind| layout::folder_of(kind) + "/").collect(),
            None => vec![String::new()],
        };
        let mut files = Vec::new();
        let mut add = |path, staged, bytes, epochs| {
            files.push(StoredFile { store: archive.store.clone(), path, staged, bytes, epochs });
        };
        for folder in BTreeSet::from_iter(&folders) {
            for found in archive.list(folder).await? {
                match layout::parse_name(&found.location) {
                    // The newest entry's files may be on the move, and it names them itself.
                    Some((number, epochs)) if number < entry.number => {
                        add(found.location, None, found.size, epochs)
                    }
                    None if found.location.extension() == Some("parquet") => {
                        run.note("the archive has files that the archiver did not name, which are left out".into());
                    }
                    _ => {}
                }
            }
            for file in entry.files.iter().filter(|file| file.name.starts_with(folder)) {
                let path = layout::path(&file.name)?;
                let Some((_, epochs)) = layout::parse_name(&path) else { continue };
                add(path, Some(layout::path(&file.staged)?), file.bytes, epochs);
            }
        }
        files.retain(|file| scope.overlaps(&file.epochs));
        files.sort_by(|a, b| (a.epochs.start, &a.path).cmp(&(b.epochs.start, &b.path)));
        Ok(Self { entry, scope: scope.clone(), files })
    }

    /// Whether the events of a chunk in the ring are in the archive too.
    pub fn holds(&self, key: &ChunkKey) -> bool {
        let types = &self.entry.types;
        let kind = &key.tags().kind;
        let is_archived =
            if types.is_empty() { Scope::default().has_type(kind) } else { types.contains(kind) };
        is_archived && self.entry.seen.has(key)
    }

    /// A file that cannot be read is left to the scan, which tells of it.
    pub async fn fields(&self) -> FieldTree {
        let footer = async |mut file: StoredFile| Footer::of(&*file.get_metadata(None).await?);
        let footers = Vec::from_iter(self.files.iter().cloned().map(footer));
        let (mut footers, mut fields) =
            (stream::iter(footers).buffered(FOOTERS_AT_ONCE), FieldTree::default());
        while let Some(footer) = footers.next().await {
            footer
                .iter()
                .filter(|it| self.scope.has_type(&it.kind))
                .for_each(|it| fields.merge(&it.fields));
        }
        fields
    }

    pub fn batches(self: Arc<Self>, scan: Arc<Scan>, queue: Arc<FileQueue>) -> Batches {
        let files =
            std::iter::from_fn(move || self.files.get(queue.fetch_add(1, Relaxed)).cloned());
        let read = move |file: StoredFile| {
            let (run, path) = (scan.table.run.clone(), file.path.clone());
            let batches = stream::once(read::open(scan.clone(), file)).try_flatten();
            batches.filter_map(move |batch| {
                std::future::ready(match batch {
                    Err(Error::Unreadable(cause)) => run
                        .gap(format_args!("cannot read {path} in the archive: {cause}"))
                        .err()
                        .map(Err),
                    other => Some(other),
                })
            })
        };
        stream::iter(files).flat_map(read).boxed()
    }
}
