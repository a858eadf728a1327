//! The archive as of one entry of its log, as a part of the table `events`.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use datafusion::parquet::arrow::async_reader::AsyncFileReader;
use datafusion::parquet::errors::ParquetError;
use epochring_blob::ChunkKey;
use epochring_blob::search::FieldTree;
use epochring_service::output;
use futures_util::{StreamExt, TryStreamExt, stream};

use super::footer::{Footer, StoredFile};
use super::log::{Entry, STAGING};
use super::{Archive, layout, read};
use crate::error::Error;
use crate::run::Run;
use crate::table::{Batches, Scan, Scope};

const FOOTERS_AT_ONCE: usize = 16;

pub struct Snapshot {
    entry: Entry,
    scope: Scope,
    /// The files that may have events of the scope, in time order.
    files: Vec<StoredFile>,
    /// The folder of each type, with the days for which it has files.
    days: HashMap<String, HashSet<u64>>,
}

impl Snapshot {
    pub async fn take(archive: &Archive, scope: &Scope, run: &Run) -> Result<Self, Error> {
        let Some(entry) = archive.newest().await? else {
            return Err(Error::Other(format!("there is no archive at {}", archive.address)));
        };
        let folders: Vec<String> = match &scope.types {
            Some(types) => types.iter().map(|kind| layout::folder_of(kind) + "/").collect(),
            None => vec![String::new()],
        };
        // The archiver may be moving the newest entry's files, so staging is listed first.
        let staged = archive.list(STAGING).await?;
        let staged = HashSet::<_>::from_iter(staged.into_iter().map(|it| it.location));
        let mut found = BTreeMap::new();
        for file in &entry.files {
            let (path, from) = (layout::path(&file.name)?, layout::path(&file.staged)?);
            if staged.contains(&from) && folders.iter().any(|it| file.name.starts_with(it)) {
                found.insert(path, (Some(from), file.bytes));
            }
        }
        for folder in &folders {
            let listed = archive.list(folder).await?;
            found.extend(listed.into_iter().map(|it| (it.location, (None, it.size))));
        }
        let (mut files, mut days) = (Vec::new(), HashMap::<_, HashSet<_>>::new());
        for (path, (staged, bytes)) in found {
            match layout::parse_name(&path) {
                Some((number, epochs)) if number <= entry.number && scope.overlaps(&epochs) => {
                    let folder = path.as_ref().split('/').next().unwrap_or_default().to_owned();
                    days.entry(folder).or_default().insert(epochs.start / layout::DAY_SECONDS);
                    let store = archive.store.clone();
                    files.push(StoredFile { store, path, staged, bytes, epochs });
                }
                None if path.extension() == Some("parquet") => {
                    run.note("files in the archive that the archiver did not write are left out");
                }
                _ => {}
            }
        }
        files.sort_by_key(|file| file.epochs.start);
        if let Some((count, last)) = &entry.gaps {
            let parts = output::count(*count, "part");
            run.note(format!("the archiver had to skip {parts} in all; the last: {last}"));
        }
        Ok(Self { entry, scope: scope.clone(), files, days })
    }

    /// Whether the archive was set up to hold all events of a scope, even those that have expired.
    pub fn reaches_back(&self, scope: &Scope) -> bool {
        let Entry { types, start, .. } = &self.entry;
        let has_all = |named: &Vec<String>| named.iter().all(|it| types.contains(it));
        *start <= scope.epochs.start
            && (types.is_empty() || scope.types.as_ref().is_some_and(has_all))
    }

    /// Whether a chunk is in the archive too, and the folder of its day has not been deleted.
    pub fn holds(&self, key: &ChunkKey) -> bool {
        let days = self.days.get(&layout::folder_of(&key.tags().kind));
        days.is_some_and(|days| days.contains(&(key.tags().epoch / layout::DAY_SECONDS)))
            && self.entry.seen.has(key)
    }

    /// The fields of all files. A damaged file is skipped here, and reported by the scan.
    pub async fn fields(&self) -> Result<FieldTree, Error> {
        let footer = async |mut file: StoredFile| Footer::of(&*file.get_metadata(None).await?);
        let footers = Vec::from_iter(self.files.iter().cloned().map(footer));
        let (mut footers, mut fields) =
            (stream::iter(footers).buffered(FOOTERS_AT_ONCE), FieldTree::default());
        while let Some(footer) = footers.next().await {
            match footer {
                Ok(footer) if self.scope.has_type(&footer.kind) => fields.merge(&footer.fields),
                Err(ParquetError::External(cause)) if cause.is::<object_store::Error>() => {
                    return Err(Error::archive(cause));
                }
                _ => {}
            }
        }
        Ok(fields)
    }

    /// The partitions of a scan share `next_file`, so that each file is read once.
    pub fn batches(self: Arc<Self>, scan: Arc<Scan>, next_file: Arc<AtomicUsize>) -> Batches {
        let files =
            std::iter::from_fn(move || self.files.get(next_file.fetch_add(1, Relaxed)).cloned());
        let read = move |file: StoredFile| {
            let (run, path) = (scan.table.run.clone(), file.path.clone());
            let batches = stream::once(read::open(scan.clone(), file)).try_flatten();
            batches.filter_map(move |batch| {
                std::future::ready(match batch {
                    Err(Error::Unreadable(cause)) => {
                        let cause = format!("cannot read {path} in the archive: {cause}");
                        run.skip_gap(Err(Error::Unreadable(cause))).err().map(Err)
                    }
                    other => Some(other),
                })
            })
        };
        stream::iter(files).flat_map(read).boxed()
    }
}
