//! Keeps the pieces of stripes on disk, within a budget, until the node stops.
//!
//! Pieces are appended to one file for each segment, which is deleted whole: with its segment, when
//! it has long been idle, or to make room. Offsets are kept only in memory, so none is fsynced.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::io;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::Mutex;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use bytes::Bytes;
use epochring_runtime::clock::Instant;
use epochring_runtime::files::{self, File};
use epochring_runtime::lock;
use epochring_runtime::log::Sampler;

const FOLDER: &str = "stripes";

/// What a piece counts for at least, which bounds their number and so the memory.
const PIECE_BYTES_MIN: u64 = 4096;

/// Beyond this many, the cache forgets half of the pieces that have been asked for.
const ASKED_MAX: usize = 1 << 16;

/// A file that was used more recently is not evicted, so that a scan larger than the budget does
/// not churn.
const IDLE_TO_EVICT: Duration = Duration::from_secs(600);
/// An older file is evicted even if it is in use, since unused pieces go only with their file.
const AGE_TO_EVICT: Duration = Duration::from_secs(3600);
const IDLE_MAX: Duration = Duration::from_secs(86_400);

/// The cache takes at most one such part of the space that would be free without it.
const SHARE_OF_ROOM: u64 = 10;

/// A digest of all that a piece is made from.
pub(super) type Name = u128;

pub(super) enum Cached {
    Piece(Bytes),
    /// It has been asked for before, and is now to be made.
    Due,
}

impl Cached {
    pub fn piece(self) -> Option<Bytes> {
        if let Self::Piece(piece) = self { Some(piece) } else { None }
    }
}

pub(crate) struct StripeCache {
    /// The bytes that the pieces are charged for.
    pub bytes: AtomicU64,
    pub log_sampler: Sampler,
    folder: PathBuf,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    /// By segment.
    files: HashMap<u64, PieceFile>,
    asked: HashSet<Name>,
    budget_bytes: u64,
}

struct PieceFile {
    path: PathBuf,
    /// Offsets and lengths, or nothing for a piece that is too large.
    pieces: HashMap<Name, Option<(u64, u32)>>,
    end: u64,
    counted_bytes: u64,
    made: Instant,
    used: Instant,
}

impl StripeCache {
    /// Removes what an earlier run left. It has no room until the first [`sweep`](Self::sweep).
    pub fn open(dir: &Path) -> io::Result<Self> {
        let folder = dir.join(FOLDER);
        files::remove_folder(&folder)?;
        Ok(Self { bytes: 0.into(), log_sampler: Sampler::new(), folder, state: Mutex::default() })
    }

    /// `None` unless each piece is cached or is due.
    pub(super) fn get(&self, segment: u64, names: &[Name]) -> io::Result<Option<Vec<Cached>>> {
        let mut state = lock(&self.state);
        let has_room = self.has_room(&state) || evictable(&state).is_some();
        let State { files, asked, .. } = &mut *state;
        let file = files.get_mut(&segment);
        let location = |name| match file.as_ref().and_then(|file| file.pieces.get(name)) {
            Some(location) => location.map(Some),
            None => (has_room && asked.contains(name)).then_some(None),
        };
        let Some(locations) = names.iter().map(location).collect::<Option<Vec<_>>>() else {
            return Ok(None);
        };
        let opened = file.map(|file| {
            file.used = Instant::now();
            File::open(&file.path)
        });
        drop(state);
        let opened = opened.transpose()?;
        let read = |location: Option<(u64, u32)>| {
            let Some(((offset, length), file)) = location.zip(opened.as_ref()) else {
                return Ok(Cached::Due);
            };
            let mut piece = vec![0; length as usize];
            file.read_exact_at(&mut piece, offset).map(|()| Cached::Piece(piece.into()))
        };
        locations.into_iter().map(read).collect::<io::Result<_>>().map(Some)
    }

    pub(super) fn note_asked(&self, names: &[Name]) {
        let asked = &mut lock(&self.state).asked;
        if asked.len() >= ASKED_MAX {
            // Half are kept, or a scan of more pieces than this would never find any of them due.
            let mut keeps = [true, false].into_iter().cycle();
            asked.retain(|_| keeps.next() == Some(true));
        }
        asked.extend(names);
    }

