//! For each segment, digests of the records that it shares with each other node.
//!
//! Records are summed into *windows* by the time of their write: fine ones for the last minutes,
//! and coarse ones for all time. A summary is built from the index when it is first needed, and
//! again when the members change.
//!
//! It counts every record of its segment, since that needs no lookups. But nodes hold different
//! records that have been overwritten, as after a retry. So a window that differs is *recounted*,
//! with only the newest copy of each key, before its keys are offered.

use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::io;
use std::ops::Range;
use std::time::Duration;

use epochring_protocol::placement::{NodeIndex, stable_hash};
use epochring_runtime::clock::Instant;
use epochring_runtime::lock;
use serde::{Deserialize, Serialize};

use super::Repair;
use super::pass::Pass;
use crate::disk::Part;
use crate::membership::View;
use crate::record::{Cutoff, NEVER, Stamp, is_spared, second_of, written_at};

const FINE_SECONDS: u32 = 2;
const COARSE_SECONDS: u32 = 256;

/// The fine windows reach back far enough to overlap the coarse windows that have ended.
const RECENT_SECONDS: u32 = 2 * COARSE_SECONDS + 64;

/// Younger writes may still be on their way to some owners.
const SETTLE_SECONDS: u32 = 1;

/// A window's first second, and whether the size cap spares its records. Those records are
/// overwritten and compacted, so in a shared window they would keep the digests from ever agreeing.
pub(super) type Window = (u32, bool);

/// The windows that one comparison covers.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(super) struct Span {
    width: u32,
    seconds: Range<u32>,
}

impl Span {
    pub const ALL: Self = Self { width: COARSE_SECONDS, seconds: 0..NEVER };

    pub fn recent(now: u32) -> Self {
        let [start, end] = [RECENT_SECONDS, SETTLE_SECONDS].map(|age| now.saturating_sub(age));
        Self { width: FINE_SECONDS, seconds: floor(start, FINE_SECONDS)..floor(end, FINE_SECONDS) }
    }

    pub fn past(now: u32) -> Self {
        Self { seconds: 0..floor(now.saturating_sub(COARSE_SECONDS), COARSE_SECONDS), ..Self::ALL }
    }

    pub fn window(&self, stamp: &Stamp) -> Window {
        (floor(second_of(stamp.written()), self.width), is_spared(stamp.kept_until))
    }

    pub fn contains(&self, window: &Window) -> bool {
        self.seconds.contains(&window.0)
    }

    pub fn may_touch(&self, part: &Part) -> bool {
        second_of(written_at(part.extent().newest)) >= self.seconds.start
    }
}

fn floor(second: u32, width: u32) -> u32 {
    second - second % width
}

struct Row {
    /// The highest version and `kept_until` in the window. Once it is gone, so are all the records.
    latest: Stamp,
    /// For each node, the digest of the records that it owns together with this one.
    digests: Vec<u64>,
    recounted: Option<Instant>,
}

impl Row {
    /// A sum, since with exclusive-or two copies of a record would cancel out.
    fn add(&mut self, key: &[u8], stamp: &Stamp, owners: &[NodeIndex]) {
        let digest = stable_hash(&(stable_hash(key) ^ stamp.version).to_le_bytes());
        owners.iter().for_each(|&n| self.digests[n] = self.digests[n].wrapping_add(digest));
    }
}

/// Asks for windows to be recounted.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Recount {
    pub windows: BTreeSet<Window>,
    /// A more recent recount is reused, so that work which takes several calls makes progress.
    pub age_max: Duration,
}

/// How far into a part's entries the handoff records for one node go, and how many were offered.
#[derive(Clone, Copy, Default)]
pub(super) struct Backlog {
    pub end: usize,
    pub offered: usize,
    /// The `SyncState::generation` of that offer. If the node has lost data since, every record is
    /// offered again.
    pub generation: u64,
}

#[derive(Default)]
pub(super) struct Summary {
    layout: u64,
    /// How many of the part's entries it covers.
    entries: usize,
    fine: BTreeMap<Window, Row>,
    coarse: BTreeMap<Window, Row>,
    /// The records that this node does not own: hints, and keys that a move has given to others.
    pub handoff_records: u64,
    pub handoff_bytes: u64,
    /// For each node, which of those it has yet to be offered.
    pub backlogs: Vec<Backlog>,
    /// When an owner was last offered a handoff record.
    pub offered_at: Option<Instant>,
}

