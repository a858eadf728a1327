//! One file that is followed, whatever it is called by now.

use std::fs::{File, Metadata};
use std::io;
use std::ops::Range;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant, SystemTime};

use epochring_intake::batch::Label;
use epochring_intake::{Limits, LineParser, Place, Reason, Rejection};
use serde::{Deserialize, Serialize};

use super::gather::Gatherer;
use super::unfinished::{self, End, LINE_WAIT};

const GUARD_BYTES: u64 = 1024;

/// A copy that is being written pauses for no longer than this, and takes no longer in all.
const COPY_PAUSE_MAX: Duration = Duration::from_secs(30);
const COPY_TIME_MAX: Duration = Duration::from_secs(600);

/// The pause of a file that is too short to tell a copy from new lines, which should not wait long.
const DOUBTFUL_PAUSE_MAX: Duration = Duration::from_secs(2);

/// An application may write to a renamed file for a while, until it is told to open the new one.
const LINGER: Duration = Duration::from_secs(30);

/// How far a file has been read.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Position {
    /// The followed name that it last had, or that it was rotated from.
    pub path: PathBuf,
    pub kind: Option<String>,
    pub inode: u64,
    pub offset: u64,
    /// The CRC-32 of the bytes just before the offset. Files that start alike differ there.
    guard: u32,
    /// The same of its first bytes, up to the offset.
    #[serde(default)]
    head: Option<u32>,
    /// The offset is inside a record that was too large.
    is_skipping: bool,
    /// The last Unix millisecond at which it was the file of that name, and had all been read.
    pub seen: u64,
    /// It is no longer followed.
    pub is_away: bool,
}

impl Position {
    pub fn start(path: &Path, kind: Option<String>, seen: u64) -> Self {
        Self {
            path: path.to_owned(),
            kind,
            inode: 0,
            offset: 0,
            guard: 0,
            head: None,
            is_skipping: false,
            seen,
            is_away: false,
        }
    }

    pub fn at_end_of(self, file: &File) -> io::Result<Self> {
        let at_end = Self { offset: file.metadata()?.len(), ..self };
        let mut guard = vec![0; at_end.guard_bytes()];
        file.read_exact_at(&mut guard, at_end.offset - at_end.guard_bytes() as u64)?;
        Ok(Self { guard: crc32fast::hash(&guard), ..at_end })
    }

    fn guard_bytes(&self) -> usize {
        self.offset.min(GUARD_BYTES) as usize
    }

    /// The guard and up to `bytes` more, or `None` if the file does not have this position.
    fn read(&self, file: &File, bytes: usize) -> io::Result<Option<Vec<u8>>> {
        let guard = self.guard_bytes();
        let mut block = vec![0; guard + bytes];
        let length = file.read_at(&mut block, self.offset - guard as u64)?;
        block.truncate(length);
        Ok((length >= guard && crc32fast::hash(&block[..guard]) == self.guard).then_some(block))
    }

    /// Moves on to the end of `passed`, which begins with the guard.
    fn advance(&mut self, passed: &[u8]) {
        let is_from_the_start = self.offset <= GUARD_BYTES;
        self.offset += (passed.len() - self.guard_bytes()) as u64;
        self.guard = crc32fast::hash(&passed[passed.len() - self.guard_bytes()..]);
        if is_from_the_start {
            self.head = Some(crc32fast::hash(&passed[..self.guard_bytes()]));
        }
    }

    /// Whether a file begins as this one did, or `None` if it is too short to tell.
    fn has_the_head_of(&self, file: &File) -> Option<bool> {
        let mut start = vec![0; self.guard_bytes()];
        file.read_exact_at(&mut start, 0).ok()?;
        Some(self.head == Some(crc32fast::hash(&start)))
    }

    pub fn is_in(&self, file: &File) -> bool {
        self.read(file, 0).is_ok_and(|block| block.is_some())
    }
}

pub(super) enum Progress {
    CaughtUp,
    MoreWaits,
    /// What was read before is no longer there.
    Truncated,
}

pub(super) struct Followed {
    pub position: Position,
    pub bytes: u64,
    /// A pattern still finds it.
    pub is_listed: bool,
    /// It had more than the last read took.
    pub is_behind: bool,
    pub file: File,
    /// When it was written, as of the last look.
    written: Option<SystemTime>,
    device: u64,
    parser: LineParser,
    changed: Instant,
    listed: Instant,
    /// When it last had all that was read of it.
    whole: Instant,
    /// When a process was last looked for that writes to it.
    writer_sought: Option<Instant>,
    has_warned: bool,
    /// Up to here, the lines were written before the file was opened, and maybe long before.
    backlog_end: u64,
}

