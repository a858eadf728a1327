//! Finds the files to follow, and keeps track of them through rotation, truncation and restarts.

use std::collections::{HashMap, VecDeque};
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use epochring_protocol::status::FileStatus;
use epochring_runtime::clock::{self, Instant};
use epochring_runtime::files::{self, File, Metadata};
use epochring_runtime::lock;
use epochring_runtime::log::Sampler;

use super::Agent;
use super::builder::BatchBuilder;
use super::config::FilePattern;
use super::rotation::{
    files_beside, has_compressed_extension, is_replaced, is_rotation_of, is_start_of,
    is_temp_copy_of, may_be_temp_copy_of, modified, open_text,
};
use super::tailed_file::{Position, Progress, TailedFile, copy_pause_max};

/// Each file is held open, and a process is often limited to 1,024 descriptors.
const FILES_MAX: usize = 512;

/// A file's time lags the clock by up to a tick of the kernel's.
const CLOCK_SLACK_MILLIS: u64 = 20;

/// The time from a copy to its truncation, in which the agent may read on.
const COPY_MILLIS_MAX: u64 = 60_000;

/// A new file with the same content as a followed one is ignored for this long, since it may be a
/// temporary copy that is about to replace that one.
const TEMP_COPY_TIME_MAX: Duration = Duration::from_secs(60);

pub(super) struct Tailer<'a> {
    agent: &'a Agent,
    /// A file comes before the one that took its name.
    files: Vec<TailedFile>,
    /// The positions of the most recently closed files, in case they come back, as after a late
    /// mount.
    closed: VecDeque<Position>,
    /// When each possible temporary copy was first seen.
    temp_copies: HashMap<PathBuf, Instant>,
    /// The index of the file to read first, so that all files get a fair share.
    next_to_read: usize,
    failures: Sampler,
}

impl<'a> Tailer<'a> {
    /// Reopens the files of an earlier run.
    pub fn resume(agent: &'a Agent, positions: Vec<Position>) -> io::Result<Self> {
        let (files, closed, temp_copies, next_to_read, failures) = Default::default();
        let (mut tailer, mut vanished) =
            (Self { agent, files, closed, temp_copies, next_to_read, failures }, Vec::new());
        for position in positions {
            match (!position.is_closed).then(|| reopen(&position)) {
                Some(Some(file)) => tailer.add(tailer.files.len(), file, position)?,
                Some(None) => vanished.push(position),
                None => tailer.closed.push_back(position),
            }
        }
        for position in vanished {
            let index = tailer.files.iter().position(|file| file.position.path == position.path);
            let index = index.unwrap_or(tailer.files.len());
            if tailer.adopt_rotated(&position, index, true)? {
                continue;
            }
            // A longer copy may have taken its place.
            let is_copy = |file: &File| {
                let is_new = file.metadata().is_ok_and(|metadata| !tailer.follows(&metadata));
                is_new && position.offset > 0 && position.is_in(file)
            };
            if let Some(copy) = File::open(&position.path).ok().filter(is_copy) {
                tailer.add(tailer.files.len(), copy, position)?;
            } else {
                tailer.report_gap(&position, "was deleted or compressed while the agent was down");
                tailer.close(position);
            }
        }
        Ok(tailer)
    }

    pub fn positions(&self) -> Vec<Position> {
        self.files.iter().map(|file| &file.position).chain(&self.closed).cloned().collect()
    }

    fn follows(&self, metadata: &Metadata) -> bool {
        self.files.iter().any(|known| known.is(metadata))
    }

    fn add(&mut self, index: usize, file: File, position: Position) -> io::Result<()> {
        if self.files.len() >= FILES_MAX {
            return Err(io::Error::other(format!("an agent follows at most {FILES_MAX} files")));
        }
        let inode = file.metadata()?.ino();
        let back =
            self.closed.iter().rposition(|closed| closed.inode == inode && closed.is_in(&file));
        let position = back.and_then(|back| self.closed.remove(back)).unwrap_or(position);
        self.files.insert(index, TailedFile::new(file, position, self.agent.config.line_parser())?);
        Ok(())
    }

    fn close(&mut self, mut position: Position) {
        position.is_closed = true;
        self.closed.push_back(position);
        self.closed.drain(..self.closed.len().saturating_sub(FILES_MAX));
    }

    /// Looks for new files, and closes those that are finished.
    pub fn scan(&mut self) {
        self.files.iter_mut().for_each(|file| file.is_matched = false);
        for pattern in &self.agent.config.file {
            for found in glob::glob(&pattern.glob).into_iter().flatten() {
                match found {
                    Ok(path) => self
                        .add_match(&path, &pattern.kind)
                        .unwrap_or_else(|error| self.log_failure(&path, &error)),
                    Err(error) => self.log_failure(error.path(), error.error()),
                }
            }
        }
        self.temp_copies.retain(|path, _| files::metadata(path).is_ok());
        let finished = Vec::from_iter(self.files.extract_if(.., |file| file.is_finished()));
        finished.into_iter().for_each(|file| self.close(file.position));
    }

