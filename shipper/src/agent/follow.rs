//! Finds the files to follow, and keeps track of them through rotation, truncation and restarts.

use std::collections::{HashMap, VecDeque};
use std::fs::{self, File, Metadata};
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use epochring_protocol::status::FileStatus;
use epochring_runtime::log::Sampler;
use epochring_runtime::{clock, lock};

use super::Agent;
use super::followed::{Followed, Position, Progress, copy_pause_max};
use super::gather::Gatherer;
use super::rotation::{
    files_beside, is_draft_of, is_named_packed, is_replaced, is_rotation_of, is_start_of,
    may_be_draft_of, open_text,
};

/// Each is held open, and a process often may have 1,024.
const FILES_MAX: usize = 512;

/// A file's time lags the clock by up to a tick of the kernel's.
const CLOCK_SLACK_MILLIS: u64 = 20;

/// The time from a copy to its truncation, in which the agent may read on.
const COPY_MILLIS_MAX: u64 = 60_000;

/// A new file that repeats a followed one waits so long to be renamed over that.
const DRAFT_TIME_MAX: Duration = Duration::from_secs(60);

pub(super) struct Follower<'a> {
    agent: &'a Agent,
    /// A file comes before the one that took its name.
    files: Vec<Followed>,
    /// The latest that went away, in case they come back, as with a late mount.
    away: VecDeque<Position>,
    /// Since when each such file has waited.
    drafts: HashMap<PathBuf, Instant>,
    /// The file whose turn it is to be read first.
    turn: usize,
    failures: Sampler,
}

impl<'a> Follower<'a> {
    /// Finds again the files of an earlier run.
    pub fn resume(agent: &'a Agent, positions: Vec<Position>) -> io::Result<Self> {
        let (files, away, drafts, turn, failures) = Default::default();
        let (mut follower, mut vanished) =
            (Self { agent, files, away, drafts, turn, failures }, Vec::new());
        for position in positions {
            match (!position.is_away).then(|| find_again(&position)) {
                Some(Some(file)) => follower.add(follower.files.len(), file, position)?,
                Some(None) => vanished.push(position),
                None => follower.away.push_back(position),
            }
        }
        for position in vanished {
            let place = follower.files.iter().position(|file| file.position.path == position.path);
            let place = place.unwrap_or(follower.files.len());
            if follower.adopt_rotated(&position, place, true)? {
                continue;
            }
            // A longer copy may have taken its place.
            let is_copy = |file: &File| {
                let is_new = file.metadata().is_ok_and(|about| !follower.follows(&about));
                is_new && position.offset > 0 && position.is_in(file)
            };
            if let Some(copy) = File::open(&position.path).ok().filter(is_copy) {
                follower.add(follower.files.len(), copy, position)?;
            } else {
                follower
                    .report_gap(&position, "was deleted or compressed while the agent was down");
                follower.put_away(position);
            }
        }
        Ok(follower)
    }

    pub fn positions(&self) -> Vec<Position> {
        self.files.iter().map(|file| &file.position).chain(&self.away).cloned().collect()
    }

    fn follows(&self, about: &Metadata) -> bool {
        self.files.iter().any(|known| known.is(about))
    }

    fn add(&mut self, place: usize, file: File, position: Position) -> io::Result<()> {
        if self.files.len() >= FILES_MAX {
            return Err(io::Error::other(format!("an agent follows at most {FILES_MAX} files")));
        }
        let inode = file.metadata()?.ino();
        let back = self.away.iter().rposition(|away| away.inode == inode && away.is_in(&file));
        let position = back.and_then(|back| self.away.remove(back)).unwrap_or(position);
        self.files.insert(place, Followed::new(file, position, self.agent.config.line_parser())?);
        Ok(())
    }

    fn put_away(&mut self, mut position: Position) {
        position.is_away = true;
        self.away.push_back(position);
        self.away.drain(..self.away.len().saturating_sub(FILES_MAX));
    }