impl Followed {
    pub fn new(file: File, position: Position, mut parser: LineParser) -> io::Result<Self> {
        let about = file.metadata()?;
        let written = about.mtime().try_into().unwrap_or(0);
        parser.survey_years(written, samples(&file, position.offset..about.len()));
        let position = Position { inode: about.ino(), is_away: false, ..position };
        Ok(Self {
            position,
            bytes: about.len(),
            is_listed: false,
            is_behind: true,
            written: None,
            file,
            device: about.dev(),
            parser,
            changed: Instant::now(),
            listed: Instant::now(),
            whole: Instant::now(),
            writer_sought: None,
            has_warned: false,
            backlog_end: about.len(),
        })
    }

    pub fn is(&self, about: &Metadata) -> bool {
        (self.device, self.position.inode) == (about.dev(), about.ino())
    }

    pub fn list_as(&mut self, path: &Path, kind: &Option<String>) {
        (self.is_listed, self.listed) = (true, Instant::now());
        path.clone_into(&mut self.position.path);
        self.position.kind.clone_from(kind);
    }

    fn is_left(&self) -> bool {
        !self.is_listed && self.changed.max(self.listed).elapsed() > LINGER
    }

    pub fn is_finished(&self) -> bool {
        self.is_left()
            && self.file.metadata().is_ok_and(|about| about.len() == self.position.offset)
    }

    pub fn start_over(&mut self, now: u64) {
        self.backlog_end = 0;
        let Position { path, kind, inode, .. } = &self.position;
        self.position = Position { inode: *inode, ..Position::start(path, kind.clone(), now) };
    }

    /// Takes a look at it, and says whether it has been written since the last.
    pub fn has_changed(&mut self) -> io::Result<bool> {
        let about = self.file.metadata()?;
        let now = (about.len(), Some(about.modified()?));
        let has_changed = (self.bytes, self.written) != now;
        if has_changed {
            ((self.bytes, self.written), self.changed) = (now, Instant::now());
        }
        Ok(has_changed)
    }

    /// Whether it has shrunk, and may be growing back into what it was, as under `cp` or an editor.
    pub fn may_be_rewritten(&self) -> bool {
        self.bytes < self.position.offset
            && self.position.has_the_head_of(&self.file) != Some(false)
            && self.changed.elapsed() < copy_pause_max(self.bytes)
            && self.whole.elapsed() < COPY_TIME_MAX
    }

    /// The guard and a block of what is unread, as of the last look, and whether that ends a record
    /// whatever it holds. `None` if what was read before is no longer there.
    fn next_block(&mut self) -> io::Result<Option<(Vec<u8>, bool)>> {
        let unread = self.bytes.saturating_sub(self.position.offset);
        let block = self.position.read(&self.file, unread.min(block_bytes() as u64) as usize)?;
        let Some(block) = block else { return Ok(None) };
        let rest = &block[self.position.guard_bytes()..];
        let is_end = match unfinished::judge(rest, self.bytes, self.changed.elapsed()) {
            _ if unread > block_bytes() as u64 => false,
            End::Yes => true,
            _ if self.is_left() => true,
            End::UnlessOpenForWriting
                if self.writer_sought.is_none_or(|at| at.elapsed() > LINE_WAIT) =>
            {
                self.writer_sought = Some(Instant::now());
                !unfinished::is_open_for_writing(&self.file.metadata()?)
            }
            _ => false,
        };
        Ok(Some((block, is_end)))
    }

    /// Gathers a record that a rotation has split between the end of this file and the start of the
    /// next. Says whether the next may be read now.
    pub fn join(
        &mut self,
        next: &mut Self,
        gatherer: &mut Gatherer<'_>,
        now: u64,
    ) -> io::Result<bool> {
        if self.has_changed()? {
            self.is_behind = true;
            return Ok(false);
        }
        let (Some((block, _)), Some((following, is_end))) =
            (self.next_block()?, next.next_block()?)
        else {
            return Ok(true);
        };
        let first = &block[self.position.guard_bytes()..];
        // A writer that kept its offset across a truncation leaves a hole.
        let hole = following.iter().take_while(|&&byte| byte == 0).count();
        let joined = [first, &following[hole..]].concat();
        let Some(length) = self.parser.record_length(&joined, is_end) else {
            // The first half must not be taken for whole while the second is being written.
            self.changed = Instant::now();
            return Ok(joined.len() >= block_bytes() || following.len() >= block_bytes());
        };
        if length > first.len() && self.parser.is_split(&joined[..length], first.len()) {
            let place = Place::Byte(self.position.offset + 1);
            gather(&mut self.parser, &joined[..length], (&self.position, place), gatherer, now);
            self.position.advance(&block);
            next.position.advance(&following[..hole + length - first.len()]);
        }
        Ok(true)
    }

