//! One round of anti-entropy. Two nodes compare digests to find the windows of time in which they
//! differ. This node then offers the other its records of those windows, and any handoff records
//! that the other owns.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::sync::Arc;
use std::time::Duration;

use epochring_protocol::placement::NodeIndex;
use epochring_runtime::clock::{Instant, sleep};
use serde::{Deserialize, Serialize};

use super::offer::offer;
use super::summary::{Backlog, Recount, Span, Window};
use super::{Repair, SyncState};
use crate::disk::{Entry, blocking};
use crate::error::{NodeError, Result};
use crate::membership::{PeerCall, View};

/// How long one call works on summaries before it answers that it needs another.
const SUMMARY_WORK_MAX: Duration = Duration::from_millis(500);

/// Allows for the time that a call takes to reach the other node.
const RECOUNT_SLACK: Duration = Duration::from_secs(1);

type Sums = BTreeMap<Window, u64>;
type Windows = BTreeSet<Window>;

/// A part's edition, its backlog of handoff records, and the entries to offer.
type Due = (u64, Backlog, Vec<Entry>);

/// Windows whose digests, ours and theirs, differ though neither node lacks a record. That happens
/// when records are overwritten or expire between the two nodes' recounts.
pub(super) type Settled = BTreeMap<Window, (u64, u64)>;

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Digests {
    from: u64,
    layout: u64,
    span: Span,
    /// The sum of the callee's digests if the two nodes agree.
    expected: u64,
    recount: Recount,
}

#[derive(Serialize, Deserialize)]
pub(crate) enum Comparison {
    Same,
    Differs(Vec<(Window, u64)>),
    AskAgain,
}

impl PeerCall for Digests {
    const PATH: &'static str = "/v1/replica/digests";
    type Server = Repair;
    type Reply = Comparison;

    async fn answer(self, repair: &Arc<Repair>, view: &Arc<View>) -> Result<Self::Reply> {
        let caller = view.index_of(self.from).filter(|_| view.ring.layout == self.layout);
        let caller = caller.ok_or(NodeError::Unavailable("it has an older ring".into()))?;
        Ok(match Pass::new(repair, view, caller, self.span).sums(self.recount).await? {
            Some(sums) if total(sums.values().copied()) == self.expected => Comparison::Same,
            Some(sums) => Comparison::Differs(sums.into_iter().collect()),
            None => Comparison::AskAgain,
        })
    }
}

fn total(digests: impl Iterator<Item = u64>) -> u64 {
    digests.fold(0, u64::wrapping_add)
}

/// One round of anti-entropy towards one other node.
pub(super) struct Pass {
    pub repair: Arc<Repair>,
    pub view: Arc<View>,
    pub span: Span,
    to: NodeIndex,
}

impl Pass {
    pub fn new(repair: &Arc<Repair>, view: &Arc<View>, to: NodeIndex, span: Span) -> Arc<Self> {
        Arc::new(Self { repair: repair.clone(), view: view.clone(), span, to })
    }

