//! One walk through the segments, which offers another node the records of the windows that differ,
//! and any handoff records that it owns.

use std::io;
use std::sync::Arc;

use epochring_protocol::placement::NodeIndex;
use epochring_runtime::clock::Instant;

use super::digests::{Settled, compare};
use super::offer::offer;
use super::summary::{Backlog, Span};
use super::{Repair, SyncState};
use crate::disk::{Entry, blocking};
use crate::error::NodeError;
use crate::membership::View;

pub(super) struct Pass<'a> {
    pub repair: &'a Arc<Repair>,
    pub view: &'a Arc<View>,
    pub to: NodeIndex,
    pub span: Span,
    pub shows_progress: bool,
}

impl Pass<'_> {
    pub async fn run(&self, settled: &mut Settled) -> Result<(), NodeError> {
        let mut differing = compare(self.repair, self.view, self.to, &self.span, settled).await?;
        let parts = self.repair.disk.parts();
        let touched = parts.iter().filter(|part| self.span.may_touch(part));
        let segments = Vec::from_iter(touched.map(|part| (part.number(), part.extent().bytes)));
        drop(parts);
        let (mut done, all) = (0, segments.iter().map(|(_, bytes)| bytes).sum());
        let windows = Arc::new(differing.clone());
        for (number, bytes) in segments {
            let mut sent = 0;
            let lacked = self.offer_segment(number, &windows, |more| {
                sent += more;
                self.show((done + sent.min(bytes), all));
            });
            for (_, at) in lacked.await? {
                differing.remove(&self.span.window(&at.stamp));
            }
            done += bytes;
            self.show((done, all));
        }
        settled.append(&mut differing);
        Ok(())
    }

    /// Returns the records that the other node lacked.
    async fn offer_segment(
        &self,
        number: u64,
        differing: &Arc<Settled>,
        on_sent: impl FnMut(u64),
    ) -> Result<Vec<Entry>, NodeError> {
        let Self { repair, view, to, .. } = *self;
        let generation = self.state(|state| state.generation);
        let (its_view, span, differing) = (view.clone(), self.span.clone(), differing.clone());
        let due = move |repair: &Repair| {
            due_in(repair, &its_view, to, number, &span, &differing, generation)
        };
        let Some((edition, backlog, entries)) = blocking(repair, due).await? else {
            return Ok(Vec::new());
        };
        let lacked = offer(repair, view, to, &entries, on_sent).await?;
        let view = view.clone();
        let note = move |repair: &Repair| match repair.disk.part(number) {
            Some(part) if part.edition == edition && backlog.offered < backlog.end => {
                repair.summaries.with(repair, &view, &part, |summary| {
                    summary.backlogs[to] =
                        Backlog { offered: backlog.end, generation, ..summary.backlogs[to] };
                    summary.offered_at = Some(Instant::now());
                })
            }
            _ => Ok(()),
        };
        blocking(repair, note).await.map(|()| lacked)
    }

    fn state<T>(&self, work: impl FnOnce(&mut SyncState) -> T) -> T {
        self.repair.with_sync_state(self.view.peers[self.to].id, work)
    }

    fn show(&self, progress: (u64, u64)) {
        if self.shows_progress {
            self.state(|state| state.progress = progress);
        }
    }
}

/// What one segment has to offer a node, if anything, with its edition and its backlog. Blocks.
fn due_in(
    repair: &Repair,
    view: &View,
    to: NodeIndex,
    number: u64,
    span: &Span,
    differing: &Settled,
    generation: u64,
) -> io::Result<Option<(u64, Backlog, Vec<Entry>)>> {
    let (Some(part), cutoff) = (repair.disk.part(number), repair.membership.cutoff()) else {
        return Ok(None);
    };
    let (differs, mut backlog) = repair.summaries.with(repair, view, &part, |summary| {
        let mut windows = summary.digests(to, span, cutoff);
        (
            !differing.is_empty() && windows.any(|(w, _)| differing.contains_key(&w)),
            summary.backlogs[to],
        )
    })?;
    if backlog.generation != generation {
        backlog.offered = 0;
    }
    if !differs && backlog.offered >= backlog.end {
        return Ok(None);
    }
    let skipped = if differs { 0 } else { backlog.offered };
    let is_due = |(index, (key, at)): &(usize, Entry)| {
        let in_window = differing.contains_key(&span.window(&at.stamp));
        let in_backlog = (backlog.offered..backlog.end).contains(index);
        (in_window || in_backlog) && !cutoff.is_gone(&at.stamp) && {
            let owners = view.owner_set(key);
            owners.contains(&to) && if owners.contains(&view.own) { in_window } else { in_backlog }
        }
    };
    let listed = (skipped..).zip(repair.disk.entries(&part, skipped)?);
    let mut entries = Vec::from_iter(listed.filter(is_due).map(|(_, entry)| entry));
    entries.sort_unstable_by_key(|(_, at)| at.offset);
    Ok(Some((part.edition, backlog, entries)))
}
