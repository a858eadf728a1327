//! One index for one segment: runs in files, and the newest postings, which are still in memory.

use std::collections::BTreeSet;
use std::io;
use std::ops::Range;
use std::path::PathBuf;

use epochring_blob::Chunk;
use epochring_blob::search::{Index, KeySpan};
use epochring_protocol::placement::stable_hash;
use epochring_runtime::clock::Instant;
use epochring_runtime::files;
use epochring_store::search::Coverage;

use super::progress::Progress;
use super::run::{Posting, Run, RunInfo};
use super::{overlap, widen};
use crate::disk::{Disk, Entry, Part, Reader};

/// Past this much in memory a run is written.
const FRESH_BYTES_MAX: usize = 16 << 20;
const POSTING_OVERHEAD_BYTES: usize = 56;

/// Two indexes of the same type and fields have the same id.
pub(super) fn id_of(index: &Index) -> u64 {
    stable_hash(&epochring_protocol::wire::encode(&(&index.kind, &index.fields)))
}

/// The name of the folder that an index has in that of a segment.
pub(super) fn folder_name(id: u64) -> String {
    format!("index-{id:016x}")
}

#[derive(Default)]
pub(super) struct Postings {
    /// Known once the runs have been loaded.
    folder: Option<PathBuf>,
    runs: Vec<Run>,
    progress: Progress,
    fresh: BTreeSet<Posting>,
    fresh_bytes: usize,
    info: RunInfo,
}

impl Postings {
    pub fn is_at_end(&self, part: &Part) -> bool {
        self.progress.is_at_end(part) && (self.fresh.is_empty() || part.open_for().is_some())
    }

    /// Continues indexing, and returns the chunks that it has not reached.
    pub fn advance(
        &mut self,
        disk: &Disk,
        part: &Part,
        index: &Index,
        until: Instant,
    ) -> io::Result<Vec<Entry>> {
        self.load(part, index);
        if self.fresh_bytes >= FRESH_BYTES_MAX {
            self.write_run(disk)?;
        }
        let Self { progress, fresh, fresh_bytes, info, .. } = self;
        let mut reader = Reader::default();
        let rest = progress.advance(disk, part, until, |key, (record, at)| {
            if key.tags().kind != index.kind && !key.stands_for_a_loss() {
                return Ok(true);
            }
            let body = reader.body(part, record, *at)?;
            widen(&mut info.epochs, key.tags().epoch);
            match body.and_then(|body| index.keys_of(&Chunk::parse(&body.data).ok()?).ok()) {
                Some(keys) => keys.into_iter().for_each(|key| {
                    *fresh_bytes += key.len() + POSTING_OVERHEAD_BYTES;
                    fresh.insert((key, at.offset));
                }),
                None => info.unreadable.push(at.offset),
            }
            Ok(*fresh_bytes < FRESH_BYTES_MAX)
        })?;
        let written = self.runs.last().map_or(0, |run| run.info.end);
        if rest.is_empty() && part.open_for().is_none() && self.progress.offset > written {
            self.write_run(disk)?;
        }
        Ok(rest)
    }

    /// Takes the runs from the first on, as far as they can be read. The rest is built again.
    fn load(&mut self, part: &Part, index: &Index) {
        if self.folder.is_some() {
            return;
        }
        let folder = part.search_folder().join(folder_name(id_of(index)));
        *self = Self { folder: Some(folder.clone()), ..Self::default() };
        loop {
            match Run::load(self.run_path(self.progress.offset)) {
                Ok(run) if run.info.end > self.progress.offset => {
                    self.progress = Progress::at(run.info.end);
                    self.runs.push(run);
                }
                Err(error) if error.kind() != io::ErrorKind::NotFound => {
                    return tracing::warn!("rebuilding {}: {error}", folder.display());
                }
                _ => return,
            }
        }
    }

    /// A run is named for the offset that it starts at.
    fn run_path(&self, start: u32) -> PathBuf {
        self.folder.clone().unwrap_or_default().join(format!("{start:010}.run"))
    }

    fn write_run(&mut self, disk: &Disk) -> io::Result<()> {
        disk.check_room()?;
        let path = self.run_path(self.runs.last().map_or(0, |run| run.info.end));
        let (end, entries) = (self.progress.offset, self.fresh.len() as u64);
        let info = RunInfo { end, entries, ..self.info.clone() };
        self.runs.push(Run::write(path, info, &self.fresh)?);
        (self.fresh, self.fresh_bytes, self.info) = Default::default();
        Ok(())
    }

    /// The offsets of the chunks that may have the keys. If a run is damaged, the whole index is
    /// dropped.
    pub fn find(&mut self, spans: &[KeySpan], epochs: &Range<u64>) -> io::Result<BTreeSet<u32>> {
        let mut offsets = BTreeSet::from_iter(self.info.unreadable.iter().copied());
        for span in spans.iter().filter(|span| !span.is_empty()) {
            let [start, end] = [&span.start, &span.end].map(|key| (key[..].into(), 0));
            offsets.extend(self.fresh.range(start..end).map(|(_, offset)| offset));
        }
        let mut runs = self.runs.iter().filter(|run| overlap(&run.info.epochs, epochs));
        let searched = runs.try_for_each(|run| {
            offsets.extend(&run.info.unreadable);
            spans.iter().try_for_each(|span| run.find(span, &mut offsets))
        });
        if searched.is_err() {
            std::mem::take(self).folder.map_or(Ok(()), |folder| files::remove_folder(&folder))?;
        }
        searched.map(|()| offsets)
    }

    pub fn add_to(&self, coverage: &mut Coverage) {
        coverage.entries += self.fresh.len() as u64;
        for run in &self.runs {
            coverage.entries += run.info.entries;
            coverage.file_bytes += run.file_bytes;
        }
    }
}
