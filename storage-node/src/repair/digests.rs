//! Finds the windows of time in which two nodes differ.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use epochring_protocol::placement::NodeIndex;
use epochring_runtime::clock::{Instant, sleep};
use serde::{Deserialize, Serialize};

use super::Repair;
use super::summary::{Recount, Span, Window};
use crate::disk::blocking;
use crate::error::NodeError;
use crate::membership::{Handled, Handler, PeerCall, View};

/// How long one call works on summaries before it answers that it needs another.
const SUMMARY_WORK_MAX: Duration = Duration::from_millis(500);

/// Allows for the time that a call takes to reach the other node.
const RECOUNT_SLACK: Duration = Duration::from_secs(1);

type Sums = BTreeMap<Window, u64>;

/// Windows whose digests, ours and theirs, differ though neither node lacks a record. That happens
/// when records are overwritten or expire between the two nodes' recounts.
pub(super) type Settled = BTreeMap<Window, (u64, u64)>;

#[derive(Serialize, Deserialize)]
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
    type Reply = Comparison;
}

impl Handler<Digests> for Repair {
    async fn handle(self: &Arc<Self>, call: Digests, view: &Arc<View>) -> Handled<Digests> {
        let caller = view.index_of(call.from).filter(|_| view.ring.layout == call.layout);
        let caller = caller.ok_or(NodeError::Unavailable("it has an older ring".into()))?;
        Ok(match sums(self, view, caller, &call.span, call.recount).await? {
            Some(sums) if total(sums.values().copied()) == call.expected => Comparison::Same,
            Some(sums) => Comparison::Differs(sums.into_iter().collect()),
            None => Comparison::AskAgain,
        })
    }
}

fn total(digests: impl Iterator<Item = u64>) -> u64 {
    digests.fold(0, u64::wrapping_add)
}

/// `None` if there are more summaries to build than fit into one step.
async fn sums(
    repair: &Arc<Repair>,
    view: &Arc<View>,
    other: NodeIndex,
    span: &Span,
    recount: Recount,
) -> Result<Option<Sums>, NodeError> {
    let (view, span, started) = (view.clone(), span.clone(), Instant::now());
    let add_up = move |repair: &Repair| {
        let (mut sums, cutoff) = (Sums::new(), repair.membership.cutoff());
        for part in repair.disk.parts().iter().filter(|part| span.may_touch(part)) {
            let step = Instant::now();
            repair.summaries.with(repair, &view, part, |summary| {
                let age_max = recount.age_max + started.elapsed();
                summary.recount((repair, &view, part), &span, (&recount.windows, age_max))?;
                for (window, digest) in summary.digests(other, &span, cutoff) {
                    let sum = sums.entry(window).or_default();
                    *sum = sum.wrapping_add(digest);
                }
                std::io::Result::Ok(())
            })??;
            // It stops only after a segment that took real work, or a slow machine might never
            // finish.
            if started.elapsed() > SUMMARY_WORK_MAX && step.elapsed() > SUMMARY_WORK_MAX / 500 {
                return Ok(None);
            }
        }
        Ok(Some(sums))
    };
    blocking(repair, add_up).await
}

/// Returns the windows that differ and are not in `settled`. Removes from `settled` those whose
/// digests have changed.
pub(super) async fn compare(
    repair: &Arc<Repair>,
    view: &Arc<View>,
    to: NodeIndex,
    span: &Span,
    settled: &mut Settled,
) -> Result<Settled, NodeError> {
    let differing = differences(repair, view, to, span, settled, BTreeSet::new()).await?;
    // A window that one node lacks altogether needs no recount, which would only delay a refill.
    let ambiguous = differing.iter().filter(|(_, (ours, theirs))| *ours != 0 && *theirs != 0);
    match BTreeSet::from_iter(ambiguous.map(|(window, _)| *window)) {
        windows if windows.is_empty() => Ok(differing),
        windows => differences(repair, view, to, span, settled, windows).await,
    }
}

/// The same, once both nodes have recounted some windows.
async fn differences(
    repair: &Arc<Repair>,
    view: &Arc<View>,
    to: NodeIndex,
    span: &Span,
    settled: &mut Settled,
    windows: BTreeSet<Window>,
) -> Result<Settled, NodeError> {
    let began = Instant::now();
    let recount = || Recount { windows: windows.clone(), age_max: began.elapsed() + RECOUNT_SLACK };
    let ours = loop {
        match sums(repair, view, to, span, recount()).await? {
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
        match repair.peers.call(repair, view, to, call).await? {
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
