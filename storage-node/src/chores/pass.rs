//! One walk through the segments, which offers another node the records of the windows that
//! differ, and any strays that it owns.

use std::io;
use std::sync::Arc;
use std::time::Instant;

use epochring_protocol::placement::NodeIndex;

use super::digests::{Settled, compare};
use super::link::{Link, with_link};
use super::offer::offer;
use super::summary::{Debt, Span};
use crate::disk::Entry;
use crate::error::NodeError;
use crate::node::Node;
use crate::ring::View;

pub(super) struct Pass<'a> {
    pub node: &'a Arc<Node>,
    pub view: &'a Arc<View>,
    pub to: NodeIndex,
    pub span: Span,
    pub shows_progress: bool,
}

impl Pass<'_> {
    pub async fn run(&self, settled: &mut Settled) -> Result<(), NodeError> {
        let mut differing = compare(self.node, self.view, self.to, &self.span, settled).await?;
        let parts = self.node.disk.parts();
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
        let Self { node, view, to, .. } = *self;
        let generation = self.link(|link| link.generation);
        let (its_view, span, differing) = (view.clone(), self.span.clone(), differing.clone());
        let due =
            move |node: &Node| due_in(node, &its_view, to, number, &span, &differing, generation);
        let Some((edition, debt, entries)) = node.on_disk(due).await? else {
            return Ok(Vec::new());
        };
        let lacked = offer(node, view, to, &entries, on_sent).await?;
        let view = view.clone();
        let note = move |node: &Node| match node.disk.part(number) {
            Some(part) if part.edition == edition && debt.offered < debt.end => {
                node.chores.summaries.with(node, &view, &part, |summary| {
                    summary.debts[to] = Debt { offered: debt.end, generation, ..summary.debts[to] };
                    summary.offered_at = Some(Instant::now());
                })
            }
            _ => Ok(()),
        };
        node.on_disk(note).await.map(|()| lacked)
    }

    fn link<T>(&self, work: impl FnOnce(&mut Link) -> T) -> T {
        with_link(self.node, self.view.peers[self.to].id, work)
    }

    fn show(&self, progress: (u64, u64)) {
        if self.shows_progress {
            self.link(|link| link.progress = progress);
        }
    }
}

/// What one segment has to offer a node, if anything, with its edition and its debt. Blocks.
fn due_in(
    node: &Node,
    view: &View,
    to: NodeIndex,
    number: u64,
    span: &Span,
    differing: &Settled,
    generation: u64,
) -> io::Result<Option<(u64, Debt, Vec<Entry>)>> {
    let (Some(part), cutoff) = (node.disk.part(number), node.cutoff()) else { return Ok(None) };
    let (differs, mut debt) = node.chores.summaries.with(node, view, &part, |summary| {
        let mut windows = summary.digests(to, span, cutoff);
        (
            !differing.is_empty() && windows.any(|(w, _)| differing.contains_key(&w)),
            summary.debts[to],
        )
    })?;
    if debt.generation != generation {
        debt.offered = 0;
    }
    if !differs && debt.offered >= debt.end {
        return Ok(None);
    }
    let skipped = if differs { 0 } else { debt.offered };
    let is_due = |(place, (key, at)): &(usize, Entry)| {
        let in_window = differing.contains_key(&span.window(&at.stamp));
        let in_debt = (debt.offered..debt.end).contains(place);
        (in_window || in_debt) && !cutoff.is_gone(&at.stamp) && {
            let owners = view.owner_set(key);
            owners.contains(&to) && if owners.contains(&view.own) { in_window } else { in_debt }
        }
    };
    let listed = (skipped..).zip(node.disk.entries(&part, skipped)?);
    let mut entries = Vec::from_iter(listed.filter(is_due).map(|(_, entry)| entry));
    entries.sort_unstable_by_key(|(_, at)| at.offset);
    Ok(Some((part.edition, debt, entries)))
}
