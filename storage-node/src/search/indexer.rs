//! The background task that indexes new segments, so that a query finds little left to read.

use std::collections::BTreeSet;
use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use epochring_blob::search::Index;
use epochring_blob::{EPOCH_END, bucket, registry};
use epochring_runtime::clock::{Instant, sleep, sleep_until};
use epochring_runtime::log::Sampler;
use epochring_runtime::{files, lock};
use epochring_store::KeyRange;

use super::pool::{in_pool, step_end};
use super::postings::{folder_name, id_of};
use super::{Search, chunks_around, find, loss_check};
use crate::coordinator::Found;
use crate::error::Result;
use crate::record::Cutoff;

const ROUND: Duration = Duration::from_secs(5);
const STEP_PAUSE: Duration = Duration::from_millis(20);

pub(crate) async fn run_indexer(search: Arc<Search>) {
    let (mut kept, log_sampler, mut due) = (None, Sampler::default(), Instant::now());
    loop {
        due = Instant::now().max(due + ROUND);
        sleep_until(due).await;
        // This fails when the ring is unavailable, which other requests log.
        let Ok(indexes) = definitions(&search).await else { continue };
        if let Err(error) = round(&search, indexes, &mut kept, due + ROUND).await
            && log_sampler.is_due()
        {
            tracing::warn!("cannot keep up the indexes and lists of fields: {error}");
        }
    }
}

async fn definitions(search: &Arc<Search>) -> Result<Vec<Index>> {
    let keys = search.coordinator.list(bucket::REGISTRY, KeyRange::under(registry::INDEX)).await?;
    if keys.is_empty() {
        return Ok(Vec::new());
    }
    // `index list` reports a definition that cannot be read.
    let decode = |found| match found {
        Found::Value(_, body) => Index::decode(&body.data).ok(),
        _ => None,
    };
    Ok(search.get(bucket::REGISTRY, keys).await?.into_iter().filter_map(decode).collect())
}

/// `kept` is the indexes whose files were left in place last time.
async fn round(
    search: &Arc<Search>,
    indexes: Vec<Index>,
    kept: &mut Option<BTreeSet<u64>>,
    until: Instant,
) -> Result<()> {
    let ids = BTreeSet::from_iter(indexes.iter().map(id_of));
    let segments = BTreeSet::from_iter(search.disk.parts().iter().map(|part| part.number()));
    lock(&search.fields).retain(|segment, _| segments.contains(segment));
    let is_gone = |(it, id): &(u64, u64), _: &mut _| !segments.contains(it) || !ids.contains(id);
    let dropped = Vec::from_iter(lock(&search.postings).extract_if(is_gone).map(|it| it.0));
    if dropped.iter().any(|(_, id)| !ids.contains(id)) || kept.as_ref() != Some(&ids) {
        let names = ids.iter().map(|&id| folder_name(id)).collect();
        in_pool(search, move |search, _| remove_others(search, &names)).await?;
        *kept = Some(ids);
    }
    let kinds = BTreeSet::from_iter(indexes.iter().map(|index| index.kind.clone()));
    search.loss_checks.retain(|kind| kinds.contains(kind));
    while Instant::now() < until {
        let (mut has_more, mut file_bytes) = (in_pool(search, save_fields).await?, 0);
        for index in indexes.clone() {
            let step = move |search: &Search, cutoff: &Cutoff| find::step(search, cutoff, &index);
            let coverage = in_pool(search, step).await?;
            has_more |= coverage.segments_waiting > 0;
            file_bytes += coverage.file_bytes;
        }
        search.file_bytes.store(file_bytes, Relaxed);
        for kind in &kinds {
            has_more |= loss_check::confirm(search, kind).await?;
        }
        if !has_more {
            break;
        }
        sleep(STEP_PAUSE).await;
    }
    Ok(())
}

fn remove_others(search: &Search, names: &BTreeSet<String>) -> io::Result<()> {
    for part in search.disk.parts().iter().filter(|part| part.search_folder().exists()) {
        for entry in files::read_dir(part.search_folder())? {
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
fn save_fields(search: &Search, cutoff: &Cutoff) -> io::Result<bool> {
    let records = chunks_around(&(0..EPOCH_END));
    for part in search.disk.parts().iter().filter(|part| part.open_for().is_none()) {
        let fields = search.fields(part);
        let mut fields = lock(&fields);
        if !fields.is_saved(part) && search.disk.has_any(part, &records, cutoff)? {
            if fields.advance(&search.disk, part, step_end())? {
                fields.save(part)?;
            }
            return Ok(true);
        }
    }
    Ok(false)
}
