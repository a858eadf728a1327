//! Fetches a good copy of each record that a read or the scrub found damaged.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use epochring_runtime::clock::sleep;
use epochring_runtime::log::Failures;

use super::Repair;
use crate::disk::{Purpose, blocking};
use crate::error::NodeError;
use crate::membership::View;
use crate::record::{RecordCopy, names_in};
use crate::replica::{self, Read};

const TICK: Duration = Duration::from_millis(500);

/// The pause after each record that could not be repaired, so that retries do not keep other nodes
/// busy.
const FAILURE_PAUSE: Duration = Duration::from_millis(100);

pub(super) async fn run(repair: Arc<Repair>) {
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

async fn replace_damaged(repair: &Arc<Repair>, view: &View, key: &Bytes) -> Result<(), NodeError> {
    let its_key = key.clone();
    let own = blocking(repair, move |repair| {
        replica::held(&repair.disk, &its_key, &repair.membership.cutoff(), |_| true)
    });
    let Some(RecordCopy { stamp, body: None, .. }) = own.await? else { return Ok(()) };

    let (bucket, name) = names_in(key);
    let asked = key.slice(..bucket.len() + 1 + name.len());
    let preference_lists =
        Vec::from_iter(view.layouts.iter().flat_map(|layout| layout.preference_list(key)));
    for from in
        preference_lists.into_iter().filter(|&n| n != view.own && !view.peers[n].is_suspect())
    {
        let Ok(answer) =
            repair.peers.call(&repair.replica, view, from, Read(vec![(asked.clone(), None)])).await
        else {
            continue;
        };
        let mut copies = answer.found.into_iter().flatten().filter_map(RecordCopy::into_record);
        if let Some(copy) = copies.find(|c| c.key == key && c.stamp.version >= stamp.version) {
            copy.check()?;
            repair.throttle.take(copy.bytes()).await;
            repair
                .disk
                .write(vec![(Purpose::Rewrite, copy)], repair.membership.clock.second())
                .await?;
            repair.work().copies_repaired += 1;
            tracing::info!("{} is repaired from {}", key.escape_ascii(), view.peers[from].name);
            return Ok(());
        }
    }
    Err(NodeError::Unavailable("no node that answers has a good copy".into()))
}
