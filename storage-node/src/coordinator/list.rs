//! Lists keys and buckets, which concerns every node.

use std::collections::BTreeMap;
use std::sync::Arc;

use epochring_protocol::placement::NodeIndex;
use epochring_protocol::wire::KEYS_MAX;
use epochring_store::KeyRange;
use futures_util::StreamExt;
use futures_util::future::try_join_all;
use futures_util::stream::FuturesUnordered;

use super::{Failure, under_current_ring};
use crate::error::NodeError;
use crate::node::Node;
use crate::peers::{self, PATIENCE, PeerCall};
use crate::record::check_name;
use crate::replica::{Buckets, List, Listed, Vouched};
use crate::ring::{Layout, View};

/// The first keys of a range: [`KEYS_MAX`] of them, unless there are no more.
pub(crate) async fn list(
    node: &Arc<Node>,
    bucket: &str,
    range: KeyRange,
) -> Result<Vec<String>, NodeError> {
    check_name("a bucket's name", bucket)?;
    let (mut call, mut keys) = (List { bucket: bucket.to_owned(), range }, Vec::new());
    while let Some(last) = extend(node, &call, &mut keys).await?
        && keys.len() < KEYS_MAX
    {
        call.range.resume_after(&last);
    }
    keys.truncate(KEYS_MAX);
    Ok(keys)
}

/// The buckets that hold a value.
pub(crate) async fn buckets(node: &Arc<Node>) -> Result<Vec<String>, NodeError> {
    let (mut range, mut names) = (KeyRange::default(), Vec::new());
    while let Some(last) = extend(node, &Buckets(range.start.clone()), &mut names).await? {
        range.resume_after(&last);
    }
    let mut with_values = Vec::new();
    for name in names {
        if !list(node, &name, KeyRange::default()).await?.is_empty() {
            with_values.push(name);
        }
    }
    Ok(with_values)
}

/// Adds the live names of one page from every node. If more may follow, returns the name up to
/// which the pages are whole.
async fn extend<C>(
    node: &Arc<Node>,
    call: &C,
    names: &mut Vec<String>,
) -> Result<Option<String>, Failure>
where
    C: PeerCall<Reply = Vouched<Vec<Listed>>> + Clone,
{
    let pages = ask_everyone(node, call).await?;
    let full = pages.iter().filter(|page| page.len() >= KEYS_MAX);
    let last = full.filter_map(|page| page.last()).map(|(name, ..)| name.clone()).min();
    let mut newest = BTreeMap::new();
    for (name, version, is_live) in pages.into_iter().flatten() {
        if last.as_ref().is_none_or(|last| name <= *last) {
            let known = newest.entry(name).or_insert((version, is_live));
            *known = (version, is_live).max(*known);
        }
    }
    names.extend(newest.into_iter().filter(|(_, (_, is_live))| *is_live).map(|(name, _)| name));
    Ok(last)
}

/// The answers of enough nodes that no acknowledged write can have been missed.
pub(crate) async fn ask_everyone<C, T>(node: &Arc<Node>, call: &C) -> Result<Vec<T>, Failure>
where
    C: PeerCall<Reply = Vouched<T>> + Clone,
{
    under_current_ring(node, |view| async move { ask_all(node, &view, call).await }).await
}

/// The same, sparing one node where the ring can. If any other fails or lags, all are asked.
pub(crate) async fn ask_enough<C, T>(node: &Arc<Node>, call: &C) -> Result<Vec<T>, Failure>
where
    C: PeerCall<Reply = Vouched<T>> + Clone,
{
    let view = node.membership.view()?;
    let mut asked = Vec::from_iter(view.others());
    fastrand::shuffle(&mut asked);
    asked.sort_by_key(|&other| view.peers[other].is_suspect());
    asked.pop();
    asked.push(view.own);
    if are_enough(&view, &asked) {
        let view = &view;
        let ask = |to| async move {
            match peers::call(node, view, to, call.clone()).await {
                Ok(Vouched { vouches: true, found }) => Ok(found),
                _ => Err(()),
            }
        };
        let answers = try_join_all(Vec::from_iter(asked.into_iter().map(ask)));
        if let Ok(Ok(answers)) = tokio::time::timeout(PATIENCE, answers).await {
            return Ok(answers);
        }
    }
    ask_everyone(node, call).await
}

fn are_enough(view: &View, vouchers: &[NodeIndex]) -> bool {
    let can_spare =
        |layout: &Layout| layout.placement.can_spare(|it| !vouchers.contains(&layout.nodes[it]));
    view.layouts.iter().all(can_spare)
}

async fn ask_all<C, T>(node: &Arc<Node>, view: &Arc<View>, call: &C) -> Result<Vec<T>, Failure>
where
    C: PeerCall<Reply = Vouched<T>> + Clone,
{
    let mut awaited = Vec::from_iter(view.others().chain([view.own]));
    let mut running = FuturesUnordered::new();
    for &to in &awaited {
        let reply = peers::spawn(node, view, to, call.clone());
        running.push(async move { (to, reply.await) });
    }
    let (mut pages, mut vouchers, mut failures) = (Vec::new(), Vec::new(), String::new());
    let mut is_patient = true;
    loop {
        let is_sure = are_enough(view, &vouchers);
        let mut peers = awaited.iter().map(|&node| &view.peers[node]);
        if is_sure && (!is_patient || peers.all(|peer| peer.is_suspect())) {
            return Ok(pages);
        }
        if awaited.is_empty() || (!is_patient && awaited.iter().all(|&n| view.peers[n].is_silent()))
        {
            let silent = awaited.iter().map(|&n| format!("; {}: no answer", view.peers[n].name));
            failures.extend(silent);
            let message = format!("too many nodes are down for a listing to be sure{failures}");
            return Err(NodeError::Unavailable(message).into());
        }
        let Ok(Some((from, reply))) = tokio::time::timeout(PATIENCE, running.next()).await else {
            let slow = awaited.iter().filter(|_| !C::MAY_TAKE_LONG);
            slow.for_each(|&node| view.peers[node].suspect("it is slow to answer"));
            is_patient = false;
            continue;
        };
        awaited.retain(|&node| node != from);
        let name = &view.peers[from].name;
        match reply {
            Ok(Vouched { vouches, found }) => {
                pages.push(found);
                match vouches {
                    true => vouchers.push(from),
                    false => failures += &format!("; {name}: it is rebuilding"),
                }
            }
            Err(error) => failures += &format!("; {name}: {error}"),
        }
    }
}