    /// Warns of patterns that match nothing, since they may be typos.
    pub fn warn_of_unmatched(&self) {
        for FilePattern { glob, .. } in &self.agent.config.file {
            let mut found = glob::glob(glob).into_iter().flatten().flatten();
            if !found.any(|path| files::metadata(path).is_ok_and(|it| self.follows(&it))) {
                tracing::warn!(
                    "{glob} matches no file yet; folders and compressed files do not count"
                );
            }
        }
    }

    fn add_match(&mut self, path: &Path, kind: &Option<String>) -> io::Result<()> {
        let metadata = match files::metadata(path) {
            Ok(metadata) if metadata.is_file() => metadata,
            Err(error) if error.kind() != io::ErrorKind::NotFound => return Err(error),
            _ => return Ok(()),
        };
        if !self.follows(&metadata)
            && let Some(file) = open_text(path)?
        {
            self.begin(file, Position::start(path, kind.clone(), millis_now()))?;
        }
        let known = self.files.iter_mut().find(|known| known.is(&metadata) && !known.is_matched);
        // An editor's backup must not take the log's position to its own name.
        let known = known.filter(|known| !is_temp_copy_of(path, &known.position.path));
        known.into_iter().for_each(|known| known.matched_as(path, kind));
        Ok(())
    }

    /// Starts on a file that a pattern has found.
    fn begin(&mut self, file: File, start: Position) -> io::Result<()> {
        // A rotated copy is opened later, at the right offset, when its original is seen to be
        // truncated.
        let may_be_copy = |live: &TailedFile| {
            is_rotation_of(&start.path, &live.position.path)
                && (!live.position.is_in(&live.file) || is_start_of(&file, &live.file))
        };
        let is_temp_copy = |live: &TailedFile| is_temp_copy_of(&start.path, &live.position.path);
        if self.files.iter().any(|live| may_be_copy(live) || is_temp_copy(live)) {
            return Ok(());
        }
        let previous = self.files.iter().rposition(|previous| previous.position.path == start.path);
        let repeats = |live: &TailedFile| {
            live.position.offset > 0
                && may_be_temp_copy_of((&start.path, &file), (&live.position.path, &live.file))
        };
        if previous.is_none() && self.files.iter().any(repeats) {
            let since = self.temp_copies.entry(start.path.clone()).or_insert_with(Instant::now);
            if since.elapsed() < TEMP_COPY_TIME_MAX {
                return Ok(());
            }
        }
        self.temp_copies.remove(&start.path);
        if let Some(index) = previous.filter(|it| is_replaced(&self.files[*it].file, &start.path)) {
            let previous = &self.files[index];
            if previous.position.offset > 0 && is_start_of(&previous.file, &file) {
                let position = self.files.remove(index).position;
                return self.add(index, file, position);
            }
            let metadata = file.metadata()?;
            let age = clock::now().checked_sub(modified(&metadata));
            let is_growing = age.is_some_and(|it| it < copy_pause_max(metadata.len()));
            if is_growing && is_start_of(&file, &previous.file) {
                return Ok(());
            }
        }
        if let Some(previous) = previous.map(|index| &self.files[index]) {
            let since_previous =
                Position::start(&start.path, start.kind.clone(), previous.position.seen);
            self.adopt_rotated(&since_previous, self.files.len(), false)?;
        }
        // It may have been rotated itself by now.
        let is_followed = self.follows(&file.metadata()?);
        if is_followed { Ok(()) } else { self.add(self.files.len(), file, start) }
    }

    /// Follows the files that were rotated from this path since the position was last seen, oldest
    /// first. Returns whether one of them contains the position, so that reading continues there.
    fn adopt_rotated(
        &mut self,
        position: &Position,
        mut index: usize,
        has_vanished: bool,
    ) -> io::Result<bool> {
        let mut has_copy = false;
        for (path, metadata, written) in files_beside(&position.path) {
            let is_recent = written + COPY_MILLIS_MAX >= position.seen;
            let is_new = written + CLOCK_SLACK_MILLIS >= position.seen;
            if !is_recent || !is_rotation_of(&path, &position.path) || self.follows(&metadata) {
                continue;
            }
            let Some(file) = open_text(&path)? else {
                if has_compressed_extension(&path) && !has_vanished && written > position.seen {
                    let what = format!("was rotated to {} and compressed", path.display());
                    self.report_gap(position, &what);
                }
                continue;
            };
            let is_live = |live: &TailedFile| {
                live.position.path == position.path && is_start_of(&file, &live.file)
            };
            let from_start = Position::start(&position.path, position.kind.clone(), position.seen);
            let start = match is_new {
                true if position.offset == 0 && self.files.iter().any(is_live) => continue,
                true if !has_copy && position.is_in(&file) => {
                    has_copy = true;
                    position.clone()
                }
                true if has_copy || has_vanished && written > position.seen => from_start,
                // It holds nothing that has not been read, and must not be taken for a new file.
                _ if position.offset > 0 => from_start.at_end_of(&file)?,
                _ => continue,
            };
            self.add(index, file, start)?;
            index += 1;
        }
        Ok(has_copy)
    }