impl Summary {
    /// The digests that it has in common with another node.
    pub fn digests(
        &self,
        other: NodeIndex,
        span: &Span,
        cutoff: Cutoff,
    ) -> impl Iterator<Item = (Window, u64)> {
        let rows = if span.width == FINE_SECONDS { &self.fine } else { &self.coarse };
        let Range { start, end } = span.seconds;
        let rows = rows.range((start, false)..(end.max(start), false));
        let live = rows.filter(move |(_, row)| !cutoff.is_gone(&row.latest));
        live.map(move |(window, row)| (*window, row.digests[other])).filter(|(_, sum)| *sum != 0)
    }

    fn catch_up(&mut self, repair: &Repair, view: &View, part: &Part) -> io::Result<()> {
        let nodes = view.peers.len();
        if self.layout != view.ring.layout {
            let backlogs = vec![Backlog::default(); nodes];
            *self = Self { layout: view.ring.layout, backlogs, ..Self::default() };
        }
        let recent =
            Span::recent(repair.membership.clock.second().saturating_sub(COARSE_SECONDS / 4));
        while let Some(old) = self.fine.first_entry().filter(|e| e.key().0 < recent.seconds.start) {
            old.remove();
        }
        if self.entries as u64 >= part.extent().keys {
            return Ok(());
        }
        for (key, at) in repair.disk.entries(part, self.entries)? {
            self.entries += 1;
            let (owners, stamp) = (view.owner_set(&key), at.stamp);
            if !owners.contains(&view.own) {
                self.handoff_records += 1;
                self.handoff_bytes += u64::from(at.length);
                owners.into_iter().for_each(|owner| self.backlogs[owner].end = self.entries);
                continue;
            }
            for (rows, span) in [(&mut self.coarse, &Span::ALL), (&mut self.fine, &recent)] {
                let window = span.window(&stamp);
                if window.0 >= span.seconds.start {
                    let new = || Row { latest: stamp, digests: vec![0; nodes], recounted: None };
                    let row = rows.entry(window).or_insert_with(new);
                    row.latest.version = row.latest.version.max(stamp.version);
                    row.latest.kept_until = row.latest.kept_until.max(stamp.kept_until);
                    row.add(&key, &stamp, &owners);
                }
            }
        }
        Ok(())
    }

    /// Computes the windows' digests again, without the records that are overwritten, gone or
    /// second copies.
    pub fn recount(&mut self, pass: &Pass, part: &Part, asked: &Recount) -> io::Result<()> {
        let Pass { repair, view, span, .. } = pass;
        let rows = if span.width == FINE_SECONDS { &mut self.fine } else { &mut self.coarse };
        let mut fresh = BTreeMap::new();
        for (window, row) in asked.windows.iter().filter_map(|window| rows.get_key_value(window)) {
            if row.recounted.is_none_or(|at| at.elapsed() > asked.age_max) {
                let (digests, recounted) = (vec![0; row.digests.len()], Some(Instant::now()));
                fresh.insert(*window, Row { latest: row.latest, digests, recounted });
            }
        }
        if fresh.is_empty() {
            return Ok(());
        }
        let cutoff = repair.membership.cutoff();
        for (key, at) in repair.disk.entries(part, 0)?.into_iter().take(self.entries) {
            let Some(row) = fresh.get_mut(&span.window(&at.stamp)) else { continue };
            let (owners, newest) = (view.owner_set(&key), repair.disk.locate_one(&key)?);
            let position = newest.map(|(its_part, location)| (its_part.number(), location.offset));
            let is_newest = position == Some((part.number(), at.offset));
            if is_newest && owners.contains(&view.own) && !cutoff.is_gone(&at.stamp) {
                row.add(&key, &at.stamp, &owners);
            }
        }
        rows.extend(fresh);
        Ok(())
    }
}

impl Repair {
    /// Works on a part's summary, brought up to date. Blocks.
    pub(super) fn with_summary<T>(
        &self,
        view: &View,
        part: &Part,
        work: impl FnOnce(&mut Summary) -> T,
    ) -> io::Result<T> {
        let summary = lock(&self.summaries).entry(part.edition).or_default().clone();
        let mut summary = lock(&summary);
        summary.catch_up(self, view, part)?;
        Ok(work(&mut summary))
    }

    /// Forgets the summaries of parts that are gone, and visits those that have been built for
    /// these members. One that is being built is left out.
    pub(super) fn each_summary(&self, view: &View, mut visit: impl FnMut(&Part, &Summary)) {
        let (parts, layout) = (self.disk.parts(), view.ring.layout);
        let editions: HashSet<_> = parts.iter().map(|part| part.edition).collect();
        lock(&self.summaries).retain(|edition, _| editions.contains(edition));
        for part in parts.iter() {
            let Some(summary) = lock(&self.summaries).get(&part.edition).cloned() else { continue };
            if let Some(summary) = summary.try_lock().ok().filter(|it| it.layout == layout) {
                visit(part, &summary);
            }
        }
    }
}