    /// Gathers the complete records of one block, as of the last look.
    pub fn read(&mut self, gatherer: &mut Gatherer<'_>, now: u64) -> io::Result<Progress> {
        let Some((block, is_end)) = self.next_block()? else { return Ok(Progress::Truncated) };
        let (start, block_bytes) = (self.position.guard_bytes(), block_bytes());
        self.whole = Instant::now();
        let has_more = self.bytes.saturating_sub(self.position.offset) > block_bytes as u64;
        let Self { position, parser, backlog_end, .. } = self;
        if position.offset >= *backlog_end {
            parser.times.set_now(now);
        }
        let mut rest = &block[start..];
        while !rest.is_empty() && !gatherer.is_full() {
            let place =
                Place::Byte(position.offset + (block.len() - start - rest.len()) as u64 + 1);
            let length = if position.is_skipping {
                let end = memchr::memchr(b'\n', rest);
                position.is_skipping = end.is_none();
                end.map_or(rest.len(), |end| end + 1)
            } else if rest[0] == 0 {
                // A writer that kept its offset across a truncation leaves a hole.
                rest.iter().take_while(|&&byte| byte == 0).count()
            } else if let Some(length) = parser.record_length(rest, is_end) {
                gather(parser, &rest[..length], (position, place), gatherer, now);
                length
            } else if rest.len() >= block_bytes {
                let rejection = Rejection { reason: Reason::TooLarge, source: rest };
                gatherer.reject(rejection, position.path.display(), Some(place), now);
                position.is_skipping = !rest.ends_with(b"\n");
                rest.len()
            } else {
                break;
            };
            rest = &rest[length..];
        }
        let end = block.len() - rest.len();
        if !self.has_warned && str::from_utf8(&block[start..end]).is_err() {
            self.has_warned = true;
            let path = position.path.display();
            tracing::warn!("{path} has bytes that are not UTF-8, which are read as Windows-1252");
        }
        position.advance(&block[..end]);
        Ok(if has_more || gatherer.is_full() { Progress::MoreWaits } else { Progress::CaughtUp })
    }
}

/// How long a file of this size, which begins as a longer one did, may rest and still be a copy.
pub(super) fn copy_pause_max(bytes: u64) -> Duration {
    if bytes < GUARD_BYTES { DOUBTFUL_PAUSE_MAX } else { COPY_PAUSE_MAX }
}

/// One byte more than a record may have.
/// Blocks that are spread over a part of a file, and cover it if it is small. One that cannot be
/// read is left out, since reading the file itself will report that.
fn samples(file: &File, part: Range<u64>) -> impl Iterator<Item = Vec<u8>> {
    const COUNT: u64 = 32;
    const BYTES: u64 = 32 << 10;
    let last = part.end.saturating_sub(BYTES).max(part.start);
    let starts = (part.start..last).step_by(BYTES.max((last - part.start) / COUNT) as usize);
    starts.chain([last]).filter_map(move |start| {
        let end = if start == last { part.end } else { last.min(start + BYTES) };
        let mut block = vec![0; end.saturating_sub(start) as usize];
        file.read_exact_at(&mut block, start).ok().map(|()| block)
    })
}

fn block_bytes() -> usize {
    Limits::default().event_bytes_max + 1
}

fn gather(
    parser: &mut LineParser,
    record: &[u8],
    (position, place): (&Position, Place),
    gatherer: &mut Gatherer<'_>,
    now: u64,
) {
    match parser.parse(record, place).map(|item| (item.decoded, item.second)) {
        Some((Ok(event), epoch)) => {
            gatherer.add(&event, Label { epoch, kind: position.kind.as_deref() }, now)
        }
        Some((Err(rejection), _)) => {
            gatherer.reject(rejection, position.path.display(), Some(place), now)
        }
        None => {}
    }
}
