//! Reads one followed file, through an open handle, so that renaming it changes nothing.

use std::io;
use std::ops::Range;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::time::Duration;

use epochring_intake::batch::Label;
use epochring_intake::{Item, Limits, LineParser, Place, Reason, Rejection};
use epochring_runtime::clock::Instant;
use epochring_runtime::files::{File, Metadata};
use serde::{Deserialize, Serialize};

use super::builder::BatchBuilder;
use super::last_line::{self, End, LINE_WAIT};
use super::rotation::modified;

/// So many bytes before the offset are read again, to notice a file that was truncated or replaced.
const OVERLAP_BYTES: u64 = 1024;

/// A copy in progress is assumed to pause for no longer than the first, and to finish within the
/// second.
const COPY_PAUSE_MAX: Duration = Duration::from_secs(30);
const COPY_TIME_MAX: Duration = Duration::from_secs(600);

/// A very short file may be a copy or new lines. New lines should not wait long.
const SHORT_COPY_PAUSE_MAX: Duration = Duration::from_secs(2);

/// An application may write to a renamed file for a while, until it is told to open the new one.
const LINGER: Duration = Duration::from_secs(30);

/// How far a file has been read.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub(super) struct Position {
    /// The followed name that it last had, or that it was rotated from.
    pub path: PathBuf,
    pub kind: Option<String>,
    pub inode: u64,
    pub offset: u64,
    /// The CRC-32 of the bytes just before the offset. Files that start alike differ there.
    #[serde(rename = "guard")]
    tail_crc: u32,
    /// The CRC-32 of the first bytes of the file, up to the offset at most.
    #[serde(default)]
    head: Option<u32>,
    /// The offset is inside a record that was too large.
    is_skipping: bool,
    /// The last Unix millisecond at which the file had this path and was fully read.
    pub seen: u64,
    /// It is no longer followed.
    #[serde(rename = "is_away")]
    pub is_closed: bool,
}

impl Position {
    pub fn start(path: &Path, kind: Option<String>, seen: u64) -> Self {
        Self { path: path.to_owned(), kind, seen, ..Self::default() }
    }

    pub fn at_end_of(self, file: &File) -> io::Result<Self> {
        let at_end = Self { offset: file.metadata()?.len(), ..self };
        let mut tail = vec![0; at_end.overlap_bytes()];
        file.read_exact_at(&mut tail, at_end.offset - at_end.overlap_bytes() as u64)?;
        Ok(Self { tail_crc: crc32fast::hash(&tail), ..at_end })
    }

    fn overlap_bytes(&self) -> usize {
        self.offset.min(OVERLAP_BYTES) as usize
    }

    /// Reads the overlap (the bytes just before the offset) and up to `bytes` more. Returns `None`
    /// if the overlap does not match `tail_crc`.
    fn read(&self, file: &File, bytes: usize) -> io::Result<Option<Vec<u8>>> {
        let overlap = self.overlap_bytes();
        let mut block = vec![0; overlap + bytes];
        let length = file.read_at(&mut block, self.offset - overlap as u64)?;
        block.truncate(length);
        Ok((length >= overlap && crc32fast::hash(&block[..overlap]) == self.tail_crc)
            .then_some(block))
    }

    /// Moves to the end of `passed`, which begins with the overlap.
    fn advance(&mut self, passed: &[u8]) {
        let is_from_the_start = self.offset <= OVERLAP_BYTES;
        self.offset += (passed.len() - self.overlap_bytes()) as u64;
        self.tail_crc = crc32fast::hash(&passed[passed.len() - self.overlap_bytes()..]);
        if is_from_the_start {
            self.head = Some(crc32fast::hash(&passed[..self.overlap_bytes()]));
        }
    }

    /// Whether a file begins as this one did, or `None` if it is too short to tell.
    fn has_same_head(&self, file: &File) -> Option<bool> {
        let mut start = vec![0; self.overlap_bytes()];
        file.read_exact_at(&mut start, 0).ok()?;
        Some(self.head == Some(crc32fast::hash(&start)))
    }

    pub fn is_in(&self, file: &File) -> bool {
        self.read(file, 0).is_ok_and(|block| block.is_some())
    }
}

pub(super) enum Progress {
    CaughtUp,
    HasMore,
    /// What was read before is no longer there.
    Truncated,
}

pub(super) struct TailedFile {
    pub position: Position,
    pub bytes: u64,
    /// A pattern still finds it.
    pub is_matched: bool,
    /// It had more than the last read took.
    pub is_behind: bool,
    pub file: File,
    /// Its modification time at the last check.
    written: Option<Duration>,
    device: u64,
    parser: LineParser,
    changed: Instant,
    last_matched: Instant,
    /// When the file last still contained everything that had been read from it.
    last_intact: Instant,
    /// When the agent last looked for a process that has it open for writing.
    writer_checked: Option<Instant>,
    has_warned: bool,
    /// Up to here, the lines were written before the file was opened, and maybe long before.
    backlog_end: u64,
}

impl TailedFile {
    pub fn new(file: File, position: Position, mut parser: LineParser) -> io::Result<Self> {
        let metadata = file.metadata()?;
        let written = modified(&metadata).as_secs();
        parser.infer_years(written, samples(&file, position.offset..metadata.len()));
        let position = Position { inode: metadata.ino(), is_closed: false, ..position };
        Ok(Self {
            position,
            bytes: metadata.len(),
            is_matched: false,
            is_behind: true,
            written: None,
            file,
            device: metadata.dev(),
            parser,
            changed: Instant::now(),
            last_matched: Instant::now(),
            last_intact: Instant::now(),
            writer_checked: None,
            has_warned: false,
            backlog_end: metadata.len(),
        })
    }