    /// Keeps a piece, or else the fact that it is too large.
    pub(super) fn put(&self, segment: u64, name: Name, piece: Option<&[u8]>) -> io::Result<()> {
        let mut state = lock(&self.state);
        state.asked.remove(&name);
        while !self.has_room(&state)
            && let Some(other) = evictable(&state)
        {
            self.remove(&mut state, other)?;
        }
        let room = state.budget_bytes.saturating_sub(self.bytes.load(Relaxed));
        let is_kept = state.files.get(&segment).is_some_and(|it| it.pieces.contains_key(&name));
        if is_kept || room < PIECE_BYTES_MIN {
            return Ok(());
        }
        let piece = piece.filter(|piece| piece.len() as u64 <= room);
        let file = state.files.entry(segment).or_insert_with(|| PieceFile {
            path: self.folder.join(format!("{segment:010}")),
            pieces: HashMap::new(),
            end: 0,
            counted_bytes: 0,
            made: Instant::now(),
            used: Instant::now(),
        });
        let (bytes, is_new) = (piece.unwrap_or_default(), file.pieces.is_empty());
        if is_new {
            files::create_folder(&self.folder)?;
        }
        let opened = File::options().write(true).create(is_new).open(&file.path)?;
        opened.write_all_at(bytes, file.end)?;
        file.pieces.insert(name, piece.map(|_| (file.end, bytes.len() as u32)));
        let counted = PIECE_BYTES_MIN.max(bytes.len() as u64);
        file.end += bytes.len() as u64;
        file.counted_bytes += counted;
        self.bytes.fetch_add(counted, Relaxed);
        Ok(())
    }

    pub(super) fn forget(&self, segment: u64) -> io::Result<()> {
        self.remove(&mut lock(&self.state), segment)
    }

    /// Sets the budget, and removes the files that are idle, beyond it or of no live segment.
    pub fn sweep(&self, segments: &BTreeSet<u64>, bytes_max: u64, free: u64) -> io::Result<()> {
        let mut state = lock(&self.state);
        let room = free.saturating_add(self.bytes.load(Relaxed));
        state.budget_bytes = bytes_max.min(room / SHARE_OF_ROOM);
        let gone = Vec::from_iter(state.files.keys().copied().filter(|it| !segments.contains(it)));
        gone.into_iter().try_for_each(|segment| self.remove(&mut state, segment))?;
        loop {
            let is_over = self.bytes.load(Relaxed) > state.budget_bytes;
            match idlest(&state, if is_over { Duration::ZERO } else { IDLE_MAX }) {
                Some(segment) => self.remove(&mut state, segment)?,
                None => return Ok(()),
            }
        }
    }

    /// The last eighth is for the stripes that are being made, and for a budget that wavers.
    fn has_room(&self, state: &State) -> bool {
        self.bytes.load(Relaxed) < state.budget_bytes / 8 * 7
    }

    fn remove(&self, state: &mut State, segment: u64) -> io::Result<()> {
        let Some(file) = state.files.remove(&segment) else { return Ok(()) };
        self.bytes.fetch_sub(file.counted_bytes, Relaxed);
        files::remove_if_present(&file.path)
    }
}

/// The segment whose file is evicted from a full cache.
fn evictable(state: &State) -> Option<u64> {
    idlest(state, IDLE_TO_EVICT).or_else(|| {
        let oldest = state.files.iter().min_by_key(|(_, file)| file.made);
        oldest.filter(|(_, file)| file.made.elapsed() >= AGE_TO_EVICT).map(|(segment, _)| *segment)
    })
}

fn idlest(state: &State, idle_min: Duration) -> Option<u64> {
    let idlest = state.files.iter().min_by_key(|(_, file)| file.used);
    idlest.filter(|(_, file)| file.used.elapsed() >= idle_min).map(|(segment, _)| *segment)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn with_room_for_eight(dir: &Path) -> StripeCache {
        let cache = StripeCache::open(dir).unwrap();
        cache.sweep(&BTreeSet::new(), 8 * PIECE_BYTES_MIN, u64::MAX).unwrap();
        cache
    }

    #[test]
    fn a_full_cache_gives_up_only_a_file_that_is_idle_or_old() {
        let ages: [fn(&mut PieceFile); 2] =
            [|file| file.used -= IDLE_TO_EVICT, |file| file.made -= AGE_TO_EVICT];
        for age in ages {
            let dir = tempfile::tempdir().unwrap();
            let cache = with_room_for_eight(dir.path());
            (0..7).for_each(|name| cache.put(name as u64 % 2, name, Some(b"piece")).unwrap());
            let is_here_or_due = |segment, name| cache.get(segment, &[name]).unwrap().is_some();
            cache.note_asked(&[7]);
            assert!(!is_here_or_due(2, 7));

            age(lock(&cache.state).files.get_mut(&1).unwrap());
            assert!(is_here_or_due(2, 7));
            cache.put(2, 7, Some(b"piece")).unwrap();
            assert!(is_here_or_due(0, 0) && !is_here_or_due(1, 1) && is_here_or_due(2, 7));
        }
    }

    #[test]
    fn a_scan_of_more_pieces_than_it_remembers_still_finds_some_due() {
        let dir = tempfile::tempdir().unwrap();
        let (cache, names) = (with_room_for_eight(dir.path()), ASKED_MAX as Name * 3 / 2);
        (0..names).for_each(|name| cache.note_asked(&[name]));
        assert!(lock(&cache.state).asked.len() <= ASKED_MAX);
        assert!((0..100).any(|name| cache.get(0, &[name]).unwrap().is_some()));
    }
}
