//! The journal's files, `<first record>.log`. A file's records count only below the number of
//! the next file, so one whose write failed cannot come back in the place of a later one.

use std::collections::VecDeque;
use std::fs::File;
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use bytes::Bytes;
use epochring_service::files;

use super::record::{self, Record};

const EXTENSION: &str = "log";

/// A file is deleted as a whole, so a new one starts at either of these.
const FILE_BYTES_FULL: u64 = 64 << 20;
const FILE_AGE_MAX: Duration = Duration::from_secs(10);

struct Open {
    file: File,
    bytes: u64,
    since: Instant,
}

pub(super) struct Log {
    dir: PathBuf,
    /// The first record of each file, oldest first.
    firsts: VecDeque<u64>,
    /// The newest file, while it is written to.
    open: Option<Open>,
    pub next: u64,
}

impl Log {
    /// Visits the records of earlier runs. New ones get at least the number `next`.
    pub fn recover(
        dir: &Path,
        mut next: u64,
        mut visit: impl FnMut(Record) -> anyhow::Result<()>,
    ) -> anyhow::Result<Self> {
        let found = files::numbered(dir, EXTENSION)?;
        for (place, (first, path)) in found.iter().enumerate() {
            let end = found.get(place + 1).map_or(u64::MAX, |(first, _)| *first);
            // A retry will be told that these are kept, and a crash may have cut off their fsync.
            File::open(path)?.sync_data()?;
            let mut expected = *first;
            let unread = record::read(path, |record| {
                if record.number >= end {
                    return Ok(());
                }
                expected = record.number + 1;
                visit(record)
            });
            let unread = unread.map_err(|error| error.context(path.display().to_string()))?;
            if unread > 0 {
                tracing::warn!(
                    "{unread} bytes of {} cannot be read; if a crash tore them, they were never \
                     acknowledged",
                    path.display()
                );
            }
            next = next.max(expected);
        }
        Ok(Self {
            dir: dir.to_owned(),
            firsts: found.into_iter().map(|(first, _)| first).collect(),
            open: None,
            next,
        })
    }

    fn path(&self, first: u64) -> PathBuf {
        self.dir.join(format!("{first}.{EXTENSION}"))
    }

    /// Writes the next `records` records with one fsync.
    pub fn append(&mut self, records: u64, parts: impl Iterator<Item = Bytes>) -> io::Result<()> {
        let mut open = match self.open.take().filter(|open| open.bytes < FILE_BYTES_FULL) {
            Some(open) => open,
            None => self.create()?,
        };
        let (mut writer, mut bytes) = (io::BufWriter::with_capacity(64 << 10, &open.file), 0);
        let written = parts
            .inspect(|part| bytes += part.len() as u64)
            .try_for_each(|part| writer.write_all(&part));
        let synced = written.and_then(|()| writer.flush()).and_then(|()| open.file.sync_data());
        drop(writer.into_parts());
        if let Err(error) = synced {
            // Their senders are told that nothing was stored, so a restart should not find them.
            if let Err(error) = open.file.set_len(open.bytes).and_then(|()| open.file.sync_data()) {
                tracing::warn!("cannot take a failed write out of the journal: {error}");
            }
            return Err(error);
        }
        open.bytes += bytes;
        (self.open, self.next) = (Some(open), self.next + records);
        Ok(())
    }

    fn create(&mut self) -> io::Result<Open> {
        if self.firsts.back() != Some(&self.next) {
            self.firsts.push_back(self.next);
        }
        let path = self.path(self.next);
        files::touch(&path)?;
        Ok(Open { file: File::options().append(true).open(path)?, bytes: 0, since: Instant::now() })
    }

    /// Whether the oldest file is finished, and holds no record from `covered` on.
    pub fn is_oldest_spent(&mut self, covered: u64) -> bool {
        self.open.take_if(|open| open.since.elapsed() > FILE_AGE_MAX);
        let end = self.firsts.get(1).copied().or(self.open.is_none().then_some(self.next));
        !self.firsts.is_empty() && end.is_some_and(|end| end <= covered)
    }

    pub fn delete_oldest(&mut self) -> io::Result<()> {
        self.firsts.front().map_or(Ok(()), |first| files::remove(&self.path(*first)))?;
        self.firsts.pop_front();
        Ok(())
    }
}
