//! Fetches a good copy of each record that a read or the scrub found damaged.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use epochring_runtime::log::Failures;

use crate::disk::Purpose;
use crate::error::NodeError;
use crate::node::Node;
use crate::peers;
use crate::record::{Held, names_in};
use crate::replica::{self, Read};
use crate::ring::View;

const TICK: Duration = Duration::from_millis(500);

/// After each record that could not be mended, so that those never keep the others busy.
const FAILURE_PAUSE: Duration = Duration::from_millis(100);

pub(super) async fn run(node: Arc<Node>) {
    let mut failures = Failures::default();
    loop {
        tokio::time::sleep(TICK).await;
        let keys = Vec::from_iter(node.disk.damaged().iter().cloned());
        let mut outcome = Ok(());
        for key in keys {
            let Ok(view) = node.membership.view() else { break };
            match mend(&node, &view, &key).await {
                Ok(()) => _ = node.disk.damaged().remove(&key),
                Err(error) => {
                    outcome = Err(format!("{}: {error}", key.escape_ascii()));
                    tokio::time::sleep(FAILURE_PAUSE).await;
                }
            }
        }
        failures.note("cannot repair a damaged record", &outcome);
    }
}

async fn mend(node: &Arc<Node>, view: &View, key: &Bytes) -> Result<(), NodeError> {
    let its_key = key.clone();
    let own =
        node.on_disk(move |node| replica::held(&node.disk, &its_key, &node.cutoff(), |_| true));
    let Some(Held { stamp, body: None, .. }) = own.await? else { return Ok(()) };

    let (bucket, name) = names_in(key);
    let asked = key.slice(..bucket.len() + 1 + name.len());
    let circles =
        Vec::from_iter(view.layouts.iter().flat_map(|layout| layout.preference_list(key)));
    for from in circles.into_iter().filter(|&n| n != view.own && !view.peers[n].is_suspect()) {
        let Ok(answer) = peers::call(node, view, from, Read(vec![(asked.clone(), None)])).await
        else {
            continue;
        };
        let mut copies = answer.found.into_iter().flatten().filter_map(Held::into_record);
        if let Some(copy) = copies.find(|c| c.key == key && c.stamp.version >= stamp.version) {
            copy.check()?;
            node.chores.throttle.take(copy.bytes()).await;
            node.disk.write(vec![(Purpose::Rewrite, copy)], node.clock.second()).await?;
            node.chores.work().copies_mended += 1;
            tracing::info!("{} is mended from {}", key.escape_ascii(), view.peers[from].name);
            return Ok(());
        }
    }
    Err(NodeError::Unavailable("no node that answers has a good copy".into()))
}
