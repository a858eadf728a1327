//! Finds damaged records and replaces them.
//!
//! The scrub reads every record against its checksums, so that damage is found while other copies
//! are still good. A second task fetches a good copy of whatever the scrub or a read has found.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use epochring_runtime::clock::sleep;
use epochring_runtime::log::Failures;

use super::Repair;
use super::throttle::Throttle;
use crate::disk::{Purpose, blocking};
use crate::error::{NodeError, Result};
use crate::membership::{ScrubProgress, View};
use crate::record::{RecordCopy, names_in};
use crate::replica::{self, Read};

const TICK: Duration = Duration::from_millis(500);

/// The pause after each record that could not be repaired, so that retries do not keep other nodes
/// busy.
const FAILURE_PAUSE: Duration = Duration::from_millis(100);

pub(super) async fn scrub(repair: Arc<Repair>) {
    let config = &repair.membership.config;
    let throttle = Throttle::new(config.scrub_rate);
    loop {
        sleep(TICK).await;
        let Ok(view) = repair.membership.view() else { continue };
        let (now, repairs) = (repair.membership.clock.now().as_secs(), view.ring.repairs);
        let next = repair.membership.with(|saved| {
            let progress = &mut saved.scrub;
            let is_due = now.abs_diff(progress.began) >= config.scrub_interval.as_secs();
            if repairs > progress.repairs || (progress.next.is_none() && is_due) {
                *progress = ScrubProgress { began: now, repairs, next: Some(0) };
            }
            progress.next
        });
        if let Some(next) = next
            && let Err(error) = scrub_from(&repair, &throttle, next, repairs).await
        {
            tracing::warn!("the scrub will try again: {error}");
        }
    }
}

/// Stops early if a new repair has been ordered, which starts over.
async fn scrub_from(repair: &Arc<Repair>, rate: &Throttle, next: u64, repairs: u64) -> Result<()> {
    // Holding the parts themselves would keep them from expiring.
    let numbers = Vec::from_iter(repair.disk.parts().iter().map(|part| part.number()));
    for number in numbers.into_iter().filter(|&number| number >= next) {
        repair.membership.with(|saved| saved.scrub.next = Some(number));
        let list = move |repair: &Repair| {
            let part = repair.disk.part(number);
            let mut entries = part.map_or(Ok(Vec::new()), |part| repair.disk.entries(&part, 0))?;
            entries.sort_unstable_by_key(|(_, at)| at.offset);
            Ok(entries)
        };
        let entries = blocking(repair, list).await?;
        let mut left = &entries[..];
        while let Some(batch) = rate.next_batch(&mut left).await {
            if repair.membership.view()?.ring.repairs > repairs {
                return Ok(());
            }
            blocking(repair, move |repair| {
                let Some(part) = repair.disk.part(number) else { return Ok(()) };
                batch.iter().try_for_each(|entry| repair.disk.verify(&part, entry))?;
                repair.work().bytes_scrubbed +=
                    batch.iter().map(|e| u64::from(e.1.length)).sum::<u64>();
                Ok(())
            })
            .await?;
        }
    }
    repair.membership.with(|saved| saved.scrub.next = None);
    Ok(())
}

pub(super) async fn replace_all(repair: Arc<Repair>) {
    let mut failures = Failures::default();
    loop {
        sleep(TICK).await;
        let keys = Vec::from_iter(repair.disk.damaged().iter().cloned());
        let mut outcome = Ok(());
        for key in keys {
            let Ok(view) = repair.membership.view() else { break };
            match replace_damaged(&repair, &view, &key).await {
                Ok(()) => _ = repair.disk.damaged().remove(&key),
                Err(error) => {
                    outcome = Err(format!("{}: {error}", key.escape_ascii()));
                    sleep(FAILURE_PAUSE).await;
                }
            }
        }
        failures.note("cannot repair a damaged record", &outcome);
    }
}

async fn replace_damaged(repair: &Arc<Repair>, view: &View, key: &Bytes) -> Result<()> {
    let its_key = key.clone();
    let own = blocking(repair, move |repair| {
        replica::read_record(&repair.disk, &its_key, &repair.membership.cutoff(), |_| true)
    });
    let Some(RecordCopy { stamp, body: None, .. }) = own.await? else { return Ok(()) };

    let (bucket, name) = names_in(key);
    let asked = key.slice(..bucket.len() + 1 + name.len());
    let nodes = Vec::from_iter(view.layouts.iter().flat_map(|layout| layout.preference_list(key)));
    for from in nodes.into_iter().filter(|&n| n != view.own && !view.peers[n].is_suspect()) {
        let read = Read(vec![(asked.clone(), None)]);
        let Ok(answer) = repair.call(view, from, read).await else { continue };
        let mut copies = answer.found.into_iter().flatten().filter_map(RecordCopy::into_record);
        if let Some(copy) = copies.find(|c| c.key == key && c.stamp.version >= stamp.version) {
            copy.check()?;
            repair.throttle.take(copy.bytes()).await;
            let now = repair.membership.clock.second();
            repair.disk.write(vec![(Purpose::Rewrite, copy)], now).await?;
            repair.work().copies_repaired += 1;
            tracing::info!("{} is repaired from {}", key.escape_ascii(), view.peers[from].name);
            return Ok(());
        }
    }
    Err(NodeError::Unavailable("no node that answers has a good copy".into()))
}