    /// Reads a block of each file, until the batch is full. Returns whether any file has more.
    pub fn read(&mut self, builder: &mut BatchBuilder<'_>) -> bool {
        let count = self.files.len();
        for index in (0..count).cycle().skip(self.next_to_read).take(count) {
            let path = &self.files[index].position.path;
            if self.files[..index].iter().any(|it| it.is_behind && it.position.path == *path) {
                continue;
            }
            if let Err(error) = self.read_one(index, builder) {
                self.log_failure(&self.files[index].position.path, &error);
            }
            if builder.is_full() || self.files.len() != count {
                self.next_to_read = (index + 1) % count;
                break;
            }
        }
        let status = |file: &TailedFile| FileStatus {
            path: file.position.path.clone(),
            offset: file.position.offset,
            bytes: file.bytes,
        };
        lock(&self.agent.status).files = self.files.iter().map(status).collect();
        self.files.iter().any(|file| file.is_behind)
    }

    fn read_one(&mut self, index: usize, builder: &mut BatchBuilder<'_>) -> io::Result<()> {
        let (now, count, file) = (millis_now(), self.files.len(), &mut self.files[index]);
        let position = file.position.clone();
        file.is_behind = false;
        // Where nothing has been read, only a copy shows that there was a truncation.
        if file.has_changed()? && position.offset == 0 && file.is_matched {
            self.adopt_rotated(&position, index, false)?;
        }
        if self.files.len() != count {
            return Ok(());
        }
        let (older, rest) = self.files.split_at_mut(index);
        let (file, previous) =
            (&mut rest[0], older.iter_mut().rfind(|it| it.position.path == position.path));
        if let Some(previous) = previous.filter(|it| it.position.offset < it.bytes)
            && position.offset == 0
            && file.bytes > 0
            && !previous.join(file, builder, now / 1000)?
        {
            return Ok(());
        }
        match file.read(builder, now / 1000)? {
            Progress::CaughtUp if file.is_matched => file.position.seen = now,
            Progress::CaughtUp => {}
            Progress::HasMore => file.is_behind = true,
            Progress::Truncated if file.may_be_rewritten() && !has_rotated_copy(&position) => {}
            Progress::Truncated => {
                file.start_over(now);
                let what = match self.adopt_rotated(&position, index, false) {
                    Ok(true) => "was copied and truncated, and the copy is being read".into(),
                    Ok(false) => "was truncated".into(),
                    Err(error) => format!("was truncated, and its copy cannot be read ({error})"),
                };
                self.report_gap(&position, &what);
            }
        }
        Ok(())
    }

    fn report_gap(&self, position: &Position, what: &str) {
        let (path, offset) = (position.path.display(), position.offset);
        tracing::warn!("possible gap: {path} {what}; lines after its byte {offset} may be missing");
        lock(&self.agent.status).possible_gaps += 1;
    }

    fn log_failure(&self, path: &Path, error: &io::Error) {
        if self.failures.is_due() {
            tracing::error!("cannot follow {}: {error}", path.display());
        }
    }
}

fn has_rotated_copy(position: &Position) -> bool {
    files_beside(&position.path).iter().any(|(path, ..)| {
        is_rotation_of(path, &position.path) && File::open(path).is_ok_and(|it| position.is_in(&it))
    })
}

fn millis_now() -> u64 {
    clock::now().as_millis() as u64
}

/// Finds the file of an earlier run by its inode.
fn reopen(position: &Position) -> Option<File> {
    let has_inode = |metadata: &Metadata| metadata.ino() == position.inode;
    let named = File::open(&position.path).ok();
    named.filter(|file| file.metadata().is_ok_and(|it| has_inode(&it))).or_else(|| {
        let (path, ..) = files_beside(&position.path).into_iter().find(|it| has_inode(&it.1))?;
        // It may be another file, which was given a freed inode.
        let is_it = |file: &File| {
            position.is_in(file) && (position.offset > 0 || is_rotation_of(&path, &position.path))
        };
        File::open(&path).ok().filter(is_it)
    })
}