    pub async fn run(self: Arc<Self>, settled: &mut Settled) -> Result<()> {
        let mut differing = self.compare(settled, BTreeSet::new()).await?;
        // A window that one node lacks altogether needs no recount, which would delay a refill.
        let ambiguous = differing.iter().filter(|(_, (ours, theirs))| *ours != 0 && *theirs != 0);
        let ambiguous = BTreeSet::from_iter(ambiguous.map(|(window, _)| *window));
        if !ambiguous.is_empty() {
            differing = self.compare(settled, ambiguous).await?;
        }
        let parts = self.repair.disk.parts();
        let touched = parts.iter().filter(|part| self.span.may_touch(part));
        let segments = Vec::from_iter(touched.map(|part| (part.number(), part.extent().bytes)));
        drop(parts);
        let (mut done, all) = (0, segments.iter().map(|(_, bytes)| bytes).sum());
        let windows = Arc::new(differing.clone());
        for (number, bytes) in segments {
            let mut sent = 0;
            let lacked = self.offer_segment(number, windows.clone(), |more| {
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

    /// Returns the windows that differ and are not in `settled`, once both nodes have recounted
    /// `windows`. Removes from `settled` those whose digests have changed.
    async fn compare(self: &Arc<Self>, settled: &mut Settled, windows: Windows) -> Result<Settled> {
        let (Self { repair, view, span, to }, began) = (&**self, Instant::now());
        let recount =
            || Recount { windows: windows.clone(), age_max: began.elapsed() + RECOUNT_SLACK };
        let ours = loop {
            match self.sums(recount()).await? {
                Some(ours) => break ours,
                None => sleep(SUMMARY_WORK_MAX).await,
            }
        };
        let our = |window: &Window| ours.get(window).copied().unwrap_or(0);
        settled.retain(|window, (was, _)| span.contains(window) && *was == our(window));
        let offsets = settled.values().map(|(ours, theirs)| theirs.wrapping_sub(*ours));
        let expected = total(ours.values().copied().chain(offsets));
        let theirs = loop {
            let (from, layout) = (view.own_peer().id, view.ring.layout);
            let call = Digests { from, layout, span: span.clone(), expected, recount: recount() };
            match repair.cluster.peers.call(repair, view, *to, call).await? {
                Comparison::Same => return Ok(Settled::new()),
                Comparison::Differs(theirs) => break Sums::from_iter(theirs),
                Comparison::AskAgain => sleep(SUMMARY_WORK_MAX).await,
            }
        };
        let pair = |window: &Window| (our(window), theirs.get(window).copied().unwrap_or(0));
        settled.retain(|window, was| *was == pair(window));
        let unsettled = ours.keys().chain(theirs.keys()).filter(|w| !settled.contains_key(w));
        Ok(unsettled.map(|w| (*w, pair(w))).filter(|(_, (ours, theirs))| ours != theirs).collect())
    }

    /// This node's digest of each window, or `None` if the summaries need another step to build.
    async fn sums(self: &Arc<Self>, mut recount: Recount) -> Result<Option<Sums>> {
        let (started, age_max) = (Instant::now(), recount.age_max);
        let add_up = move |pass: &Self| {
            let Self { repair, view, span, to } = pass;
            let (mut sums, cutoff) = (Sums::new(), repair.membership.cutoff());
            for part in repair.disk.parts().iter().filter(|part| span.may_touch(part)) {
                let step = Instant::now();
                repair.with_summary(view, part, |summary| {
                    recount.age_max = age_max + started.elapsed();
                    summary.recount(pass, part, &recount)?;
                    for (window, digest) in summary.digests(*to, span, cutoff) {
                        let sum = sums.entry(window).or_default();
                        *sum = sum.wrapping_add(digest);
                    }
                    io::Result::Ok(())
                })??;
                // It stops only after a segment that took real work, or a slow machine might never
                // finish.
                if started.elapsed() > SUMMARY_WORK_MAX && step.elapsed() > SUMMARY_WORK_MAX / 500 {
                    return Ok(None);
                }
            }
            Ok(Some(sums))
        };
        blocking(self, add_up).await
    }

    /// Returns the records that the other node lacked.
    async fn offer_segment(
        self: &Arc<Self>,
        number: u64,
        differing: Arc<Settled>,
        on_sent: impl FnMut(u64),
    ) -> Result<Vec<Entry>> {
        let generation = self.state(|state| state.generation);
        let due = blocking(self, move |pass| pass.due_in(number, &differing, generation)).await?;
        let Some((edition, backlog, entries)) = due else { return Ok(Vec::new()) };
        let lacked = offer(&self.repair, &self.view, self.to, &entries, on_sent).await?;
        let note = move |Self { repair, view, to, .. }: &Self| match repair.disk.part(number) {
            Some(part) if part.edition == edition && backlog.offered < backlog.end => repair
                .with_summary(view, &part, |summary| {
                    let stored = &mut summary.backlogs[*to];
                    (stored.offered, stored.generation) = (backlog.end, generation);
                    summary.offered_at = Some(Instant::now());
                }),
            _ => Ok(()),
        };
        blocking(self, note).await.map(|()| lacked)
    }

    /// What one segment has to offer the other node, if anything. Blocks.
    fn due_in(&self, number: u64, differing: &Settled, generation: u64) -> io::Result<Option<Due>> {
        let Self { ref repair, ref view, ref span, to } = *self;
        let Some(part) = repair.disk.part(number) else { return Ok(None) };
        let cutoff = repair.membership.cutoff();
        let (differs, mut backlog) = repair.with_summary(view, &part, |summary| {
            let mut windows = summary.digests(to, span, cutoff).map(|(window, _)| window);
            let differs = !differing.is_empty() && windows.any(|it| differing.contains_key(&it));
            (differs, summary.backlogs[to])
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
                let is_own = owners.contains(&view.own);
                owners.contains(&to) && if is_own { in_window } else { in_backlog }
            }
        };
        let listed = (skipped..).zip(repair.disk.entries(&part, skipped)?);
        let mut entries = Vec::from_iter(listed.filter(is_due).map(|(_, entry)| entry));
        entries.sort_unstable_by_key(|(_, at)| at.offset);
        Ok(Some((part.edition, backlog, entries)))
    }

    fn state<T>(&self, work: impl FnOnce(&mut SyncState) -> T) -> T {
        self.repair.with_sync_state(self.view.peers[self.to].id, work)
    }

    /// Only a pass over all time appears in the node's status.
    fn show(&self, progress: (u64, u64)) {
        if self.span == Span::ALL {
            self.state(|state| state.progress = progress);
        }
    }
}