    pub fn is(&self, metadata: &Metadata) -> bool {
        (self.device, self.position.inode) == (metadata.dev(), metadata.ino())
    }

    pub fn matched_as(&mut self, path: &Path, kind: &Option<String>) {
        (self.is_matched, self.last_matched) = (true, Instant::now());
        path.clone_into(&mut self.position.path);
        self.position.kind.clone_from(kind);
    }

    fn is_abandoned(&self) -> bool {
        !self.is_matched && self.changed.max(self.last_matched).elapsed() > LINGER
    }

    pub fn is_finished(&self) -> bool {
        self.is_abandoned()
            && self.file.metadata().is_ok_and(|metadata| metadata.len() == self.position.offset)
    }

    pub fn start_over(&mut self, now: u64) {
        self.backlog_end = 0;
        let Position { path, kind, inode, .. } = &self.position;
        self.position = Position { inode: *inode, ..Position::start(path, kind.clone(), now) };
    }

    /// Checks its size and time, and returns whether they have changed since the last check.
    pub fn has_changed(&mut self) -> io::Result<bool> {
        let metadata = self.file.metadata()?;
        let now = (metadata.len(), Some(modified(&metadata)));
        let has_changed = (self.bytes, self.written) != now;
        if has_changed {
            ((self.bytes, self.written), self.changed) = (now, Instant::now());
        }
        Ok(has_changed)
    }

    /// Whether it has shrunk, and may be growing back into what it was, as under `cp` or an editor.
    pub fn may_be_rewritten(&self) -> bool {
        self.bytes < self.position.offset
            && self.position.has_same_head(&self.file) != Some(false)
            && self.changed.elapsed() < copy_pause_max(self.bytes)
            && self.last_intact.elapsed() < COPY_TIME_MAX
    }

    /// The overlap and the next unread block, as of the last check, and whether the end of the
    /// block also ends a record. `None` if what was read before is no longer there.
    fn next_block(&mut self) -> io::Result<Option<(Vec<u8>, bool)>> {
        let unread = self.bytes.saturating_sub(self.position.offset);
        let block = self.position.read(&self.file, unread.min(block_bytes() as u64) as usize)?;
        let Some(block) = block else { return Ok(None) };
        let rest = &block[self.position.overlap_bytes()..];
        let may_check = self.writer_checked.is_none_or(|at| at.elapsed() > LINE_WAIT);
        let is_end = match last_line::classify(rest, self.bytes, self.changed.elapsed()) {
            _ if unread > block_bytes() as u64 => false,
            End::Yes => true,
            _ if self.is_abandoned() => true,
            End::UnlessOpenForWriting if may_check => {
                self.writer_checked = Some(Instant::now());
                !last_line::is_open_for_writing(&self.file.metadata()?)
            }
            _ => false,
        };
        Ok(Some((block, is_end)))
    }

    /// Reads a record that a rotation has split between the end of this file and the start of the
    /// next. Returns whether the next file may be read now.
    pub fn join(
        &mut self,
        next: &mut Self,
        builder: &mut BatchBuilder<'_>,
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
        let first = &block[self.position.overlap_bytes()..];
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
            add_record(&mut self.parser, &joined[..length], (&self.position, place), builder, now);
            self.position.advance(&block);
            next.position.advance(&following[..hole + length - first.len()]);
        }
        Ok(true)
    }

    /// Adds the complete records of the next block to the batch.
    pub fn read(&mut self, builder: &mut BatchBuilder<'_>, now: u64) -> io::Result<Progress> {
        let Some((block, is_end)) = self.next_block()? else { return Ok(Progress::Truncated) };
        let (start, block_bytes) = (self.position.overlap_bytes(), block_bytes());
        self.last_intact = Instant::now();
        let has_more = self.bytes.saturating_sub(self.position.offset) > block_bytes as u64;
        let Self { position, parser, backlog_end, .. } = self;
        if position.offset >= *backlog_end {
            parser.times.set_now(now);
        }
        let mut rest = &block[start..];
        while !rest.is_empty() && !builder.is_full() {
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
                add_record(parser, &rest[..length], (position, place), builder, now);
                length
            } else if rest.len() >= block_bytes {
                let rejection = Rejection { reason: Reason::TooLarge, source: rest };
                builder.reject(rejection, position.path.display(), Some(place), now);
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
        Ok(if has_more || builder.is_full() { Progress::HasMore } else { Progress::CaughtUp })
    }
}

/// How long a file of this size, which starts like a longer one, may stay unchanged and still count
/// as a copy in progress.
pub(super) fn copy_pause_max(bytes: u64) -> Duration {
    if bytes < OVERLAP_BYTES { SHORT_COPY_PAUSE_MAX } else { COPY_PAUSE_MAX }
}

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

/// One byte more than a record may have.
fn block_bytes() -> usize {
    Limits::default().event_bytes_max + 1
}

fn add_record(
    parser: &mut LineParser,
    record: &[u8],
    (position, place): (&Position, Place),
    builder: &mut BatchBuilder<'_>,
    now: u64,
) {
    let Some(Item { decoded, second: epoch, .. }) = parser.parse(record, place) else { return };
    match decoded {
        Ok(event) => builder.add(&event, Label { epoch, kind: position.kind.as_deref() }, now),
        Err(rejection) => builder.reject(rejection, position.path.display(), Some(place), now),
    }
}
