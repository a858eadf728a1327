//! Finds the files to follow, and keeps track of them through rotation, truncation and restarts.

use std::fs::{self, File, Metadata};
use std::io;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};

use epochring_intake::file::{is_packed, is_utf_16};
use epochring_service::lock;
use epochring_service::log::Sampler;

use super::followed::{Followed, Position, Progress};
use super::gather::Gatherer;
use super::{Agent, FileStatus};

/// Each is held open, and a process often may have 1,024.
const FILES_MAX: usize = 512;

/// A file's time lags the clock, and ours is in whole seconds.
const CLOCK_SLACK_SECONDS: u64 = 1;

pub(super) struct Follower<'a> {
    agent: &'a Agent,
    /// A file comes before the one that took its name.
    files: Vec<Followed>,
    failures: Sampler,
}

impl<'a> Follower<'a> {
    /// Finds again the files of an earlier run.
    pub fn resume(agent: &'a Agent, positions: Vec<Position>) -> io::Result<Self> {
        let (mut follower, mut vanished) =
            (Self { agent, files: Vec::new(), failures: Sampler::default() }, Vec::new());
        for position in positions {
            let named =
                fs::metadata(&position.path).ok().map(|about| (position.path.clone(), about));
            let mut same = named
                .into_iter()
                .chain(siblings(&position.path))
                .filter(|(_, about)| about.ino() == position.inode);
            // Under another name it may be another file, which was given a freed inode.
            let found = same.find_map(|(path, _)| {
                File::open(&path).ok().filter(|file| path == position.path || position.is_in(file))
            });
            match found {
                Some(file) => follower.add(follower.files.len(), file, position)?,
                None => vanished.push(position),
            }
        }
        for position in vanished {
            let place = follower.files.iter().position(|file| file.position.path == position.path);
            let place = place.unwrap_or(follower.files.len());
            if !follower.adopt_rotated(&position, place)? {
                let later = position.seen + 2 * CLOCK_SLACK_SECONDS;
                follower.adopt_rotated(
                    &Position::start(&position.path, position.kind.clone(), later),
                    place,
                )?;
                follower
                    .report_gap(&position, "was deleted or compressed while the agent was down");
            }
        }
        Ok(follower)
    }

    pub fn positions(&self) -> Vec<Position> {
        self.files.iter().map(|file| file.position.clone()).collect()
    }

    fn add(&mut self, place: usize, file: File, position: Position) -> io::Result<()> {
        if self.files.len() >= FILES_MAX {
            return Err(io::Error::other(format!("an agent follows at most {FILES_MAX} files")));
        }
        self.files.insert(place, Followed::new(file, position, self.agent.config.line_parser())?);
        Ok(())
    }

    /// Looks for new files, and lets go of those that are finished.
    pub fn scan(&mut self, now: u64) {
        self.files.iter_mut().for_each(|file| file.is_listed = false);
        for pattern in &self.agent.config.file {
            for found in glob::glob(&pattern.glob).into_iter().flatten() {
                let listed =
                    found.map_err(|error| (error.path().to_owned(), error.into())).and_then(
                        |path| self.list(&path, &pattern.kind, now).map_err(|error| (path, error)),
                    );
                listed.unwrap_or_else(|(path, error)| self.complain(&path, &error));
            }
        }
        self.files.retain(|file| !file.is_finished());
    }

    fn list(&mut self, path: &Path, kind: &Option<String>, now: u64) -> io::Result<()> {
        let mut about = match fs::metadata(path) {
            Ok(about) if about.is_file() => about,
            Err(error) if error.kind() != io::ErrorKind::NotFound => return Err(error),
            _ => return Ok(()),
        };
        if !self.files.iter().any(|known| known.is(&about)) {
            let Some(file) = open_text(path)? else { return Ok(()) };
            // It may have been rotated since the look at it.
            about = file.metadata()?;
            if !self.files.iter().any(|known| known.is(&about)) {
                let former = self.files.iter().rfind(|former| former.position.path == path);
                if let Some(former) =
                    former.map(|former| Position::start(path, kind.clone(), former.position.seen))
                {
                    self.adopt_rotated(&former, self.files.len())?;
                }
                if !self.files.iter().any(|known| known.is(&about)) {
                    self.add(self.files.len(), file, Position::start(path, kind.clone(), now))?;
                }
            }
        }
        for known in self.files.iter_mut().filter(|known| known.is(&about) && !known.is_listed) {
            known.list_as(path, kind);
        }
        Ok(())
    }

