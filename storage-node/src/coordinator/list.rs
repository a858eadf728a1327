//! Listings, and the other requests that go to every node.

use std::collections::BTreeMap;
use std::sync::Arc;

use epochring_protocol::placement::NodeIndex;
use epochring_protocol::wire::{KEYS_MAX, List};
use epochring_runtime::clock::timeout;
use epochring_runtime::random;
use epochring_store::KeyRange;
use futures_util::StreamExt;
use futures_util::future::try_join_all;
use futures_util::stream::FuturesUnordered;

use super::Coordinator;
use crate::error::{NodeError, Result};
use crate::membership::{LAG_TIMEOUT, PeerCall, View};
use crate::record::check_name;
use crate::replica::{Answer, Buckets, Listed};

impl Coordinator {
    /// The first keys of a range: [`KEYS_MAX`] of them, unless there are no more.
    pub async fn list(&self, bucket: &str, range: KeyRange) -> Result<Vec<String>> {
        Ok(self.list_each(bucket, vec![range]).await?.pop().unwrap_or_default())
    }

    /// The same for several ranges, which share their calls to the other nodes.
    pub async fn list_each(&self, bucket: &str, ranges: Vec<KeyRange>) -> Result<Vec<Vec<String>>> {
        check_name("a bucket's name", bucket)?;
        if ranges.len() > List::RANGES_MAX {
            let most = List::RANGES_MAX;
            return Err(NodeError::TooLarge(format!("a listing takes at most {most} ranges")));
        }
        let mut all = vec![Vec::new(); ranges.len()];
        let mut unfinished = Vec::from_iter(ranges.into_iter().zip(&mut all));
        while !unfinished.is_empty() {
            let ranges = unfinished.iter().map(|(range, _)| range.clone()).collect();
            let call = List { bucket: bucket.to_owned(), ranges };
            let answers = self.ask_everyone(&self.replica, &call).await?;
            let mut answers = Vec::from_iter(answers.into_iter().map(Vec::into_iter));
            unfinished.retain_mut(|(range, keys)| {
                let last = add_live(answers.iter_mut().filter_map(Iterator::next).collect(), keys);
                keys.truncate(KEYS_MAX);
                last.filter(|_| keys.len() < KEYS_MAX)
                    .inspect(|it| range.resume_after(it))
                    .is_some()
            });
        }
        Ok(all)
    }

    /// The buckets that have records, if only tombstones.
    pub async fn buckets(&self) -> Result<Vec<String>> {
        let (mut range, mut names) = (KeyRange::default(), Vec::new());
        loop {
            let pages = self.ask_everyone(&self.replica, &Buckets(range.start.clone())).await?;
            let Some(last) = add_live(pages, &mut names) else { return Ok(names) };
            range.resume_after(&last);
        }
    }

    /// The answers of enough nodes that no acknowledged write can have been missed.
    pub async fn ask_everyone<C, T>(&self, local: &Arc<C::Server>, call: &C) -> Result<Vec<T>>
    where
        C: PeerCall<Reply = Answer<T>>,
    {
        self.under_current_ring(|view| ask_all(self, local, view, call)).await
    }

    /// The same, but leaves one node out where the ring allows. If any other fails or lags, all are
    /// asked.
    pub async fn ask_enough<C, T>(&self, local: &Arc<C::Server>, call: &C) -> Result<Vec<T>>
    where
        C: PeerCall<Reply = Answer<T>>,
    {
        let view = self.membership.view()?;
        let mut asked = Vec::from_iter(view.others());
        random::shuffle(&mut asked);
        asked.sort_by_key(|&other| view.peers[other].is_suspect());
        asked.pop();
        asked.push(view.own);
        if are_enough(&view, &asked) {
            let view = &view;
            let ask = |to| async move {
                match self.peers.call(local, view, to, call.clone()).await {
                    Ok(Answer { is_authoritative: true, found }) => Ok(found),
                    _ => Err(()),
                }
            };
            let answers = try_join_all(Vec::from_iter(asked.into_iter().map(ask)));
            if let Ok(Ok(answers)) = timeout(LAG_TIMEOUT, answers).await {
                return Ok(answers);
            }
        }
        self.ask_everyone(local, call).await
    }
}

/// Adds the live names of one page from every node. If more may follow, returns the name up to
/// which every node has answered.
fn add_live(pages: Vec<Vec<Listed>>, names: &mut Vec<String>) -> Option<String> {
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
    last
}

fn are_enough(view: &View, authoritative: &[NodeIndex]) -> bool {
    let is_missing = |node: NodeIndex| !authoritative.contains(&node);
    view.layouts.iter().all(|layout| layout.placement.can_spare(|it| is_missing(layout.nodes[it])))
}

async fn ask_all<C: PeerCall<Reply = Answer<T>>, T>(
    coordinator: &Coordinator,
    local: &Arc<C::Server>,
    view: Arc<View>,
    call: &C,
) -> Result<Vec<T>> {
    let mut awaited = Vec::from_iter(view.others().chain([view.own]));
    let mut running = FuturesUnordered::new();
    for &to in &awaited {
        let reply = coordinator.peers.spawn(local, &view, to, call.clone());
        running.push(async move { (to, reply.await) });
    }
    let (mut pages, mut authoritative, mut failures) = (Vec::new(), Vec::new(), String::new());
    let mut is_in_time = true;
    loop {
        let peers = || awaited.iter().map(|&node| &view.peers[node]);
        let is_sure = are_enough(&view, &authoritative);
        if is_sure && (!is_in_time || peers().all(|peer| peer.is_suspect())) {
            return Ok(pages);
        }
        if awaited.is_empty() || (!is_in_time && peers().all(|peer| peer.is_unreachable())) {
            failures.extend(peers().map(|peer| format!("; {}: no answer", peer.name)));
            let message = format!("too many nodes are down for a listing to be sure{failures}");
            return Err(NodeError::Unavailable(message));
        }
        let Ok(Some((from, reply))) = timeout(LAG_TIMEOUT, running.next()).await else {
            peers().filter(|_| !C::MAY_TAKE_LONG).for_each(|it| it.suspect("it is slow to answer"));
            is_in_time = false;
            continue;
        };
        awaited.retain(|&node| node != from);
        let name = &view.peers[from].name;
        match &reply {
            Ok(Answer { is_authoritative: true, .. }) => authoritative.push(from),
            Ok(_) => failures += &format!("; {name}: it is rebuilding"),
            Err(error) => failures += &format!("; {name}: {error}"),
        }
        pages.extend(reply.map(|answer| answer.found));
    }
}