    /// Looks for new files, and lets go of those that are finished.
    pub fn scan(&mut self) {
        self.files.iter_mut().for_each(|file| file.is_listed = false);
        for pattern in &self.agent.config.file {
            for found in glob::glob(&pattern.glob).into_iter().flatten() {
                match found {
                    Ok(path) => self
                        .list(&path, &pattern.kind)
                        .unwrap_or_else(|error| self.complain(&path, &error)),
                    Err(error) => self.complain(error.path(), error.error()),
                }
            }
        }
        self.drafts.retain(|path, _| path.exists());
        let finished = Vec::from_iter(self.files.extract_if(.., |file| file.is_finished()));
        finished.into_iter().for_each(|file| self.put_away(file.position));
    }

    /// Tells of the patterns that have found nothing, which may be a slip of the pen.
    pub fn warn_of_unmatched(&self) {
        for pattern in &self.agent.config.file {
            let mut found = glob::glob(&pattern.glob).into_iter().flatten().flatten();
            if !found.any(|path| fs::metadata(path).is_ok_and(|about| self.follows(&about))) {
                let glob = &pattern.glob;
                tracing::warn!(
                    "{glob} matches no file yet; folders and compressed files do not count"
                );
            }
        }
    }

    fn list(&mut self, path: &Path, kind: &Option<String>) -> io::Result<()> {
        let about = match fs::metadata(path) {
            Ok(about) if about.is_file() => about,
            Err(error) if error.kind() != io::ErrorKind::NotFound => return Err(error),
            _ => return Ok(()),
        };
        if !self.follows(&about)
            && let Some(file) = open_text(path)?
        {
            self.begin(file, Position::start(path, kind.clone(), millis_now()))?;
        }
        let known = self.files.iter_mut().find(|known| known.is(&about) && !known.is_listed);
        // An editor's backup must not take the log's position to its own name.
        let known = known.filter(|known| !is_draft_of(path, &known.position.path));
        known.into_iter().for_each(|known| known.list_as(path, kind));
        Ok(())
    }

    /// Starts on a file that a pattern has found.
    fn begin(&mut self, file: File, start: Position) -> io::Result<()> {
        // A copy is taken up, from the right place, when the truncation of its original is seen.
        let may_be_copy = |live: &Followed| {
            is_rotation_of(&start.path, &live.position.path)
                && (!live.position.is_in(&live.file) || is_start_of(&file, &live.file))
        };
        let is_draft = |live: &Followed| is_draft_of(&start.path, &live.position.path);
        if self.files.iter().any(|live| may_be_copy(live) || is_draft(live)) {
            return Ok(());
        }
        let former = self.files.iter().rposition(|former| former.position.path == start.path);
        let repeats = |live: &Followed| {
            live.position.offset > 0
                && may_be_draft_of((&start.path, &file), (&live.position.path, &live.file))
        };
        if former.is_none() && self.files.iter().any(repeats) {
            let since = self.drafts.entry(start.path.clone()).or_insert_with(Instant::now);
            if since.elapsed() < DRAFT_TIME_MAX {
                return Ok(());
            }
        }
        self.drafts.remove(&start.path);
        if let Some(place) = former.filter(|it| is_replaced(&self.files[*it].file, &start.path)) {
            let former = &self.files[place];
            if former.position.offset > 0 && is_start_of(&former.file, &file) {
                let position = self.files.remove(place).position;
                return self.add(place, file, position);
            }
            let about = file.metadata()?;
            let is_growing =
                about.modified()?.elapsed().is_ok_and(|it| it < copy_pause_max(about.len()));
            if is_growing && is_start_of(&file, &former.file) {
                return Ok(());
            }
        }
        if let Some(former) = former.map(|place| &self.files[place]) {
            let since_former =
                Position::start(&start.path, start.kind.clone(), former.position.seen);
            self.adopt_rotated(&since_former, self.files.len(), false)?;
        }
        // It may have been rotated itself by now.
        if self.follows(&file.metadata()?) {
            Ok(())
        } else {
            self.add(self.files.len(), file, start)
        }
    }