    /// Follows the files that rotation has made of a name since it was last seen, oldest first.
    /// The first that has the position is its copy, and goes on from there. Says if one has.
    fn adopt_rotated(&mut self, position: &Position, mut place: usize) -> io::Result<bool> {
        let name = position.path.file_name().unwrap_or_default().to_string_lossy();
        let mut rotated = siblings(&position.path);
        rotated.retain(|(path, about)| {
            let own = path.file_name().unwrap_or_default().to_string_lossy();
            own.strip_prefix(&*name)
                .is_some_and(|suffix| !suffix.is_empty() && !suffix.contains(char::is_alphabetic))
                && about.mtime().unsigned_abs() + CLOCK_SLACK_SECONDS >= position.seen
                && !self.files.iter().any(|known| known.is(about))
        });
        rotated.sort_by_key(|(_, about)| (about.mtime(), about.mtime_nsec()));
        let mut has_copy = false;
        for (path, _) in rotated {
            let Some(file) = open_text(&path)? else { continue };
            let is_copy = !has_copy && position.is_in(&file);
            // One before the copy is from before this file, and has been read.
            if is_copy || has_copy {
                let anew = || Position::start(&position.path, position.kind.clone(), position.seen);
                self.add(place, file, if is_copy { position.clone() } else { anew() })?;
                (has_copy, place) = (true, place + 1);
            }
        }
        Ok(has_copy)
    }

    /// Reads a block of each file. Says whether any has more.
    pub fn read(&mut self, gatherer: &mut Gatherer<'_>, now: u64) -> bool {
        let (mut place, mut behind) = (0, Vec::new());
        while place < self.files.len() {
            let (count, file) = (self.files.len(), &mut self.files[place]);
            let position = file.position.clone();
            let progress = if behind.contains(&position.path) {
                Ok(Progress::MoreWaits)
            } else {
                file.read(gatherer, now)
            };
            match progress {
                Ok(Progress::CaughtUp) if file.is_listed => file.position.seen = now,
                Ok(Progress::CaughtUp) => {}
                Ok(Progress::MoreWaits) => behind.push(position.path),
                Ok(Progress::Truncated) => {
                    file.start_over(now);
                    let has_copy = self
                        .adopt_rotated(&position, place)
                        .inspect_err(|error| self.complain(&position.path, error));
                    let what = if has_copy.unwrap_or(false) {
                        "was copied and truncated, and the copy is being read"
                    } else {
                        "was truncated"
                    };
                    self.report_gap(&position, what);
                    behind.push(position.path);
                    place += self.files.len() - count;
                }
                Err(error) => self.complain(&position.path, &error),
            }
            place += 1;
        }
        let status = |file: &Followed| FileStatus {
            path: file.position.path.clone(),
            offset: file.position.offset,
            bytes: file.bytes,
        };
        lock(&self.agent.status).files = self.files.iter().map(status).collect();
        !behind.is_empty()
    }

    fn report_gap(&self, position: &Position, what: &str) {
        let (path, offset) = (position.path.display(), position.offset);
        tracing::warn!("possible gap: {path} {what}; lines after its byte {offset} may be missing");
        lock(&self.agent.status).possible_gaps += 1;
    }

    fn complain(&self, path: &Path, error: &io::Error) {
        if self.failures.is_due() {
            tracing::error!("cannot follow {}: {error}", path.display());
        }
    }
}

/// The files beside one whose names start as its own does.
fn siblings(path: &Path) -> Vec<(PathBuf, Metadata)> {
    let name = path.file_name().unwrap_or_default().to_string_lossy();
    let stem = name.split('.').next().unwrap_or_default();
    let entries =
        path.parent().and_then(|dir| fs::read_dir(dir).ok()).into_iter().flatten().flatten();
    let alike = entries.filter(|entry| entry.file_name().to_string_lossy().starts_with(stem));
    alike
        .filter_map(|entry| Some((entry.path(), entry.metadata().ok().filter(Metadata::is_file)?)))
        .collect()
}

/// `None` for a file that rotation has compressed, or that is too short yet to tell.
fn open_text(path: &Path) -> io::Result<Option<File>> {
    let (file, mut head) = (File::open(path)?, [0; 8]);
    let length = file.read_at(&mut head, 0)?;
    if is_utf_16(&head[..length]) {
        return Err(io::Error::other("it is UTF-16, which only `epochring import` reads"));
    }
    let is_named_so = path
        .extension()
        .is_some_and(|it| ["gz", "zst", "xz", "bz2"].iter().any(|packed| it == *packed));
    Ok((!is_named_so && !is_packed(&head[..length])).then_some(file))
}
