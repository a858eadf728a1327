//! The journal's files, named `<first record>.log`.
//!
//! A file's records are valid only below the next file's number. So a record whose write failed
//! cannot come back after a restart and replace a later record with the same number.

use std::collections::VecDeque;
use std::io;
use std::path::{Path, PathBuf};
use std::time::Duration;

use epochring_runtime::append_log::Appender;
use epochring_runtime::clock::Instant;
use epochring_runtime::files::{self, File};

use super::receipts::Entry;
use super::record::{self, Found, KIND};
use crate::batch::Group;

const EXTENSION: &str = "log";

/// A file is deleted as a whole, so a new one starts at either of these.
const FILE_BYTES_FULL: u64 = 64 << 20;
const FILE_AGE_MAX: Duration = Duration::from_secs(10);

struct Open {
    file: Appender,
    events: u64,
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
        mut visit: impl FnMut(Found) -> anyhow::Result<()>,
    ) -> anyhow::Result<Self> {
        let found = files::numbered(dir, EXTENSION)?;
        for (index, (first, path)) in found.iter().enumerate() {
            let end = found.get(index + 1).map_or(u64::MAX, |(first, _)| *first);
            // A crash may have come before the fsync, and a retry will be told that these are
            // durable.
            File::open(path)?.sync_data()?;
            let read = record::read(path, *first..end, &mut visit);
            next = next.max(read.map_err(|error| error.context(path.display().to_string()))?);
        }
        let firsts = found.into_iter().map(|(first, _)| first).collect();
        Ok(Self { dir: dir.to_owned(), firsts, open: None, next })
    }

    fn path(&self, first: u64) -> PathBuf {
        self.dir.join(format!("{first}.{EXTENSION}"))
    }

    /// Writes the next requests with one fsync. If that fails, a restart does not find them.
    pub fn append(
        &mut self,
        now: Instant,
        requests: &[(Option<&Entry>, &[Group])],
    ) -> io::Result<()> {
        let mut open = match self.open.take().filter(|open| open.file.bytes() < FILE_BYTES_FULL) {
            Some(open) => open,
            None => self.create(now)?,
        };
        let events: u64 = requests.iter().map(|(_, groups)| record::events_in(groups)).sum();
        let end = [self.next + requests.len() as u64, open.events + events];
        let records = requests.iter().zip(self.next..).flat_map(|((receipt, groups), number)| {
            let stamp = [number, open.events];
            open.events += record::events_in(groups);
            record::encode(stamp, *receipt, groups)
        });
        open.file.append(records, end)?;
        (self.open, self.next) = (Some(open), end[0]);
        Ok(())
    }

    fn create(&mut self, now: Instant) -> io::Result<Open> {
        if self.firsts.back() != Some(&self.next) {
            self.firsts.push_back(self.next);
        }
        let file = Appender::create(&self.path(self.next), KIND, self.next)?;
        Ok(Open { file, events: 0, since: now })
    }

    /// Whether the oldest file is finished, and holds no record from `covered` on.
    pub fn can_delete_oldest(&mut self, now: Instant, covered: u64) -> bool {
        self.open.take_if(|open| now - open.since > FILE_AGE_MAX);
        let end = self.firsts.get(1).copied().or(self.open.is_none().then_some(self.next));
        !self.firsts.is_empty() && end.is_some_and(|end| end <= covered)
    }

    pub fn delete_oldest(&mut self) -> io::Result<()> {
        self.firsts.front().map_or(Ok(()), |first| files::remove(&self.path(*first)))?;
        self.firsts.pop_front();
        Ok(())
    }
}