    /// Follows what rotation has made of a name since the position was last seen, oldest first.
    /// Says whether one of those files has the position, and so goes on from there.
    fn adopt_rotated(
        &mut self,
        position: &Position,
        mut place: usize,
        has_vanished: bool,
    ) -> io::Result<bool> {
        let mut has_copy = false;
        for (path, about, written) in files_beside(&position.path) {
            let is_recent = written + COPY_MILLIS_MAX >= position.seen;
            let is_new = written + CLOCK_SLACK_MILLIS >= position.seen;
            if !is_recent || !is_rotation_of(&path, &position.path) || self.follows(&about) {
                continue;
            }
            let Some(file) = open_text(&path)? else {
                if is_named_packed(&path) && !has_vanished && written > position.seen {
                    self.report_gap(
                        position,
                        &format!("was rotated to {} and compressed", path.display()),
                    );
                }
                continue;
            };
            let is_live = |live: &Followed| {
                live.position.path == position.path && is_start_of(&file, &live.file)
            };
            let anew = Position::start(&position.path, position.kind.clone(), position.seen);
            let start = match is_new {
                true if position.offset == 0 && self.files.iter().any(is_live) => continue,
                true if !has_copy && position.is_in(&file) => {
                    has_copy = true;
                    position.clone()
                }
                true if has_copy || has_vanished && written > position.seen => anew,
                // It holds nothing that has not been read, and must not be taken for a new file.
                _ if position.offset > 0 => anew.at_end_of(&file)?,
                _ => continue,
            };
            self.add(place, file, start)?;
            place += 1;
        }
        Ok(has_copy)
    }

    /// Reads a block of each file, until the batch is full. Says whether any has more.
    pub fn read(&mut self, gatherer: &mut Gatherer<'_>) -> bool {
        let count = self.files.len();
        for place in (0..count).cycle().skip(self.turn).take(count) {
            let path = &self.files[place].position.path;
            if self.files[..place]
                .iter()
                .any(|older| older.is_behind && older.position.path == *path)
            {
                continue;
            }
            if let Err(error) = self.read_one(place, gatherer) {
                self.complain(&self.files[place].position.path, &error);
            }
            if gatherer.is_full() || self.files.len() != count {
                self.turn = (place + 1) % count;
                break;
            }
        }
        let status = |file: &Followed| FileStatus {
            path: file.position.path.clone(),
            offset: file.position.offset,
            bytes: file.bytes,
        };
        lock(&self.agent.status).files = self.files.iter().map(status).collect();
        self.files.iter().any(|file| file.is_behind)
    }

    fn read_one(&mut self, place: usize, gatherer: &mut Gatherer<'_>) -> io::Result<()> {
        let (now, count, file) = (millis_now(), self.files.len(), &mut self.files[place]);
        let position = file.position.clone();
        file.is_behind = false;
        // Where nothing has been read, only a copy shows that there was a truncation.
        if file.has_changed()? && position.offset == 0 && file.is_listed {
            self.adopt_rotated(&position, place, false)?;
        }
        if self.files.len() != count {
            return Ok(());
        }
        let (older, rest) = self.files.split_at_mut(place);
        let (file, former) =
            (&mut rest[0], older.iter_mut().rfind(|it| it.position.path == position.path));
        if let Some(former) = former.filter(|it| it.position.offset < it.bytes)
            && position.offset == 0
            && file.bytes > 0
            && !former.join(file, gatherer, now / 1000)?
        {
            return Ok(());
        }
        match file.read(gatherer, now / 1000)? {
            Progress::CaughtUp if file.is_listed => file.position.seen = now,
            Progress::CaughtUp => {}
            Progress::MoreWaits => file.is_behind = true,
            Progress::Truncated if file.may_be_rewritten() && !has_rotated_copy(&position) => {}
            Progress::Truncated => {
                file.start_over(now);
                let what = match self.adopt_rotated(&position, place, false) {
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

    fn complain(&self, path: &Path, error: &io::Error) {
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

/// The file of an earlier run, by its inode.
fn find_again(position: &Position) -> Option<File> {
    let named = File::open(&position.path).ok();
    let named =
        named.filter(|file| file.metadata().is_ok_and(|about| about.ino() == position.inode));
    named.or_else(|| {
        let (path, ..) = files_beside(&position.path)
            .into_iter()
            .find(|(_, about, _)| about.ino() == position.inode)?;
        // It may be another file, which was given a freed inode.
        let is_it = |file: &File| {
            position.is_in(file) && (position.offset > 0 || is_rotation_of(&path, &position.path))
        };
        File::open(&path).ok().filter(is_it)
    })
}
