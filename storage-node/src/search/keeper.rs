//! The chore that keeps up with the segments, so that a query finds little left to read.

use std::collections::BTreeSet;
use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use epochring_blob::search::Index;
use epochring_blob::{EPOCH_END, bucket};
use epochring_protocol::wire::Keys;
use epochring_runtime::log::Sampler;
use epochring_runtime::{files, lock};
use epochring_store::KeyRange;
use tokio::time::{Instant, sleep, sleep_until};

use super::pool::step_end;
use super::postings::{folder_name, id_of};
use super::{audit, chunks_around, find, in_pool, stripes};
use crate::coordinator::{self, Found, Quorum};
use crate::error::NodeError;
use crate::node::Node;
use crate::record::Cutoff;

const ROUND: Duration = Duration::from_secs(5);
const STEP_PAUSE: Duration = Duration::from_millis(20);

pub(crate) async fn keep(node: Arc<Node>) {
    let (mut kept, complaints, mut due) = (None, Sampler::default(), Instant::now());
    loop {
        if let Err(error) = node.on_disk(stripes::sweep).await
            && complaints.is_due()
        {
            tracing::warn!("cannot remove stripes: {error}");
        }
        due = Instant::now().max(due + ROUND);
        sleep_until(due).await;
        // Whatever else is wrong with the ring has been logged by those who depend on it.
        let Ok(indexes) = definitions(&node).await else { continue };
        if let Err(error) = round(&node, indexes, &mut kept, due + ROUND).await
            && complaints.is_due()
        {
            tracing::warn!("cannot keep up the indexes and lists of fields: {error}");
        }
    }
}

async fn definitions(node: &Arc<Node>) -> Result<Vec<Index>, NodeError> {
    let keys = coordinator::list(node, bucket::REGISTRY, KeyRange::under(Index::WORD)).await?;
    if keys.is_empty() {
        return Ok(Vec::new());
    }
    let wanted = Keys { bucket: bucket::REGISTRY.into(), keys };
    // `index list` tells of one that cannot be read.
    let decode = |found| match found {
        Found::Value(_, body) => Index::decode(&body.data).ok(),
        _ => None,
    };
    Ok(coordinator::get(node, &wanted, Quorum::default())
        .await?
        .into_iter()
        .filter_map(decode)
        .collect())
}

/// `kept` is the indexes whose files were left in place last time.
async fn round(
    node: &Arc<Node>,
    indexes: Vec<Index>,
    kept: &mut Option<BTreeSet<u64>>,
    until: Instant,
) -> Result<(), NodeError> {
    let ids = BTreeSet::from_iter(indexes.iter().map(id_of));
    let segments = BTreeSet::from_iter(node.disk.parts().iter().map(|part| part.number()));
    lock(&node.search.fields).retain(|segment, _| segments.contains(segment));
    let is_gone = |(it, id): &(u64, u64), _: &mut _| !segments.contains(it) || !ids.contains(id);
    let dropped = Vec::from_iter(lock(&node.search.postings).extract_if(is_gone).map(|it| it.0));
    if dropped.iter().any(|(_, id)| !ids.contains(id)) || kept.as_ref() != Some(&ids) {
        let names = ids.iter().map(|&id| folder_name(id)).collect();
        in_pool(node, move |node, _| remove_others(node, &names)).await?;
        *kept = Some(ids);
    }
    let kinds = BTreeSet::from_iter(indexes.iter().map(|index| index.kind.clone()));
    node.search.audits.retain(|kind| kinds.contains(kind));
    while Instant::now() < until {
        let (mut has_more, mut file_bytes) = (in_pool(node, save_fields).await?, 0);
        for index in indexes.clone() {
            let step = move |node: &Node, cutoff: &Cutoff| find::step(node, cutoff, &index);
            let coverage = in_pool(node, step).await?;
            has_more |= coverage.segments_waiting > 0;
            file_bytes += coverage.file_bytes;
        }
        node.search.file_bytes.store(file_bytes, Relaxed);
        for kind in &kinds {
            has_more |= audit::settle(node, node.search.audits.of(kind)).await?;
        }
        if !has_more {
            break;
        }
        sleep(STEP_PAUSE).await;
    }
    Ok(())
}

fn remove_others(node: &Node, names: &BTreeSet<String>) -> io::Result<()> {
    for part in node.disk.parts().iter().filter(|part| part.search_folder().exists()) {
        for entry in part.search_folder().read_dir()? {
            let entry = entry?;
            if entry.file_type()?.is_dir() && !names.contains(&*entry.file_name().to_string_lossy())
            {
                files::remove_folder(&entry.path())?;
            }
        }
    }
    Ok(())
}

/// Works on the first closed segment that has no list of fields, and says whether there was one.
fn save_fields(node: &Node, cutoff: &Cutoff) -> io::Result<bool> {
    let records = chunks_around(&(0..EPOCH_END));
    for part in node.disk.parts().iter().filter(|part| part.open_for().is_none()) {
        let fields = node.search.fields(part);
        let mut fields = lock(&fields);
        if !fields.is_saved(part) && node.disk.has_any(part, &records, cutoff)? {
            if fields.advance(&node.disk, part, step_end())? {
                fields.save(part)?;
            }
            return Ok(true);
        }
    }
    Ok(false)
}
